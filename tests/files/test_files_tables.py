"""Tables as people save them. Warnings are errors here, so a test that expects none shows there was none."""

import gzip
import re
import warnings

import numpy as np
import pytest

from parsolve import InputError
from parsolve.data import ArrayRows, File, as_rows, match_columns
from parsolve.data.formats.text import cells

pytestmark = pytest.mark.filterwarnings("error")

POINTS = [[1.5, 2, -0.25], [1234.5, 4, 0.001], [0.125, -7, 3.75]]
BODY = "1.5,2,-0.25\n1234.5,4,1e-3\n0.125,-7,3.75\n"
CLEAN = "x,y,z\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LABELLED = "name,x,y,z,kind\np1,1.5,2,-0.25,café\np2,1234.5,4,1e-3,b\np3,0.125,-7,3.75,b\n"


@pytest.fixture
def read(tmp_path):
    def call(content, ndim=2, name="table.csv", **choices):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return as_rows(File(str(tmp_path / name), **choices), "table", ndim)

    return call


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  " + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "space after commas": CLEAN.replace(",", ", "),
    "tab after commas": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "typographic": CLEAN.replace("-7", "−７"),
    "Fortran exponent": CLEAN.replace("1e-3", "1.0D-03"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "export details": "Rows,3\nExported,2024-01-05\n\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "comments": '# a "quote\n% b\n' + CLEAN.replace("\n1234", "  # first\n#9,9,9\n1234"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "NumPy header": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n1234", "\n\n  \n,,\n1234") + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below": "x,y,z\n" + BODY.replace("\n", ",\n"),
    "pandas index": ",x,y,z\n0,1.5,2,-0.25\n1,1234.5,4,1e-3\n2,0.125,-7,3.75\n",
    "R index": '"x" "y" "z"\n"1" 1.5 2 -0.25\n"2" 1234.5 4 1e-3\n"3" 0.125 -7 3.75\n',
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_saved_forms_give_the_same_points(read, content):
    rows = read(content, name="POINTS.CSV")
    assert (rows.array.tolist(), rows.columns) == (POINTS, ("x", "y", "z"))


@pytest.mark.parametrize(
    "content",
    [BODY, BODY.encode("utf-8-sig"), GERMAN[6:], BODY.replace(",", " "), "Survey\n" + BODY, "sep=,\n" + BODY],
)
def test_no_row_is_lost_without_a_header(read, content):
    rows = read(content)
    assert (rows.array.tolist(), rows.columns) == (POINTS, None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1.5", ""), "line 2, column 'x': the cell is empty"),
        (CLEAN.replace("-7", "n/a"), "line 4, column 'y': 'n/a' is not a number"),
        (CLEAN.replace("-7", "NaN"), "line 4, column 'y'"),
        (CLEAN.replace("-7", "1_0"), "line 4, column 'y'"),
        (CLEAN.replace("-7", "(7)"), "line 4, column 'y'"),
        (CLEAN.replace("1.5", "#N/A"), "line 2, column 'x'"),
        (CLEAN.replace("1.5,2,-0.25", "NA,NA,NA"), "line 2, column 'x'"),
        (BODY.replace("1.5", "abc"), "line 1, column 0"),
        (BODY.replace("1.5", ""), "line 1, column 0"),
        ("x,y,z\n1,abc,3\n", "line 2, column 'y'"),
        ("x,ok\n1,True\n2,maybe\n", "line 2, column 'ok'"),
        ("x,cost\n1,USD 5\n2,USD 7\n", "line 2, column 'cost'"),
        ("x\ty\tz\n1\t\t3\n\t2\t3\n", "line 2, column 'y': the cell is empty"),
        ("about 1.5\n2\n3\n", "line 1"),
        ("x\nabout 15\n2\n3\n", "line 2"),
        (CLEAN + "1,2\n", "line 5: this row has 2 values"),
        (CLEAN + "1,2,3,4\n", "line 5: this row has 4 values"),
        ("3 3\n" + BODY.replace(",", " "), "line 1: this row has 2 values"),
        (CLEAN + CLEAN, "line 5, column 'x'"),
        (BODY + CLEAN, "line 4, column 0"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1 has 2 cells"),
        (GERMAN.replace("3,75", "3.75"), "decimal mark"),
        ("x\ty\n1,234\t5\n999\t6\n", "'1,234' the separator may mark decimals or thousands"),
        ("x;y\n1.234;5\n999;6\n", "'1.234' the separator may mark decimals or thousands"),
        ("1,05\n2,5\n", "decimal comma"),
        ("0,1,2\n3,4,5\n", "pandas"),
        ("x,y,z\n", "no rows"),
        ("\n\n", "empty"),
        ("", "empty"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_a_bad_or_doubtful_table_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{re.escape(cause)}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "warning", "expected"),
    [
        (CLEAN.replace("z\n", "z\nmm,mm,kg/m3\n"), "line 2 .* skipped", POINTS),
        ("Place,Place,Other\n" + CLEAN, "line 1 .* skipped", POINTS),
        (LABELLED, "'name', 'kind' holds text", POINTS),
        ("0,1\n1.0,2.5\n3.0,4.5\n5.0,6.5\n", "taken as column names", [[1, 2.5], [3, 4.5], [5, 6.5]]),
        ("x\n1,5\n2,5\n", "one number", [[1.5], [2.5]]),
        ("2019,2020\n5,7\n", "taken as column names", [[5, 7]]),
        ("0,1\n1,0\n", "taken as data", [[0, 1], [1, 0]]),
        ("id,x\n1,2.5\n", "--id id", [[1, 2.5]]),
        ("x\n\n1\n2\n", "line 2 is empty", [[1], [2]]),
        ('x\n1\n""\n2', "line 3 is empty", [[1], [2]]),
        ("1\n2\n\n3\n", "line 3 is empty", [[1], [2], [3]]),
    ],
)
def test_what_is_left_out_or_assumed_is_reported(read, content, warning, expected):
    with pytest.warns(UserWarning, match=warning):
        assert read(content).array.tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("0,1\n1,0\n0.5,0.5\n", [[0, 1], [1, 0], [0.5, 0.5]]),
        ("1,5\n2,7\n", [[1, 5], [2, 7]]),
        ("0,1,2\n", [[0, 1, 2]]),
        (",x\n0,7\n1,8\n", [[7], [8]]),
        ("1x1,1x2\n7,8\n", [[7, 8]]),
        ("1,234;2\n", [[1.234, 2]]),
        ("wave length\n1\n2\n", [[1], [2]]),
        ("\n# two runs\n\n1\n\n# second\n2\n\n\n", [[1], [2]]),
    ],
)
def test_small_tables(read, content, expected):
    assert read(content).array.tolist() == expected


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-inf\n3\n",
        "1.5,-Inf,3",
        "1.5 -infinity 3\n",
        "upper bound\n1.5\n-∞\n3\n",
        "a,b,c\n1.5,-inf,3\n",
        "1,5\n-inf\n3\n",
        "1,5;-inf;3\n",
        ",0\n0,1.5\n1,-inf\n2,3.0\n",
    ],
)
def test_a_vector_is_a_row_or_a_column(read, content):
    assert read(content, ndim=1).array.tolist() == [1.5, -np.inf, 3]


def test_a_column_is_chosen_after_a_colon(read, tmp_path):
    with pytest.raises(InputError, match="choose one, as in .*table.csv:z"):
        read(CLEAN, ndim=1)
    assert as_rows(f"{tmp_path}/table.csv:y", "v", 1).array.tolist() == [2, 4, -7]


@pytest.mark.parametrize(
    "content",
    [
        LABELLED,
        LABELLED.replace("é", "e\u0301"),
        LABELLED.replace("name,", "NAME ,").replace(",b\n", ", b \n"),
        re.sub(r"[^,\n]+", r'"\g<0>"', LABELLED).replace(",", ", "),
        LABELLED.replace(",", "\t").encode("utf-16"),
    ],
)
def test_labels_and_ids(read, content):
    rows = read(content, label="kind", id="name")
    assert rows.array.tolist() == POINTS
    assert (rows.labels.tolist(), rows.ids.tolist()) == (["café", "b", "b"], ["p1", "p2", "p3"])


def test_awkward_labels(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(LABELLED.encode("cp1252"), label="kind", id="name").labels[0] == "café"
    with pytest.warns(UserWarning, match="read as data"):
        assert read("c,x\nred,1\n#00ff00,2\n", label="c").labels.tolist() == ["red", "#00ff00"]
    assert read('x,k\n1,"a,\nb"\n2,NA\n', label="k").labels.tolist() == ["a,\nb", "NA"]
    assert read("x,k\n1,3.0\n2,3\n3,3.5\n", label="k").labels.tolist() == ["3", "3", "3.5"]
    assert read("k,400,410\n1,5,6\n", label="k").columns == ("400", "410")
    with pytest.raises(InputError, match="line 2: a quote"):
        read('x,k\n1,"a\n2,b\n3,c"\n', label="k")
    with pytest.raises(InputError, match="no label in row 1"):
        read("x,k\n1,a\n2,\n", label="k")
    with pytest.raises(InputError, match="totals"):
        read("x,k\n1,a\n2,b\n3,Total\n", label="k")


@pytest.mark.parametrize(("code_page", "label"), [("cp1251", "берёза"), ("gbk", "白桦"), ("cp932", "表示")])
def test_a_code_page_can_be_named(read, monkeypatch, code_page, label):
    content = f"x,k\n1,{label}\n"
    with pytest.warns(UserWarning, match="PARSOLVE_ENCODING"):
        read(content.encode(code_page), label="k")
    monkeypatch.setenv("PARSOLVE_ENCODING", code_page)
    for encoding in (code_page, "utf-8", "utf-16"):
        assert read(content.encode(encoding), label="k").labels.tolist() == [label]
    for wrong in ("ascii", "no such"):
        monkeypatch.setenv("PARSOLVE_ENCODING", wrong)
        with pytest.raises(InputError, match=f"nor in '{wrong}'"):
            read(content.encode(code_page), label="k")


@pytest.mark.parametrize("before", [2**15 - 2, 2**15 - 1, 2**15, 400_000])
def test_a_gap_in_a_long_column_is_reported_wherever_the_chunks_end(read, before):
    with pytest.warns(UserWarning, match=f"line {before + 2} is empty"):
        assert len(read("x\n" + "1\n" * before + "\n2\n")) == before + 1


def test_columns_are_chosen_by_name_or_position(read):
    assert read(LABELLED, columns=("Z", "x")).array.tolist() == [[z, x] for x, _, z in POINTS]
    assert read(LABELLED[16:], id="0", label="-1").array.tolist() == POINTS
    bare = read(CLEAN, label="kind", id="name", label_optional=True, id_optional=True)
    assert (bare.labels, bare.ids) == (None, None)
    with pytest.raises(InputError, match="no column 'kind'; its columns are 'x', 'y', 'z'"):
        read(CLEAN, label="kind")
    with pytest.raises(InputError, match="2 columns called 'x'"):
        read("x,x\n1,2\n", columns=("x",))


def test_queries_are_matched_by_name(read):
    points = read(CLEAN)
    for queries in ("Z,x,y\n3,1,2\n", "# z y x\n3 2 1\n", "# my own queries\n1 2 3\n"):
        assert match_columns(read(queries), points).array.tolist() == [[1, 2, 3]]
    with pytest.warns(UserWarning, match="column 'more' is left out"):
        assert match_columns(read("y,more,z,x\n2,9,3,1\n"), points).array.tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="lacks 'z'"):
        match_columns(read("x,y,w\n1,2,3\n"), points)
    with pytest.raises(InputError, match="has 2 columns but"):
        match_columns(ArrayRows(np.ones((1, 2)), "queries"), points)


@pytest.mark.parametrize("seed", range(160))
def test_tables_that_pandas_writes_come_back(read, seed):
    pd, rng = pytest.importorskip("pandas"), np.random.default_rng(seed)
    m, n = rng.choice([1, 2, 3, 9], size=2)
    values = rng.standard_normal((m, n)) * 10.0 ** rng.integers(-8, 8, n)
    frame = pd.DataFrame(values, columns=[f"value {j}" for j in range(n)])
    labels = rng.choice(["Room 22", "New York", "a;b", "c, d", 'say "e"', "7", "日本"], m).tolist()
    frame.insert(rng.integers(n + 1), "kind", labels)
    sep, decimal = [",.", ";,", ";.", "\t.", "\t,", " .", "|.", ",,"][seed % 8]
    rows = read(frame.to_csv(sep=sep, decimal=decimal, index=sep != " " and seed % 3 == 0), label="kind")
    assert (rows.array.tolist(), rows.labels.tolist()) == (values.tolist(), labels)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
def test_arrow_reads_what_the_cell_by_cell_parser_reads(read, monkeypatch, delimiter):
    warnings.simplefilter("ignore")

    def outcome(content, least):
        monkeypatch.setattr(cells, "_WORTH_ARROW", least)
        try:
            rows = read(content, label="k")
        except InputError as error:
            return str(error)
        return rows.array.tolist(), rows.labels.tolist()

    monkeypatch.setattr("parsolve.data.formats.text.tables._HEAD", 16)
    rng, odd = (
        np.random.default_rng(0),
        ["", "nan", "1_0", "0x1", "+1", '"2"', ' "a"', '"', "#", "%x", "1,5", "\n"],
    )
    for _ in range(60):
        table = [["k", "x", "y"], *(["ab", f"{x:.4f}", f"{y:g}"] for x, y in rng.standard_normal((20, 2)))]
        table[rng.integers(15, 21)][rng.integers(3)] = rng.choice([*odd, "7"])
        content = "\n".join(map(delimiter.join, table))
        content = content.replace(".", ",") if delimiter == ";" else content
        assert outcome(content, 0) == outcome(content, np.inf)


def test_a_large_table_and_a_bad_cell_deep_in_it(read):
    values = np.random.default_rng(0).standard_normal((20_000, 3))
    lines = ["x,y,z", *(",".join(map(repr, row)) for row in values.tolist())]
    assert np.array_equal(read("\n".join(lines)).array, values)
    lines[15_000] = "1,?,3"
    with pytest.raises(InputError, match="line 15001, column 'y'"):
        read("\n".join(lines))
