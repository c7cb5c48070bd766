"""The rows of a table in an xlsx workbook."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from apfos._readers.header import MOST_TITLE_ROWS, HeaderSearch, Rows, is_comment
from apfos_core.errors import InputError


@contextmanager
def workbook_rows(path: Path, search: HeaderSearch) -> Iterator[Rows]:
    """The one sheet that has the columns. Formulas give the values that were last saved."""
    import openpyxl  # noqa: PLC0415 - slow to import, and seldom needed

    try:
        with path.open("rb") as raw:
            book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
            tables = [rows for sheet in book.worksheets if (rows := _sheet_rows(sheet, search))]
            if len(tables) > 1:
                raise InputError(f"{len(tables)} sheets have the columns; keep one of them")
            if not tables:
                raise search.failure()
            yield tables[0]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is not a sound xlsx workbook ({error}); save it as CSV") from None


def _sheet_rows(sheet: Any, search: HeaderSearch) -> Rows | None:
    sheet.reset_dimensions()  # Some writers state too small a size.
    rows = sheet.iter_rows(values_only=True)
    texts = (["" if cell is None else str(cell) for cell in row] for row in rows)
    numbered = (each for each in enumerate(texts, 1) if not is_comment("".join(each[1][:1])))
    candidates = (cells for _, cells in islice(numbered, MOST_TITLE_ROWS))
    header = next(filter(search.accepts, candidates), None)
    return Rows(header, numbered) if header else None
