import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apfos import InputError
from apfos._readers.arrays import take_columns
from apfos._readers.table import read_columns

NAMES = ("x", "phi")
VALUES = {"x": [0.5, 0.25], "phi": [-1500.0, 2.0]}
SPELLINGS = {
    "clean": "x,phi\n0.5,-1500\n0.25,2\n",
    "tabs": "x\tphi\n0.5\t-1500\n0.25\t2",
    "blanks": "  x    phi\n 0.5 -1500\n\n 0.25   2\n",
    "blanks and units": "x [m]  phi (eV)\n0.5 -1500\n0.25 2\n",
    "numpy's header": "# x phi\n5.0e-01 -1.5e+03\n2.5e-01 2.0e+00\n",
    "numpy's header over commas": "# x phi\n0.5,-1500\n0.25,2\n",
    "semicolons": "sep=;\nx;phi\n0,5;-1500\n0,25;2,0\n",
    "quoted decimal commas": '"x","phi"\n"0,5","-1500"\n"0,25","2"\n',
    "title and units": "Shot 12, °C\n# x and phi\nx,phi\nm,eV\n0.5,-1500\n# no\n0.25,2\n",
    "title that names the columns": "Values of x and phi by hand\n\nx,phi\n0.5,-1500\n0.25,2\n",
    "comment after the header": "x,phi\n# phi against x\n0.5,-1500\n0.25,2\n",
    "no units": "x,phi\n-,-\n0.5,-1500\n0.25,2\n",
    "case and spacing": " X , PHI \n0.5, -1500\n0.25 ,2\n",
    "extra columns": 'id,phi,note,x,\n1,-1500,"a, b",0.5,\n2,2,,0.25,\n,,,,\n',
    "a note of two lines": 'x,note,phi\n0.5,"a\nb",-1500\n0.25,c,2\n',
    "fortran": "x phi\n5.0D-01 -1.5d+03\n0.25D0 0.2+001\n",
    "minus sign": "x,phi\n0.5,\N{MINUS SIGN}1500\n0.25,+2\n",
    "old mac": "x,phi\r0.5,-1500\r0.25,2\r",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_columns(tmp_path / "t.csv", NAMES)

    return read


def as_lists(columns):
    return {name: column.tolist() for name, column in columns.values.items()}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_files_values(spelling, read):
    assert as_lists(read(SPELLINGS[spelling])) == VALUES


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1251"]
)
def test_encodings(encoding, read):
    text = SPELLINGS["title and units"].replace("\n", "\r\n")
    assert as_lists(read(text, encoding)) == VALUES


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Title"], [], [None, "X", "phi"], [None, 0.5, -1500], [None, "0.25", 2]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    columns = read_columns(tmp_path / "t.xlsx", NAMES)
    assert (as_lists(columns), columns.rows.tolist()) == (VALUES, [4, 5])


def test_missing_values_keep_their_rows(read):
    columns = read("x,phi\n1,\n\n#DIV/0!,2\n3,#N/A\n4\n5,6\n")
    assert columns.rows.tolist() == [2, 4, 5, 6, 7]
    assert np.isnan(columns.values["x"] + columns.values["phi"]).tolist() == [True] * 4 + [False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header row"),
        ("0.5,1\n", "no header row"),
        ("x,ph1\n1,2\n", "no column 'phi'; did you mean 'ph1'"),
        ("x,phi\n", "no rows"),
        ("x,phi,phi\n1,2,3\n", "2 columns are called 'phi'"),
        ("x,phi\n1,2\n3,four\n", "row 3: 'four' under 'phi'"),
        ("x,phi\n0.5,four\n3,4\n", "row 2: 'four' under 'phi'"),
        ('x,phi,note\n1,2,"open\n3,4,shut\n', "row 2: .* check its quotes"),
        ("x,phi\n1,inf\n", "row 2: 'inf'"),
        ("x,phi\n0,5,1,5\n", "row 2 has 4 cells under 2"),
        ("x y phi\n1 2 3\n1 3\n", "row 3 has 2 cells under 3"),
        ("x;phi\n1;1,500\n", "decimals or for thousands"),
        ("x;phi\n0.5;1,500\n", "may be for thousands"),
        ("x;phi\n1.250;1.319,81\n", "may be for thousands"),
        ("x;phi\n1;1,319.81\n2;1.319,81\n", "may be for thousands"),
        ("x;phi\n1;0.500\n2;1.319,81\n", "may be for thousands"),
        ("x;phi\n1;13,19.81\n", "row 2: '13,19.81'"),
        ("x;phi\n1;1,319,81\n", "row 2: '1,319,81'"),
        ("x,phi\n1,1,319.81\n", "row 2 has 3 cells under 2"),
        ("x;phi\n0,5;1.500\n", "may be for thousands"),
    ],
)
def test_an_unclear_table_names_its_cause(text, cause, read):
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read(text)


@given(st.binary() | st.text('xphi0123.,;-"eD \t\n#').map(lambda text: f"x,phi\n{text}".encode()))
def test_any_bytes_give_columns_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "t"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        columns = read_columns(path, NAMES)
        assert len(columns.values["x"]) == len(columns.rows) > 0


@pytest.mark.parametrize(
    "table",
    [
        VALUES,
        {name: np.reshape(column, (2, 1)) for name, column in VALUES.items()},
        pd.DataFrame({"Phi": VALUES["phi"], "note": ["a", "b"], "X": VALUES["x"]}).convert_dtypes(),
    ],
    ids=["lists", "columns", "frame"],
)
def test_tables_from_python(table):
    assert as_lists(take_columns(table, NAMES)) == VALUES


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.zeros((3, 2)), "give a DataFrame"),
        ({"x": [1, 2], "phi": [1, 2, 3]}, r"'phi' has shape \(3,\)"),
        ({"x": [1, 2], "phi": 1}, r"'phi' has shape \(\)"),
        ({"x": [1, 2], "phi": ["a", "b"]}, "other than finite real numbers"),
    ],
)
def test_bad_tables_from_python(table, cause):
    with pytest.raises(InputError, match=cause):
        take_columns(table, NAMES)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,319.81", "0.5"], [1319.81, 0.5]),
        (["-1.319,81", "0,5"], [-1319.81, 0.5]),
        (["1 319,81", "1\u00a0319,810", "2\u202f000"], [1319.81, 1319.81, 2000]),
        (["1'319.81", "1\u2019319"], [1319.81, 1319]),
        (["1,319", "2,500.5"], [1319, 2500.5]),
        (["1.319", "2.500,5", "7,125"], [1319, 2500.5, 7.125]),
        (["1.319", "1.234.567"], [1319, 1234567]),
        (["12,34,567.5", "1,234,567"], [1234567.5, 1234567]),
    ],
)
def test_marks_between_thousands_are_read_where_they_are_clear(cells, values, read):
    text = "x,phi\n" + "".join(f'{k},"{cell}"\n' for k, cell in enumerate(cells))
    assert read(text).values["phi"].tolist() == values


@pytest.mark.parametrize("rows", ["1,500;1,319.81\n2.5;0", "1.500;1.319,81\n2,5;0"])
def test_one_column_shows_how_another_marks_its_thousands(rows, read):
    assert read(f"x;phi\n{rows}").values["x"].tolist() == [1500, 2.5]
