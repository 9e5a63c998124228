"""The forms in which geostatisticians and oceanographers keep their tables."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tlrdask.cli._tables import TableError, _unpacking, read_table

FIELD = Path(__file__).resolve().parents[3] / "shared" / "data" / "field"
ROWS = [[1.5, -2.0, 7.0], [3.0, 4.25, 8.0]]
SPACED, COMMAS = "1.5 -2 7\n3 4.25 8\n", "1.5,-2,7\n3,4.25,8\n"
XYZ, UNNAMED = ("x", "y", "z"), ("column_1", "column_2", "column_3")


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, *columns, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", columns or None, **options)

    return save_and_read


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("text", "names"),
    [
        # GSLIB
        ("Wells\n3\nx\ny\nz\n" + SPACED, XYZ),
        ("\n3\nx\ny\nz\n" + SPACED, XYZ),
        ("Grid 1 2\n3 2 1 1\r\nx\r\ny\r\nz\r\n\r\n" + SPACED, XYZ),
        ("Wells,,\n3,,\nx,,\ny,,\nz,,\n" + COMMAS, XYZ),
        ("Wells\n3\nx m    east of 0\ny m    north of 0\nz, in ppm\n" + SPACED, ("x m", "y m", "z, in ppm")),
        # Units
        ("x,y,z\n-,-,-\n" + COMMAS, XYZ),
        ("x,y,z\ndegrees_east,degrees_north,m-2\n" + COMMAS, XYZ),
        ("x,y,z\nm,m,1\n" + COMMAS, XYZ),
        ("x,y,z\n,,PSU\n" + COMMAS, XYZ),
        ("x,y,z\nlong integer,float,float\n(m),(m),(kg m-3)\n" + COMMAS, XYZ),
        ("Cruise 12\nx y z\n[m] [m] [-]\n" + SPACED, XYZ),
        ("#x y z\n#deg deg m/s\n" + SPACED, XYZ),
        ("# x y z\nm m ppm\n" + SPACED, XYZ),
        ("x y z\n--- --- ---\n" + SPACED, XYZ),
        # Comments
        ("```csv\nx,y,z\n" + COMMAS + "```\n", XYZ),
        ("# x   y   depth of water\n" + SPACED, ("x", "y", "depth of water")),
        ("# %Cu,y,z\n" + COMMAS, ("%Cu", "y", "z")),
        ("# Surveyed last spring\n" + SPACED, UNNAMED),
        ("# Surveyed last spring\n" + COMMAS, UNNAMED),
        ('# Produced by "gmt blockmean -I1"\n' + SPACED, UNNAMED),
        ("# Surveyed last spring\n# x y z\n" + SPACED, XYZ),
        ("# x y z\n# Surveyed last spring\n" + SPACED, XYZ),
        ("# Surveyed last spring\nx y z\n" + SPACED, XYZ),
        ("# x y z\n" + COMMAS, XYZ),
        ("# x, y, z\n" + SPACED, XYZ),
        ("#x,y,z\n" + SPACED, XYZ),
        ("## Columns: x y z\n" + SPACED, XYZ),
        ("% x y z\n" + SPACED, XYZ),
        ("// x;y;z\n" + COMMAS, XYZ),
        ("# x (m) y (m) z [ppm]\n" + SPACED, ("x (m)", "y (m)", "z [ppm]")),
    ],
)
def test_names_and_positions_find_the_same_numbers(read, text, names):
    for columns in ((), ("1", "2", "3"), names):
        table = read(text, *columns)
        assert (table.values.tolist(), table.names) == (ROWS, names)


def test_a_gslib_name_needs_no_description(read):
    text = "Wells\n3\nX m   east\nYlocation in meter\nV, concentration\n" + SPACED
    assert read(text, "x", "ylocation", "v").values.tolist() == ROWS
    assert read("Grid\n1\nporosity\n0.5\n0.25\n", "porosity").values.tolist() == [[0.5], [0.25]]


def test_a_number_in_a_title_does_not_make_gslib(read):
    assert read("Survey\n3\nx,y,z\n" + COMMAS * 2).values.tolist() == ROWS * 2


def test_a_name_goes_before_a_position(read):
    assert read("x,1,z\n" + COMMAS, "x", "1").values.tolist() == [[1.5, -2], [3, 4.25]]
    assert read("x,,z\n1,,2\n", "3").names == ("z",)


def test_a_sign_of_comments_may_begin_a_name(read):
    assert read("% clay,y,z\n" + COMMAS, "y").source[0].name == "% clay"
    assert read("#,y,z\n" + COMMAS).names == ("#", "y", "z")


def test_skipped_units_are_mentioned(read):
    assert read("x,y,z\nm,m,ppm\n" + COMMAS).notes == ["skipped row 2 as units: 'm,m,ppm'"]


@pytest.mark.parametrize(
    ("cell", "missing"),
    [("MM", []), ("-999.9999", ["-999.9999"]), ("1E31", ["1e31"]), ("-99.00", ["0", "-99"]), ("n.d.", ["n.d."])],
)
def test_declared_values_are_missing(read, cell, missing):
    text = f"x MM z\n0 0.5 {cell}\n{SPACED}"
    with pytest.raises(TableError, match=r"row 2, column 'z'.*--drop-missing"):
        read(text, missing=missing[-1:])
    table = read(text, "x", "MM", "z", missing=missing, drop_missing=True)
    assert (table.values.tolist(), table.dropped, table.sentinels) == (ROWS, 1, {})


def test_a_declared_value_matches_in_single_precision(read):
    np.save(stream := io.BytesIO(), np.array([1, -999.9, 2], np.float32))
    assert read(stream.getvalue(), missing=["-999.9"], drop_missing=True).values.tolist() == [[1], [2]]


@pytest.mark.parametrize("sentinel", [-999.9999, -9999, -999.25, -99, 99, 999, 1e31, -1e30, 9.96921e36, -32768, 1e20])
def test_usual_sentinels_are_noticed(read, sentinel):
    values = [*np.linspace(-3, 12, 20), sentinel, sentinel]
    table = read("v\n" + "\n".join(map(str, values)))
    assert (table.sentinels, table.values[:, 0].tolist()) == ({sentinel: "row 22, column 'v'"}, values)


@pytest.mark.parametrize("values", [range(100), range(-999, 0, 37), range(0, 10000, 1111), [1, 2, 5000], [99, 99]])
def test_ordinary_values_are_not_suspected(read, values):
    assert not read("v\n" + "\n".join(map(str, values))).sentinels


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda b: zipped({"a/t.csv": b, "__MACOSX/._t": "", "README": ""})],
)
def test_archives_are_read_and_their_damage_is_reported(read, pack):
    content = pack(COMMAS.encode())
    assert read(content).values.tolist() == ROWS
    with pytest.raises(TableError, match="truncated"):
        read(content[:-30])


def test_an_archive_of_several_tables_is_refused(read):
    with pytest.raises(TableError, match="holds 2 files"):
        read(zipped({"a.csv": COMMAS, "b.csv": COMMAS}))


def test_a_workbook_is_read_like_text(read):
    rows = [["Survey"], [], [None, *XYZ], [None, "m", "m", "ppm"], *([None, *row] for row in ROWS), [None, 1, "#N/A"]]
    content = workbook(About=[["Words only"]], Data=rows, Other=[["a", "b"], [0.1 + 0.7, 1.234]])
    table = read(content, drop_missing=True)
    assert (table.values.tolist(), table.names, table.dropped) == (ROWS, XYZ, 1)
    assert "'Data'" in table.notes[0]
    assert read(content, "a", "b").values.tolist() == [[0.1 + 0.7, 1.234]]
    with pytest.raises(TableError, match="row 7, column 'y'"):
        read(content)
    with pytest.raises(TableError, match="not a valid Excel workbook"):
        read(zipped({"[Content_Types].xml": "<"}))


def test_a_workbook_without_openpyxl_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(TableError, match=r"tlrdask\[xlsx\]"):
        read(zipped({"[Content_Types].xml": ""}))


@pytest.mark.parametrize("separator", ",;\t ")
def test_too_many_columns_are_refused(read, separator):
    with pytest.raises(TableError, match="1,000,000 columns, and the limit is 100,000"):
        read(separator.join("1" * 10**6))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_long_lines_and_large_files_are_refused(read, pack, monkeypatch):
    for size in (5 * 2**20, 9 * 2**20):
        with pytest.raises(TableError, match="limit of 4 MiB"):
            read(pack(b"x\n" + b"1" * size))
    monkeypatch.setattr(_unpacking, "_MOST_BYTES", 1000)
    with pytest.raises(TableError, match="more than the limit"):
        read(pack(COMMAS.encode() * 100))


@pytest.mark.parametrize(
    ("name", "columns", "above", "positions", "missing"),
    [
        ("cluster.dat", ["Xlocation", "Declustering Weight"], 7, [0, 4], "NaN"),
        ("ZoneA.dat", ["X", "Y", "Perm"], 10, [0, 1, 4], "-999.9999"),
        ("walker.dat", ["Xlocation", "Ylocation", "U"], 8, [1, 2, 4], "1E31"),
        ("erddap_dfe8.csv", ["latitude", "3"], 2, [1, 2], "NaN"),
        ("Table_5_11_mean.xyz", ["1", "2", "3"], 1, [0, 1, 2], "NaN"),
        ("latest_obs.txt", ["lon", "lat", "MM", "mm", "wtmp"], 2, [2, 1, 4, 7, 18], "NaN"),
    ],
)
def test_real_files_agree_with_numpy(name, columns, above, positions, missing):
    if not (path := FIELD / name).exists():
        pytest.skip(f"../shared/data/field/{name} is absent")
    expected = np.genfromtxt(path, skip_header=above, usecols=positions, delimiter="," if "csv" in name else None)
    expected = expected[(np.isfinite(expected) & (expected != float(missing))).all(axis=1)]
    assert_array_equal(read_table(path, columns, missing=[missing], drop_missing=True).values, expected)
    assert list(read_table(path, columns, drop_missing=True).sentinels) == [float(missing)] * (missing != "NaN")
