"""Tables as people save them."""

import gzip

import numpy as np
import pytest

from gpuwedge import io
from tests.conftest import need

CLEAN = "group,Größe,weight\nill,1.5,1200.25\nwell,-2,3\nill,0.25,4\n"
VALUES = [[1.5, 1200.25], [-2, 3], [0.25, 4]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "compressed": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "true minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "Excel's hint": f"sep=;\n{SEMICOLONS}",
    "title": f"Trial 7\n\n{CLEAN}",
    "padded title": f"Trial 7,,\nExported,2026-01-02,\n,,\n{CLEAN}",
    "comment and footnote": f"# by a script\n{CLEAN}Source: the lab\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("group", " GROUP"),
    "aligned": CLEAN.replace(",", "   "),
    "repeated header": CLEAN.replace("well", "group,Größe,weight\nwell"),
    "pandas index": ",group,Größe,weight\n0,ill,1.5,1200.25\n1,well,-2,3\n2,ill,0.25,4\n",
    "R's write.table": (
        '"group" "Größe" "weight"\n"1" "ill" 1.5 1200.25\n"2" "well" -2 3\n"3" "ill" .25 4'
    ),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_clean(data):
    assert (data.values.tolist(), data.features) == (VALUES, ("Größe", "weight"))
    assert data.kept == {"group": ["ill", "well", "ill"]}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(write, name):
    data = io.read(write(VARIANTS[name]), keep=["group"])
    assert_clean(data)
    assert ("index" in " ".join(data.notes)) == (name in ("pandas index", "R's write.table"))


def test_parquet_and_excel(write, tmp_path):
    pd, _, _ = need("pandas"), need("pyarrow"), need("openpyxl")
    frame = pd.read_csv(write(CLEAN)).set_axis([7, 8, 3])
    frame.to_parquet(tmp_path / "table.parquet")
    frame.to_excel(tmp_path / "table.xlsx", startrow=2, startcol=1)
    for name in ("table.parquet", "table.xlsx"):
        assert_clean(io.read(tmp_path / name, keep="group"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame[:2].to_excel(book, sheet_name="pilot")
        frame.to_excel(book, sheet_name="Main")
    with pytest.raises(ValueError, match=r"'pilot', 'Main'.*--key"):
        io.read(tmp_path / "two.xlsx")
    assert_clean(io.read(tmp_path / "two.xlsx", keep="group", key="main"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1.5e+00 2\n3 4\n", [[1.5, 2], [3, 4]]),
        ("# a b\n1.5 2\n3 4\n", [[1.5, 2], [3, 4]]),
        ("height\n1.5\n3\n", [[1.5], [3]]),
        ("My title\nbody height\n1.5\n3\n4\n", [[1.5], [3], [4]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ("0,1,2,3\n5,5,5,5\n4,4,4,4\n", [[5] * 4, [4] * 4]),
        ("0,1\n1,1\n0,1\n", [[0, 1], [1, 1], [0, 1]]),
        ("a,b\nTRUE,1\nFALSE,2\n", [[1, 1], [0, 2]]),
    ],
)
def test_the_header_is_found_or_found_missing(write, text, values):
    assert io.read(write(text)).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "option", "values"),
    [
        (
            "a;b\n1,234;5\n2,500;6\n",
            "ambiguous.*--decimal",
            {"decimal": ","},
            [[1.234, 5], [2.5, 6]],
        ),
        ("a\n1,5\n2,25\n", "ambiguous.*--decimal", {"decimal": ","}, [[1.5], [2.25]]),
        ("0,1\n0.5,2\n1.5,3\n", "ambiguous.*--header", {"header": True}, [[0.5, 2], [1.5, 3]]),
        (
            "id,a\nx,1\ny,2\n",
            "'id' holds text .'x' in line 2.*--drop 'id'",
            {"drop": "ID"},
            [[1], [2]],
        ),
        ("x,1\ny,2\n", "'column 1' holds text", {"drop": "1"}, [[1], [2]]),
        (
            "a,b\n1,2\n\n3,\n5,6\n",
            "'b' is empty.*line 4.*--drop-incomplete",
            {"drop_incomplete": True},
            [[1, 2], [5, 6]],
        ),
        ("a,b\n1,NA\n3,4\n", "'b' is empty.*line 2", {"drop": "b"}, [[1], [3]]),
        ("t,7\n1,2\n3,4\n", "ambiguous.*'t'.*--header", {"header": True}, [[1, 2], [3, 4]]),
        (",2.5\n0.5,4\n1.5,6\n", "empty.*line 1", {"drop_incomplete": True}, [[0.5, 4], [1.5, 6]]),
    ],
)
def test_each_refusal_names_the_option_that_resolves_it(write, text, message, option, values):
    with pytest.raises(ValueError, match=message):
        io.read(write(text))
    assert io.read(write(text), **option).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "3 cells in line 3"),
        ("#DIV/0!,2.5,3\n1,2,3\n4,5,6\n", "ambiguous.*an observation with '#DIV/0!'"),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ("a;b\n1,5;2.5\n", "mixes decimal marks"),
        ("a,b\n1_000,2\n3,4\n", "holds text"),
        (b"PK\x03\x04\0\0abcdefghijklmnop", "no text file"),
    ],
)
def test_broken_tables(write, content, message):
    with pytest.raises(ValueError, match=message):
        io.read(write(content))


@pytest.mark.parametrize("ids", [range(101, 113), [*range(6), *range(6)], [5, 2, 0, 4, 1, 3]])
def test_a_running_number_gets_a_warning(write, ids):
    path = write("no,x\n" + "".join(f"{number},{number % 2}.5\n" for number in ids))
    with pytest.warns(UserWarning, match="'no' looks like a running number"):
        io.read(path)


def test_two_tables_are_matched_by_name(write):
    x, y = io.read_pair(write("a,b\n1,2\n3,4\n"), write("B ,A\n6,5\n8,7\n", "y.csv"))
    assert np.vstack([x, y]).tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]
    with pytest.raises(ValueError, match="only one of them has 'b', 'c'"):
        io.read_pair(write("a,b\n1,2\n"), write("a,c\n1,2\n", "y.csv"))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1.5,2\n1.5,0,3\n2,3,0\n", None),
        (",a,b,c\na,0,1.5,2\nb,1.5,0,3\nc,2,3,0\n", ("a", "b", "c")),
        ("Distances\nid;c;a;b\na;2;0;1,5\nb;3;1,5;0\nc;0;2;3\n", ("a", "b", "c")),
        ("a b c\na 0 1.5 2\nb 1.5 0 3\nc 2 3 0\n", ("a", "b", "c")),
        ("a,b,c\n0,1.5,2\n1.5,0,3\n2,3,0\n", ("a", "b", "c")),
        ("a,0,1.5,2\nb,1.5,0,3\nc,2,3,0\n", ("a", "b", "c")),
        (",a,b,c\na,0,,\nb,1.5,0,\nc,2,3,0\n", ("a", "b", "c")),
        ("0,1,2\n0,1.5,2\n1.5,0,3\n2,3,0\n", ("0", "1", "2")),
    ],
)
def test_distance_files(write, text, names):
    data = io.read_distances(write(text))
    assert (data.values.tolist(), data.names) == ([[0, 1.5, 2], [1.5, 0, 3], [2, 3, 0]], names)


@pytest.mark.parametrize(
    "text",
    [
        "high dose\nlow dose\nhigh dose\n",
        "group\n\nhigh dose\nlow dose\nhigh dose",
        "high dose,low dose,high dose\n",
        "c,high dose\na,high dose\nb,low dose\n",
        "Group\tName\nlow dose\tB\nhigh dose\tA\nhigh dose\tC\n",
        'b "low dose"\na "high dose"\nc "high dose"\n',
    ],
)
def test_labels_are_matched_by_name_where_they_have_names(write, text):
    assert io.read_labels(write(text), 3, names=["a", "b", "c"]) == [
        "high dose",
        "low dose",
        "high dose",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,x\nb,y\n", "no row for 'c'"),
        ("a,x\nb,y\nc,y\nc,x\n", "'c' more than once"),
        ("p,x\nq,y\nr,y\n", "none of the observations' names"),
        ("x\ny\nx\ny\n", "4 values for 3"),
        ("a,x\nb,\nc,y\n", "no value for observation 2"),
    ],
)
def test_labels_that_do_not_fit(write, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_labels(write(text), 3, names=["a", "b", "c"])
