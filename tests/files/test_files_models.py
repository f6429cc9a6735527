"""MPS and LP files. Warnings are errors here."""

import csv
import gzip

import numpy as np
import pytest
import support
from scipy.optimize import Bounds, LinearConstraint, milp

import parsolve as ps
from parsolve import InputError
from parsolve.data import read_model

pytestmark = pytest.mark.filterwarnings("error")
inf = np.inf

MPS = """NAME small
ROWS
 N cost
 L first
 G second
 E third
COLUMNS
 x cost 1 first 2
 x second 3
 y cost 2 third 1e-10
RHS
 b first 4 second 1
 b cost -3
RANGES
 r second 5 third -2
BOUNDS
 UP bound x 4
ENDATA
"""
LP = "Maximize\n cost: x + 2 y + 3\nSubject To\n first: 2 x - y <= 4\nBounds\n x <= 4\n y free\nEnd\n"
FIXED = """NAME          SPACES
ROWS
 N  COST
 L  ROW 1
COLUMNS
    X 1       COST               1.0   ROW 1              2.5
RHS
    B         ROW 1              4.0
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def call(content, name="model.mps"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_model(str(tmp_path / name))

    return call


def test_netlib_reference_files():
    with open(support.reference("netlib/expected.csv")) as table:
        for expected in csv.DictReader(table):
            model = read_model(str(support.reference(f"netlib/{expected['file']}")))
            assert model.A.shape == (int(expected["rows"]), int(expected["columns"]))
            rows, bounds = (model.A, model.lower, model.upper), (model.column_lower, model.column_upper)
            answer = milp(model.cost, constraints=LinearConstraint(*rows), bounds=Bounds(*bounds))
            assert answer.status == {"optimal": 0, "infeasible": 2}[expected["status"]]
            if answer.success:
                assert answer.fun + model.offset == pytest.approx(float(expected["objective"]), rel=1e-8)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (MPS, "model.mps"),
        (gzip.compress(MPS.encode()), "MODEL.MPS.GZ"),
        (MPS.replace("\n", "\r\n").encode("utf-16"), "modèle.Mps"),
    ],
)
def test_free_mps(read, capfd, content, name):
    model = read(content, name)
    assert model.A.toarray().tolist() == [[2, 0], [3, 0], [0, 1e-10]]
    assert (model.lower.tolist(), model.upper.tolist()) == ([-inf, 1, -2], [4, 6, 0])
    assert (model.cost.tolist(), model.offset, model.maximize) == ([1, 2], 3, False)
    assert (model.row_names, model.column_names) == (("first", "second", "third"), ("x", "y"))
    assert capfd.readouterr() == ("", "")


def test_fixed_mps_and_lp(read):
    model = read(FIXED)
    assert (model.A.toarray().tolist(), model.column_names, model.upper[0]) == ([[2.5]], ("X 1",), 4)
    model = read(gzip.compress(LP.encode()), "model.LP.gz")
    assert (model.A.toarray().tolist(), model.maximize, model.offset) == ([[2, -1]], True, 3)
    assert (model.column_lower.tolist(), model.column_upper.tolist()) == ([0, -inf], [4, inf])


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX", "OBJSENSE MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nMAX"])
def test_maximization(read, sense):
    assert read(MPS.replace("ROWS", f"{sense}\nROWS")).maximize


@pytest.mark.parametrize(
    ("bound", "expected", "warning"),
    [
        ("LO b x -1", (-1, inf), None),
        ("FX b x 2", (2, 2), None),
        ("FR b x", (-inf, inf), None),
        ("MI b x", (-inf, inf), None),
        ("PL b x", (0, inf), None),
        ("UP b x 1e22", (0, 1e22), None),
        ("UP b x 1e20", (0, inf), None),
        ("UP b x 1e30", (0, inf), None),
        ("LO b x 0\n UP b x -4", (0, -4), None),
        ("UP b x -4", (-inf, -4), "negative upper bound"),
        ("BV b x", (0, 1), "integer variables are relaxed"),
        ("LI b x 2\n UI b x 5", (2, 5), "integer variables are relaxed"),
        ("LO b x 2\n SC b x 5", (0, 5), "semi-continuous variables are relaxed"),
    ],
)
def test_bound_types(read, recwarn, bound, expected, warning):
    model = read(MPS.replace("UP bound x 4", bound))
    assert (model.column_lower[0], model.column_upper[0]) == expected
    assert [warning in str(found.message) for found in recwarn] == [True] * (warning is not None)


def test_what_is_changed_is_reported(read):
    marked = MPS.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost").replace(
        " y c", " m 'MARKER' 'INTEND'\n y c"
    )
    with pytest.warns(UserWarning, match="1 integer variables are relaxed"):
        read(marked)
    with pytest.warns(UserWarning, match="1 integer variables are relaxed"):
        read(LP.replace("End", "General\n x\nEnd"), "model.lp")
    with pytest.warns(UserWarning, match="1e-12"):
        read(MPS.replace("1e-10", "1e-13"))
    with pytest.warns(UserWarning, match="is maximized"):
        assert read("*SENSE:Maximize\n" + MPS).maximize


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MPS[:90], "ENDATA"),
        ("no model\n", "ENDATA"),
        (MPS.replace("second 1", "other 1"), '"other"'),
        (MPS.replace("x second", "x other"), "other"),
        (MPS.replace("x second", "x first"), "duplicate"),
        (MPS.replace("RHS", " x third 1\nRHS"), "same name"),
        (MPS.replace(" y ", " name "), "keyword"),
        (MPS.replace("second 3", "second 3,5"), "3,5"),
        (FIXED.replace("2.5", "2,5"), "2,5"),
        (MPS.replace("ENDATA", "QUADOBJ\n x x 1\nENDATA"), "quadratic"),
        (MPS.replace("ENDATA", "SOS\n S1 SOS s 1\n x 1\nENDATA"), "SOS"),
        (MPS.replace("ROWS", "OBJNAME\n other\nROWS\n N spare\n N other"), "OBJNAME"),
        (LP[:-4], "end"),
        (LP.replace("- y <=", "- y + 1 <="), "constant"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"(?s)model.*{cause}"):
        read(content, "model.lp" if content.startswith("Max") else "model.mps")


GUROBI_LP = """\\ LP format - for model browsing. Use MPS format to capture full model detail.
Maximize
  ship[Oslo,a-b] + 2 north-east + 1e-01 2nd
Subject To
 cap[0]: ship[Oslo,a-b] + north-east <= 9
Lazy Constraints 3
 late: north-east <= 5
User Cuts
 cut: 2nd <= 20
Bounds
 -infinity <= ship[Oslo,a-b] <= 8
End
"""
GUROBI_MPS = """NAME a model
OBJSENSE MAX
ROWS
 N  OBJ
 L  cap[0]
LAZYCONS 3
 L  late
USERCUTS
 L  cut
COLUMNS
    ship[Oslo,a-b]  OBJ  1  cap[0]  1
    north-east  OBJ  2  cap[0]  1
    north-east  late  1
    2nd  OBJ  0.1  cut  1
RHS
    RHS1  cap[0]  9  late  5
    RHS1  cut  20
BOUNDS
 MI BND1  ship[Oslo,a-b]
 UP BND1  ship[Oslo,a-b]  8
ENDATA
"""
GLPK_MPS = """NAME          BLEND
ROWS
 N  PRICE     $ in $ a tonne
 G  $FAT      $ a name may start so too
COLUMNS
    MILK      PRICE              2.0   $ no second entry
              $FAT               4.0
RHS
              $FAT               6.0
ENDATA
"""


@pytest.mark.parametrize("content", [GUROBI_LP, GUROBI_MPS])
def test_as_gurobi_writes_and_without_an_ending(read, content):
    model = read(content, "model")
    assert model.column_names == ("ship[Oslo,a-b]", "north-east", "2nd")
    assert model.row_names == ("cap[0]", "late", "cut")
    assert model.A.toarray().tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert (model.upper.tolist(), model.cost.tolist()) == ([9, 5, 20], [1, 2, 0.1])
    assert (model.column_lower[0], model.column_upper[0], model.maximize) == (-inf, 8, True)


def test_as_or_tools_writes(read):
    preamble = "Generated by MPModelProtoExporter\n"
    lp = "Minimize\n Obj: +1 x[0]\nSubject to\n c: +1 x[1] >= -4\nBounds\n x[0] <= 3\n 0 <= x[1] <= 1\n"
    assert read(f"\\ {preamble}{lp}End", "model.lp").column_lower.tolist() == [-inf, 0]
    assert read(f"{lp}End", "model.lp").column_lower.tolist() == [0, 0]
    unused = MPS.replace("bound x", "bound z")
    model = read(f"* {preamble}{unused}")
    assert (model.column_names, model.column_upper.tolist()) == (("x", "y", "z"), [inf, inf, 4])
    with pytest.warns(UserWarning, match="'z' has bounds but is not in COLUMNS"):
        assert read(unused).A.shape == (3, 3)


def test_as_glpk_writes(read):
    model = read(GLPK_MPS)
    assert (model.A.toarray().tolist(), model.cost[0], model.lower[0]) == ([[4]], 2, 6)
    assert (model.row_names, model.column_names) == (("$FAT",), ("MILK",))
    assert read(LP.replace(" + 3\n", "\n\\* constant term = -3.5 *\\\n"), "model.lp").offset == -3.5
    with pytest.warns(UserWarning, match="GLPK gives it the other sign"):
        read(f"* Format:     Free MPS\n{MPS}")


def test_brackets_belong_to_a_name_only_if_they_touch_it(read):
    model = read("min\n 2x1[0]+3x1[1][a]\nst\n r[1]: x1[0]-x1[1][a]>=1\nend", "model.lp")
    assert (model.column_names, model.A.toarray().tolist()) == (("x1[0]", "x1[1][a]"), [[1, -1]])
    with pytest.raises(InputError, match="quadratic"):
        read("min\n x[0] +[ x[0]^2 ]/2\nst\n r: x[0]>=1\nend", "model.lp")


def test_a_whole_model_in_one_call(tmp_path):
    (path := tmp_path / "model.lp").write_text("min\n x\nst\n r: x + y >= 5\nbounds\n x <= 1\n y <= 6\nend")
    for given in (path, str(path), ps.read_lp(path)):
        x, y = ps.feasible_point(given, workers=1).x
        assert x + y >= 5 - 1e-6 and 0 <= x <= 1 and y <= 6
    assert ps.feasible_point(path, bounds=(None, 3), workers=1).status == "infeasible"
    assert ps.feasible_point([path, ps.Linear([[0, 1]], upper=3)], workers=1).status == "infeasible"
    (table := tmp_path / "A.csv").write_text("max\n1\n2\n")
    with pytest.raises(InputError, match="A.csv is no MPS or LP model"):
        ps.feasible_point(table)
