"""MPS and LP files. Warnings are errors here."""

import csv
import gzip

import numpy as np
import pytest
import support
from scipy.optimize import Bounds, LinearConstraint, milp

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
        (MPS.replace("bound x", "bound z"), "'z'"),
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
