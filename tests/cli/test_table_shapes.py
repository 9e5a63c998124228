"""A table is the run of rows that share a shape. Other rows are mentioned, and damaged ones are errors."""

from itertools import product

import pytest
from numpy.testing import assert_array_equal

from tlrdask.cli._tables import TableError, read_table

ROWS = [[1.5, -2.0, 7.5], [3.5, 4.25, 8.0], [5.5, 6.0, 9.25], [0.5, 2.5, 1.75]]
XYZ = ("x", "y", "z")
FIRST_THREE = ("1", "2", "3")
AFTER_KEYWORD = ("2", "3", "4")
LOG = "~Version\nVERS. 2.0 :Log\nWRAP. NO :One line\nNULL. -99 :Gap\n~Curves\nx.M :1\ny.M :2\nz.M :3\n"
CLOUD = "VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nVIEW 0 0 0 1\nPOINTS 4\nDATA ascii\n"

# {0} to {3} stand for the rows, with the separator. Then come the columns to choose and a part of a note.
FORMS = {
    "plain": ("x y z\n{0}\n{1}\n{2}\n{3}\n", " ", XYZ, ""),
    "no header": ("{0}\n{1}\n{2}\n{3}\n", ",", FIRST_THREE, ""),
    "names after a marker": (LOG + "~A x y z\n{0}\n{1}\n{2}\n{3}\n", " ", XYZ, "up to row 8"),
    "a marker without names": (LOG + "~A\n{0}\n{1}\n{2}\n{3}\n", " ", FIRST_THREE, "up to row 9"),
    "a marker that touches": ("!x;y;z\n{0}\n{1}\n{2}\n{3}\n", ";", XYZ, ""),
    "names among settings": (CLOUD + "{0}\n{1}\n{2}\n{3}\n", " ", XYZ, "5 row(s) under the header"),
    "settings without names": (
        "ply\nelement vertex 4\nproperty float z\nproperty float y\nproperty float x\nend\n{0}\n{1}\n{2}\n{3}\n",
        " ",
        FIRST_THREE,
        "up to row 6",
    ),
    "field widths": ("# Sites\nx\ty\tz\n16s\t16n\t8s\n{0}\n{1}\n{2}\n{3}\n", "\t", XYZ, "skipped row 3"),
    "field widths in a spreadsheet": (
        "x;y;z;site;note\n16s;16n;8s;50s;new\n{0};Au;a\n{1};Au;b\n{2};Ems;c\n{3};Ulm;d\n",
        ";",
        XYZ,
        "skipped row 2",
    ),
    "no-break spaces": ("x\u00a0y\u00a0z\n{0}\n{1}\n{2}\n{3}\n", " ", XYZ, ""),
    "titles that start like the header": ("x east\nx in m\n\nx y z\n{0}\n{1}\n{2}\n{3}\n", " ", XYZ, "up to row 2"),
    "a count": ("4\n{0}\n{1}\n{2}\n{3}\n", " ", FIRST_THREE, "up to row 1"),
    "a count with commas": ("4\n{0}\n{1}\n{2}\n{3}\n", ",", FIRST_THREE, "up to row 1"),
    "a count for each block": ("2\n{0}\n{1}\n2\n{2}\n{3}\n", " ", FIRST_THREE, "1 count row(s), the first at row 4"),
    "a count and a title": ("4\nMethanol\nC {0}\nO {1}\nH {2}\nH {3}\n", " ", AFTER_KEYWORD, "up to row 2"),
    "labels": ("/ 9 3 BESSEL\nLine 1\n/ x y z\n{0}\n{1}\nTie 2.1\n{2}\n{3}\n/END\n", " ", XYZ, "2 label row(s)"),
    "labels under a marker": ("/ x y z\n/=== === ===\nLine 1\n{0}\n{1}\nLine 2\n{2}\n{3}\n", " ", XYZ, "'Line 2'"),
    "numbered comments": ("/ x y z\n//Day 1\nLine 1\n{0}\n{1}\n//Day 2\nTie 2\n{2}\n{3}\n", " ", XYZ, "'//Day 2'"),
    "labels under a header": ("x,y,z\nNorth\n{0}\n{1}\nSouth\n{2}\n{3}\n", ",", XYZ, "'South'"),
    "labels in a spreadsheet": ("x;y;z\nLine 1;;\n{0}\n{1}\nLine 2;;\n{2}\n{3}\n", ";", XYZ, "'Line 2;;'"),
    "segments": ("> first one\n{0}\n{1}\n>\n{2}\n{3}\n", " ", FIRST_THREE, "1 label row(s)"),
    "a repeated header": ("x,y,z\n{0}\n{1}\nx,y,z\n{2}\n{3}\n", ",", XYZ, "1 header row(s)"),
    "some long names": ("x y z site\n{0} Au am Bach\n{1} Au\n{2} Gate 5\n{3} Ulm\n", " ", XYZ, ""),
    "only long names": ("x y z site\n{0} Bad Au\n{1} Bad Ems\n{2} Bad Orb\n{3} Bad Tölz\n", " ", XYZ, ""),
    "long names, no header": ("{0} Au am Bach im Tal\n{1} Au\n{2} Bad Ems\n{3} Bad Orb\n", " ", FIRST_THREE, ""),
    "numbers after names": ("x y z site h\n{0} Au am Bach 5\n{1} Au 6\n{2} Bad Ems 7\n{3} Ulm 8\n", " ", XYZ, ""),
    "triangles": ("v {0}\nv {1}\nv {2}\nv {3}\nf 1 2 3\nf 2 3 4\n", " ", AFTER_KEYWORD, "skipped 2 others: 'f'"),
    "more faces than vertices": ("v {0}\nv {1}\nv {2}\nv {3}\n" + "f 1 2 3 4\n" * 9, " ", AFTER_KEYWORD, "skipped 9"),
    "normals first": (
        "vn 0 0 1.0\nv {0}\nvn 0 1.0 0\nv {1}\nv {2}\nv {3}\nf 1//1 2//1 3//1\nf 2//2 3//2 4//2\n",
        " ",
        AFTER_KEYWORD,
        "skipped 4 others: 'vn', 'f'",
    ),
    "a flat mesh with a degenerate face": (
        "v {0}\nv {1}\nv {2}\nv {3}\nvn 0 0 1\nl 1 2\nf 1 2 2\n" + "f 1 2 3\n" * 10,
        " ",
        AFTER_KEYWORD,
        "skipped 13 others: 'vn', 'l', 'f'",
    ),
    "normals and groups": (
        "# Made by hand\no Box\nv {0}\nvn 0.6 0.8 0\nv {1}\nvn 0 0.6 0.8\ng Lid\nv {2}\nv {3}\n"
        "s 1\nf 1//1 2//1 3//1\nf 2//2 3//2 4//2\n",
        " ",
        AFTER_KEYWORD,
        "read the 4 rows that start with 'v', and skipped 7",
    ),
}


def filled(form, rows):
    template, separator, *_ = FORMS[form]
    return template.format(*(separator.join(map(str, row)) for row in rows))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("shapes") / "table"

    def save_and_read(text, columns=None):
        path.write_bytes(text.encode())
        return read_table(path, columns)

    return save_and_read


@pytest.mark.parametrize("form", FORMS)
def test_the_table_is_found_and_other_rows_are_mentioned(read, form):
    *_, columns, note = FORMS[form]
    table = read(filled(form, ROWS), columns)
    assert table.values.tolist() == ROWS
    assert note in "\n".join(table.notes)
    if columns == XYZ:
        by_position = read(filled(form, ROWS), FIRST_THREE)
        assert by_position.values.tolist() == ROWS


DAMAGES = {
    "a word for a number": lambda row, at: [*row[:at], "oops", *row[at + 1 :]],
    "a typing error": lambda row, at: [*row[:at], f"{row[at]}x", *row[at + 1 :]],
    "a stray marker": lambda row, at: [*row[:at], f"/{row[at]}", *row[at + 1 :]],
    "a lost cell": lambda row, at: [*row[:at], *row[at + 1 :]],
    "an extra cell": lambda row, at: [*row[:at], 2.5, *row[at:]],
    "a lost separator": lambda row, at: [f"{row[0]}{row[1]}", row[2]],
    "cut short": lambda row, at: row[:1],
    "a word in front": lambda row, at: ["oops", *row],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_row_is_an_error(read, form):
    for damage, (row, column) in product(DAMAGES.values(), [(0, 0), (0, 2), (2, 0), (3, 1)]):
        damaged = [*ROWS[:row], damage(ROWS[row], column), *ROWS[row + 1 :]]
        with pytest.raises(TableError):
            read(filled(form, damaged), FORMS[form][2])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("5\n1.5 2\n3 4\n", None, "row 1 has only the number 5, but 2 rows follow"),
        ("1\n1.5 2\n2\n3 4\n", None, "row 3 has only the number 2, but 1 rows follow"),
        ("x y z\n1 2 3\nERROR\n4 5 6\n", None, "row 3 has 1 cell"),
        ("Survey\nx y z\n1 2 3\nERROR\n4 5 6\n", None, "row 4 has 1 cell"),
        ("Sensor log\n1 2 3\nProbe failed\n4 5 6\n", None, "row 3 has 2 cell"),
        ("x y\nnone1 2\n1 2\nnone1 3\n4 5\n", None, "row 2, column 'x'"),
        ("x,y\n1,2\ny,x\n3,4\n", None, "row 3, column 'x'"),
        ("2016 survey of Brest\n1.5 Au\n2.5 Ulm\n", ["1"], "row 1 has 4 cell"),
        ("Survey 2016 2.5 km grid\nA 1 2.5 Au\nB 2 3.5 Ulm\n", ["2", "3"], "row 1 has 5 cell"),
        ("A 4 1.5x\nA 1 2.5\nA 2 3.5\n", ["2", "3"], "row 1, column"),
        ("x a b y\noops 1 A Au 3.5\n3 A Ulm 9.5\n1 B Ems 8.5\n", ["x", "y"], "row 2 has 5 cell"),
        ("x,y\n5s,6s\n3,4\n", None, "row 2, column 'x'"),
        ("/ x y z\n1 2 3\n* 5 6\n", None, "row 3, column 'x'"),
        ("/ x y z\nLine 1\n* * 3\n1 2 3\n4 5 6\n", None, "row 3, column 'x'"),
        ("/ x y z\nLine 1\noops 2 3\nLine 2\n1 2 3\n4 5 6\n", None, "row 3"),
        ("oops 2.5 Au am Bach\n1.5 2 Au\n2.5 3 Bad Ems\n3.5 4 Ulm\n", ["1", "2"], "row 1 may be a title or damaged"),
        ("x site y\n1 Au 2\n3 Gate 5 4\n5 Ulm 6\n", ["x", "y"], "row 3 has 4 cell.*names with spaces in quotes"),
        ("x y site\n1 2 Au\n3 4 Ulm 5 6 Ems\n7 8 Orb\n", ["x", "y"], "row 3 has 6 cell"),
        (
            "x y z site\n1 2 3 Bad Au\n4 6 Bad Ems\n7 8 9 Orb\n1 2 3 Ulm\n",
            ["x", "y"],
            "row 3 does not have",
        ),
        ("v 1.5 2 3\nv 2 3 4\nw 3 4 5\nv 4 5 6\nf 1 2 3\nf 3 2 1\n", AFTER_KEYWORD, "row 3 starts with 'w'"),
        ("v 1.5 2 3\nv 2 3 4\n3 4 5\nv 4 5 6\nf 1 2 3\nf 3 2 1\n", AFTER_KEYWORD, "row 3 has 3 cell"),
        ("OFF\n1.5 2 3\n2 3 4\n" + "3 0 1 2\n" * 3, None, "row [23]"),
    ],
)
def test_doubtful_rows_are_errors(read, text, columns, message):
    with pytest.raises(TableError, match=message):
        read(text, columns)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("v 1.5 2 3\nv 2 3 4\nvn 0 0.6 0.8\nvn 1 0 0\n", "rows that start with 'v' and 'vn' are read as one table"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 3 2 1\n", "rows that start with 'v' and 'f' are read as one table"),
        ("A 1.5 2 3\nA 2 3 4\nB 10 20 30\nB 11 21 31\n", "rows that start with 'A' and 'B' are read as one table"),
        ("v 1.5 2 3\nv 2 3 4\nv 3 4 5\nf 1 2 3\n", "rows that start with 'v' and 'f' are read as one table"),
        ("1.5 2 3 9\n" * 4 + "3 0 1 2\n" * 3, "from row 5 on, all numbers are whole"),
    ],
)
def test_rows_that_may_be_of_two_kinds_are_read_with_a_note(read, text, note):
    table = read(text, AFTER_KEYWORD)
    assert len(table.values) == text.count("\n")
    assert note in table.notes[0]


def test_under_a_header_a_first_word_is_a_cell(read):
    text = "site x y z\nA 1.5 2 3\nA 2 3 4\nA 3 4 5\nB 1 2 3\nB 3 2 1\n"
    by_name = read(text, XYZ)
    assert len(by_name.values) == 5
    assert not by_name.notes
    by_position = read(text, AFTER_KEYWORD)
    assert_array_equal(by_position.values, by_name.values)
    assert "if row 1 is no header" in by_position.notes[0]


@pytest.mark.parametrize("title", ["Survey 2016 2.5 km grid", "Cruise twelve\nCruise twelve"])
def test_a_title_does_not_change_the_rows_of_named_sites(read, title):
    table = read(title + "\nA 1.5 2 3\nA 2 3 4\nB 7 8 9\nB 4 5 6\n", AFTER_KEYWORD)
    assert table.values.tolist() == [[1.5, 2, 3], [2, 3, 4], [7, 8, 9], [4, 5, 6]]


@pytest.mark.parametrize(
    ("names", "columns"), [(("/pose/x", "/pose/y"), None), (("$x", "$y"), None), (("!x", "y"), ["!x", "y"])]
)
def test_a_marker_may_begin_a_name(read, names, columns):
    assert read(",".join(names) + "\n1.5,2\n3,4\n", columns).names == names


def test_names_with_spaces_are_kept_for_the_output(read):
    table = read("x site state\n1 Bad Au    Hessen\n2 Ulm    Bayern\n3 Au    Rhein Pfalz\n", ["x"])
    assert table.source[1].cells == ("Bad Au", "Ulm", "Au")
    assert table.source[2].cells == ("Hessen", "Bayern", "Rhein Pfalz")


def test_a_comment_above_a_mesh_is_no_header(read):
    table = read("# Modeller v2 OBJ\n" + filled("triangles", ROWS), AFTER_KEYWORD)
    assert table.names == ("column_2", "column_3", "column_4")
