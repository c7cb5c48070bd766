"""The rows of a table in an xlsx workbook."""

import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from apfos._libraries import openpyxl
from apfos._readers.doubts import doubt
from apfos._readers.header import MOST_TITLE_ROWS, HeaderSearch, Rows, find_column, is_comment
from apfos_core.support.messages import InputError

# Writers that cannot calculate either store 0 for each formula and ask to be recalculated, or end
# the cell with no value. openpyxl shows neither: it has the flag set even where that is absent.
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)|</(\w+:)?f>\s*</(\w+:)?c>""")


@contextmanager
def workbook_rows(path: Path, search: HeaderSearch, wanted: Sequence[str]) -> Iterator[Rows]:
    """The one sheet that has the columns. Formulas give the values that were last saved.

    In the `wanted` columns, a formula that was never calculated is an error.
    """
    try:
        with path.open("rb") as raw:
            # openpyxl gives a cell's value or its formula, never both.
            values, formulas = (
                openpyxl.load_workbook(raw, read_only=True, data_only=only).worksheets
                for only in (True, False)
            )
            found = [
                (k, each) for k, sheet in enumerate(values) if (each := _header(sheet, search))
            ]
            if len(found) > 1:
                raise InputError(f"{len(found)} sheets have the columns; keep one of them")
            if not found:
                raise search.failure()
            ((k, (line, header)),) = found
            places = {place for name in wanted if (place := find_column(header, name)) is not None}
            never_calculated = cache(partial(_never_calculated, raw))
            yield Rows(header, _body(values[k], formulas[k], line, places, never_calculated))
    except InputError:
        raise
    except Exception as error:  # What openpyxl does not expect can raise anything.
        raise InputError(
            f"it cannot be read as an xlsx workbook ({error}); save it as CSV"
        ) from None


def _never_calculated(raw: BinaryIO) -> bool:
    with zipfile.ZipFile(raw) as archive:
        parts = (
            name for name in archive.namelist() if re.search(r"work(book|sheets/).*xml$", name)
        )
        return any(_NEVER_CALCULATED.search(archive.read(name)) for name in parts)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some writers state too small a size.
    return enumerate(sheet.iter_rows(), 1)


def _texts(row: Any) -> list[str]:
    """A comment has none."""
    texts = ["" if cell.value is None else str(cell.value) for cell in row]
    return [] if is_comment("".join(texts[:1])) else texts


def _header(sheet: Any, search: HeaderSearch) -> tuple[int, list[str]] | None:
    rows = ((line, texts) for line, row in _numbered(sheet) if (texts := _texts(row)))
    return next((each for each in islice(rows, MOST_TITLE_ROWS) if search.accepts(each[1])), None)


def _body(
    values: Any,
    formulas: Any,
    header_line: int,
    places: set[int],
    never_calculated: Callable[[], bool],
) -> Iterator[tuple[int, list[str]]]:
    spills: dict[int, int] = {}  # The last row that an array formula fills, by column.
    for (line, row), (_, written) in zip(_numbered(values), _numbered(formulas), strict=True):
        for area in (cell.value.ref for cell in written if hasattr(cell.value, "ref")):
            first, _, last, bottom = openpyxl.utils.range_boundaries(area)
            spills |= dict.fromkeys(range(first - 1, last), bottom)
        if line <= header_line or not (texts := _texts(row)):
            continue
        for k in sorted(places):
            cell, formula = (
                (row[k], written[k]) if k < len(row) else (openpyxl.cell.read_only.EMPTY_CELL,) * 2
            )
            is_formula = formula.data_type == "f" or line <= spills.get(k, 0)
            if is_formula and (fault := _uncalculated(cell, never_calculated)):
                column = openpyxl.utils.get_column_letter(k + 1)
                doubt(
                    f"cell {column}{line} has a formula {fault}; open the "
                    "workbook in a spreadsheet program, recalculate it (Ctrl+Alt+F9 in Excel, "
                    "Ctrl+Shift+F9 in LibreOffice) and save it, or write numbers in its place"
                )
        yield line, texts


def _uncalculated(cell: Any, never_calculated: Callable[[], bool]) -> str | None:
    # A formula that gave empty text has the type "str", and is a missing value.
    if cell.value is None and (cell.data_type != "str" or never_calculated()):
        return "with no stored value"
    if cell.value == 0 and never_calculated():
        return "whose stored 0 may be a placeholder, as the workbook was never calculated"
    return None
