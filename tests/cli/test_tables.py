"""Tables as people save them read like clean ones, and what cannot be read is reported."""

import csv
import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tlrdask.cli._tables import TableError, check_writable, read_table, write_table

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
POINTS = [[1.5, -2.0], [3.0, 4.25]]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def npy_bytes(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def npy_header(shape):
    np.lib.format.write_array_header_1_0(
        stream := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def csv_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=4),
    separator=st.sampled_from([",", ";", "\t", " "]),
    mark=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from(["", "Mesures à Brest en 2016 (révisées)"]),
    has_header=st.booleans(),
    has_text=st.booleans(),
    is_gzipped=st.booleans(),
)
def test_every_dialect_gives_the_same_numbers(
    tmp_path_factory, rows, separator, mark, ending, encoding, title, has_header, has_text, is_gzipped
):
    text = io.StringIO(newline="")
    text.write(title + ending if title else "")
    writer = csv.writer(text, delimiter=separator, lineterminator=ending)
    if has_header:
        writer.writerow(["X", "Höhe m"] + ["site"] * has_text)
    for row in rows:
        writer.writerow([f"{value:.16e}".replace(".", mark) for value in row] + ["Île d'Yeu; b, c"] * has_text)
    content = text.getvalue().encode(encoding)
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(gzip.compress(content) if is_gzipped else content)
    assert_array_equal(read_table(path, ["x", "höhe_m"] if has_header else ["1", "2"]).values, rows)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,-2\n3,4.25",
        "x, y\n1.5, -2\n3, 4.25\n",
        '"x" ,"y"\n"1.5" ,-2\n3 ,4.25\n',
        "sep=;\nx;y\n1,5;-2\n3;4,25\n",
        "Survey;;;\n;;;\n;x;y;\n;1,5;-2;\n;;;\n;3;4,25;\n",
        "Survey, spring\nx,y\n1.5,-2\n3,4.25\n",
        "Year,2016\n\nx,y\n1.5,-2\n3,4.25\n",
        "# x y\n1.5 -2\n# pause\n3 4.25\n",
        "  east m   north m\n  1.5   -2\n  3\t4.25  \n",
        "1,5 -2\n3 4,25\n",
        "1.5 -2\n3\t4.25\n",
        "1,5;-2\n3;4,25\n",
        "x, m;y, m\n1,5;-2\n3;4,25\n",
        "0.15D+01 −2\n3 4.25\n\x1a",
        "x;y\n1,500;-2\n3,000;4,25\n",
    ],
)
def test_untidy_tables_read_like_clean_ones(saved, text):
    assert read_table(saved(text)).values.tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("b\n1,5\n2\n3,25\n", None, [[1.5], [2], [3.25]]),
        ("1,05\n2,5\n", None, [[1.05], [2.5]]),
        ("1,5 200\n2,5 300\n", None, [[1.5, 200], [2.5, 300]]),
        ("1.5\n2\n", None, [[1.5], [2]]),
        ("i,j\n1,5\n2,5\n", None, [[1, 5], [2, 5]]),
        ("1,5\n2,5\n", ["2", "1"], [[5, 1], [5, 2]]),
        ("x;y\n1.234,5;1\n2.000;2\n", ["x"], [[1234.5], [2000]]),
        ("x,2020\n1,2\n3,4\n", ["x", "2020"], [[1, 2], [3, 4]]),
        ("T,t\n1,2\n", ["t"], [[2]]),
        ("x,y,note\n1,2\n3,4,late\n5,6\n", ["y"], [[2], [4], [6]]),
        ("id,x\n#1,5\n#2,6\n", ["x"], [[5], [6]]),
        ("x,y\n1,NA\n2,3\n", ["x"], [[1], [2]]),
        ("x,name\n1,Gate 5\n2,Gate 6\n", ["x"], [[1], [2]]),
    ],
)
def test_close_calls(saved, text, columns, expected):
    assert read_table(saved(text), columns).values.tolist() == expected


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Température"), ("cp1250", "Výška řeky"), ("cp1251", "Широта"), ("cp932", "緯度")]
)
def test_names_in_windows_code_pages(saved, encoding, name):
    table = read_table(saved(f"x;{name}\n1;2\n".encode(encoding)), [name.upper()])
    assert table.names == (name,)
    assert encoding in table.notes[0]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ('Title\n\nx,y,z\n1,2,"a\nb"\n\n3,oops,c\n', ["y"], "row 7, column 'y': 'oops' is not a number"),
        ("x,y\n1,2\n3,1_0\n", None, "row 3, column 'y'"),
        ("1,oops\n3,4.5\n5,6\n", None, "row 1, column 'column_2'"),
        ("1 oops\n3 4.5\n5 6\n", None, "row 1, column 'column_2'"),
        ("1;2\n3.5,4\n5,6\n7,8\n", None, "row 1"),
        ("site,x,y\na,-,-\nb,1,2\n", ["x"], "row 2, column 'x'"),
        ("x,y\n1,2\nfoo,bar\n1,2\n", None, "row 3, column 'x'"),
        ("x,y\n<0.5,low\n1,2\n", None, "row 2, column 'x'"),
        ("x,y\n#DIV/0!,#DIV/0!\n1,2\n", None, "row 2, column 'x'"),
        ("x,site\n1,a\n", None, "Name the columns"),
        (",x\n0,1.5\n1,2.5\n", None, "column 1 has no name"),
        ("x;y\n1,234;5\n2,345;6\n", None, "row 2, column 'x': '1,234' is ambiguous"),
        ("x;y\n1.234;5,5\n", None, "row 2, column 'x': '1.234' is ambiguous"),
        ("x;y\n1.5;1\n2,5;1\n3.5;1\n", None, "row 3, column 'x': '2,5' is ambiguous"),
        ("1,5\n2,5\n", None, "row 1: '1,5' is ambiguous"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", None, "row 1 has 2 names"),
        ("x,y\n1,2\n3\n5,6\n", None, "row 3 has 1 cell"),
        ("x,y\n1,2\n3,4,5\n5,6\n", None, "row 3 has 3 cell"),
        ("x y site\n1 2 a\n4 b\n5 6 c\n", ["x"], "row 3 has 2 cell"),
        ('x,site\n1,"open\n2,b\n', ["x"], "row 2 has an unmatched quote"),
        ("site,x\na,1\nb,2\nTotal,3\n", ["x"], "row 4, column 1: 'Total'"),
        ("x,y\n1,2\n", ["z"], "no column 'z'. Choose from 'x', 'y'"),
        ("a b,A_B\n1,2\n", ["ab"], "'ab' is ambiguous"),
        ("1.5,2\n", ["0"], "positions from 1 to 2"),
        ("x,y\n1,NA\n,2\n", None, "no row is complete"),
        ("x,y\n", None, "no rows"),
        ("", None, "empty"),
        (bytes(range(256)), None, "binary"),
        (b"PK\x03\x04...", None, "truncated"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-6], None, "truncated"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], None, "damaged"),
        (npy_header((10**15, 3)), None, "header claims"),
        (npy_bytes(np.ones(4))[:20], None, "not a valid .npy"),
        (npy_bytes(np.array([{}])), None, "type object"),
        (npy_bytes(np.ones(2, complex)), None, "type complex"),
        (npy_bytes(np.ones((2, 2, 2))), None, "one or two dimensions"),
        (npy_bytes(np.ones((0, 2))), None, "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_file_and_the_cause(saved, content, columns, message):
    path = saved(content)
    with pytest.raises(TableError, match=message) as caught:
        read_table(path, columns, drop_missing=True)
    assert str(caught.value).startswith(f"{path}: ")


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(TableError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(TableError, match="No such file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("missing", ["", "NA", "nan", "-inf", "#N/A"])
@pytest.mark.parametrize("header", ["", "x,y\n"])
def test_missing_values_are_reported_or_counted(saved, missing, header):
    path = saved(f"{header}{missing},7\n1.5,-2\n3,4.25\n")
    with pytest.raises(TableError, match=rf"row {1 + bool(header)}, column .*--drop-missing"):
        read_table(path)
    table = read_table(path, drop_missing=True)
    assert (table.values.tolist(), table.dropped) == (POINTS, 1)


def test_npy_columns_count_from_one(saved):
    table = read_table(saved(npy_bytes(np.asfortranarray(POINTS, ">f4"))), ["2"])
    assert (table.values.tolist(), table.values.dtype, table.names) == ([[-2], [4.25]], np.float64, ("column_2",))
    assert read_table(saved(npy_bytes(np.arange(3)))).values.shape == (3, 1)


@pytest.mark.parametrize("suffix", [".csv", ".CSV.gz", ".tsv", ".npy", ".parquet"])
@pytest.mark.parametrize("width", [1, 2])
def test_floats_round_trip_exactly(tmp_path, suffix, width):
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    values = np.array([[0.1 + 0.2, -5e-324], [1.7976931348623157e308, 1.234], [-1 / 3, 1e22]])[:, :width]
    write_table(path := tmp_path / f"out{suffix}", dict(zip("ab", values.T, strict=False)))
    assert_array_equal(read_table(path).values, values)
    assert list(tmp_path.iterdir()) == [path]


def test_npy_holds_only_the_results(saved, tmp_path):
    write_table(tmp_path / "out.npy", {"mean": np.array([7.0])}, beside=read_table(saved("x,y\n1,2\n")))
    assert np.load(tmp_path / "out.npy").tolist() == [7.0]


def test_input_columns_are_copied_for_the_kept_rows(saved, tmp_path):
    text = 'id;x;Mean;site;site\n007;-1,5;2,50;"a, b";é\n008;;1;c;d\n009;2;NA;"e\rf";g\n'
    table = read_table(saved(text), ["x"], drop_missing=True)
    write_table(tmp_path / "out.csv", {"mean": np.array([0.5, -1.0])}, beside=table)
    assert csv_rows(tmp_path / "out.csv") == [
        ["id", "x", "input_Mean", "site", "site_2", "mean"],
        ["007", "-1.5", "2.50", "a, b", "é", "0.5"],
        ["009", "2", "NA", "e\rf", "g", "-1.0"],
    ]


@pytest.mark.parametrize(
    ("cell", "written"),
    [("=1+1", "'=1+1"), ("-2+3", "'-2+3"), ("+A1", "'+A1"), ("@A1", "'@A1"), (" =A1", "' =A1"), ("a;=A1", "a;'=A1")],
)
def test_text_cannot_become_a_formula(saved, tmp_path, cell, written):
    table = read_table(saved(f'x,=name\n-1,"{cell}"\n-2,-3e-5\n'), ["x"])
    write_table(tmp_path / "out.csv", {"y": np.array([-1.0, 2.0])}, beside=table)
    assert csv_rows(tmp_path / "out.csv") == [["x", "'=name", "y"], ["-1", written, "-1.0"], ["-2", "-3e-5", "2.0"]]


def test_parquet_keeps_types_and_reports_nulls(saved, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    path = tmp_path / "out.parquet"
    table = read_table(saved("id;n;x;site\n007;1;1,5;=a\n008;2;2,5;b\n"), ["x"])
    write_table(path, {"y": np.array([1.0, np.nan])}, beside=table)
    assert parquet.read_table(path).to_pylist()[0] == {"id": "007", "n": 1, "x": 1.5, "site": "=a", "y": 1.0}
    with pytest.raises(TableError, match="row 1, column 'site'"):
        read_table(path)
    with pytest.raises(TableError, match="row 2, column 'y'"):
        read_table(path, ["y"])
    write_table(tmp_path / "out.csv", {"z": np.array([3])}, beside=read_table(path, ["Y"], drop_missing=True))
    assert csv_rows(tmp_path / "out.csv")[1:] == [["007", "1", "1.5", "'=a", "1.0", "3"]]
    with pytest.raises(TableError, match="truncated"):
        read_table(saved(path.read_bytes()[:-20]))


def test_parquet_without_pyarrow_names_the_extra(saved, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(TableError, match=r"tlrdask\[parquet\]"):
        check_writable(tmp_path / "out.parquet")
    with pytest.raises(TableError, match=r"tlrdask\[parquet\]"):
        read_table(saved(b"PAR1....PAR1"))


@pytest.mark.parametrize(("name", "message"), [("out.xlsx", "suffix"), ("no/out.csv", "not exist"), ("", "a folder")])
def test_unwritable_paths_fail_early(tmp_path, name, message):
    with pytest.raises(TableError, match=message):
        check_writable(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def fill_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = saved("old")
    monkeypatch.setattr("os.fsync", fill_disk)
    with pytest.raises(TableError, match="No space"):
        write_table(path, {"x": np.ones(2)})
    with pytest.raises(TableError, match="one value for each row"):
        write_table(path, {"x": np.ones(2), "y": np.ones(3)})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize("name", ["argo2016.csv.gz", "north_american_rainfall.csv", "spot_faces.csv"])
def test_real_data_agrees_with_numpy(name):
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is absent")
    assert_array_equal(read_table(path).values, np.loadtxt(path, delimiter=",", skiprows=1))
