"""Reads named columns of numbers from a table."""

import math
import re
import zipfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from apfos._readers.cells import CellReader
from apfos._readers.header import HeaderSearch, Rows, find_column
from apfos._readers.text import open_text
from apfos._readers.text_table import text_rows
from apfos._readers.workbook import workbook_rows
from apfos_core.arrays import Array, Indices, Mask
from apfos_core.support.messages import InputError, blaming

_MOST_UNIT_ROWS = 2  # Units, and perhaps a comment.
_MISSPELT_NUMBER = re.compile(r"[-+]?\d[\d.,' ]*")
_ROWS_NAMED = 5  # Keeps a message to one line.


@dataclass(frozen=True)
class Columns:
    """Columns by name, NaN where a value is missing, and each row's number in its source."""

    values: dict[str, Array]
    rows: Indices

    def name_rows(self, which: Mask) -> str:
        """Such as "rows 2, 3, 5, 7, 11 and 4 more"."""
        rows = self.rows[which]
        more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
        return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_ROWS_NAMED]))}{more}"


def read_header(path: Path, search: HeaderSearch) -> list[str]:
    with _open_rows(path, search) as rows:
        return rows.header


def read_columns(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Columns:
    """Rows are read one at a time, and only the numbers asked for are kept."""
    wanted, reader = (*required, *optional), CellReader()
    with blaming(path):
        columns, places = _read_once(path, required, wanted, reader)
        if thousands := reader.thousands(places):
            reader = CellReader(thousands)
            columns, _ = _read_once(path, required, wanted, reader)
        reader.require_one_decimal_mark()
    return columns


def _read_once(
    path: Path, required: Sequence[str], wanted: Sequence[str], reader: CellReader
) -> tuple[Columns, list[int]]:
    """The columns, and their places in a row."""
    with _open_rows(path, HeaderSearch(required), wanted) as rows:
        found = {name: find_column(rows.header, name) for name in wanted}
        places = {name: place for name, place in found.items() if place is not None}
        if len(set(places.values())) < len(places):
            raise InputError(f"two of {', '.join(places)} match one column; rename the columns")
        return _read(rows, places, reader), list(places.values())


@contextmanager
def _open_rows(path: Path, search: HeaderSearch, wanted: Sequence[str] = ()) -> Iterator[Rows]:
    if zipfile.is_zipfile(path):
        with workbook_rows(path, search, wanted) as rows:
            yield rows
    else:
        with open_text(path) as text:
            yield text_rows(text, search)


def _read(rows: Rows, places: dict[str, int], reader: CellReader) -> Columns:
    numbers, line_numbers = array("d"), array("q")
    width, unit_rows = _width(rows.header), 0
    for line, cells in rows.numbered:
        if not (filled := _width(cells)):
            continue
        texts = {k: cells[k] if k < len(cells) else "" for k in places.values()}
        values = [reader.number(text, k) for k, text in texts.items()]
        if not line_numbers and unit_rows < _MOST_UNIT_ROWS and _are_units(values, texts.values()):
            unit_rows += 1
            continue
        if filled > max(width, len(rows.header)) or (not rows.aligned and filled < width):
            raise InputError(
                f"row {line} has {filled} cells under {width} headings; quote any cell that "
                "holds the separator, and write NaN for a missing value"
            )
        for (name, place), value in zip(places.items(), values, strict=True):
            if value is None or math.isinf(value):
                raise InputError(
                    f"row {line}: {cells[place].strip()!r:.40} under '{name}' is not a finite "
                    "number; mend it, or start the row with #"
                )
            numbers.append(value)
        line_numbers.append(line)
    if not line_numbers:
        raise InputError("it has a header but no rows of numbers; add some")
    table = np.frombuffer(numbers).reshape(-1, len(places))
    return Columns(dict(zip(places, table.T, strict=True)), np.asarray(line_numbers))


def _width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def _are_units(values: list[float | None], texts: Iterable[str]) -> bool:
    """Text or dashes, beside at most some ones, which stand for no unit."""
    pairs = zip(values, texts, strict=True)
    if any(value is None and _MISSPELT_NUMBER.fullmatch(text.strip()) for value, text in pairs):
        return False
    numbers = [value for value in values if value is not None and not math.isnan(value)]
    return not numbers or (None in values and set(numbers) == {1})
