"""Finds the header of a table, and then gives its rows one by one as cells of text."""

import csv
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from apfos._readers.text import open_text
from apfos_core.errors import InputError, suggestion

_MOST_TITLE_ROWS = 500
_COMMENT_MARKS = ("#", "%", "!", "//")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")

_Split = Callable[[str], list[str]]


@dataclass(frozen=True)
class Rows:
    """`numbered` gives each row after the `header`, with its line number.

    Where `aligned` is false, an empty cell leaves no trace, so later cells move to the left.
    """

    header: list[str]
    numbered: Iterator[tuple[int, list[str]]]
    aligned: bool = True


def find_column(header: Sequence[str], name: str) -> int | None:
    """The column called `name`, or else the one that is, but for case, spaces and a unit."""
    for simplify in (str.strip, _plain, lambda cell: _plain(_UNIT.sub("", cell.strip()))):
        matches = [k for k, cell in enumerate(header) if simplify(cell) == simplify(name)]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are called '{name}'; rename all but one")
        if matches:
            return matches[0]
    return None


@contextmanager
def open_rows(path: Path, names: Sequence[str]) -> Iterator[Rows]:
    """The table in a text file or a workbook whose header holds all of `names`."""
    search = _HeaderSearch(names)
    if zipfile.is_zipfile(path):
        with _open_sheets(path) as sheets:
            yield _sheet_rows(sheets, search)
    else:
        with open_text(path) as text:
            yield _text_rows(enumerate(text, start=1), search)


class _HeaderSearch:
    """Remembers the row that came nearest to being the header, to explain a failure."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._nearest: list[str] = []
        self._missing = list(names)

    def accepts(self, cells: list[str]) -> bool:
        missing = [name for name in self._names if find_column(cells, name) is None]
        if len(missing) < len(self._missing):
            self._nearest, self._missing = cells, missing
        return not missing

    def failure(self) -> InputError:
        if not self._nearest:
            return InputError(f"no header row names the columns {', '.join(self._names)}; add one")
        others = [cell.strip() for cell in self._nearest if cell.strip() not in ("", *self._names)]
        advice = f"; {suggestion(self._missing[0], others)}" if others else ""
        return InputError(f"there is no column '{self._missing[0]}'{advice}")


def _text_rows(lines: Iterator[tuple[int, str]], search: _HeaderSearch) -> Rows:
    splits = [*(_splitter(mark) for mark in ",;\t|"), _split_on_blanks]
    # A comment may be the header, as NumPy writes it, or may only talk about the columns.
    found: tuple[list[str], _Split] | None = None
    for number, line in islice(lines, _MOST_TITLE_ROWS):
        commented, bare = _is_comment(line), line.lstrip("#%!/ ")
        headers = ((split(bare), split) for split in splits)
        if header := next((each for each in headers if search.accepts(each[0])), None):
            found = header
        elif found and line.strip() and not commented:
            cells, split = found
            if re.search(r"\d", line) and len(split(line)) == 1:
                split = max(splits, key=lambda each: len(each(line)))
            rest = (each for part in ([(number, line)], lines) for each in part)
            numbered = ((k, split(each)) for k, each in rest if not _is_comment(each))
            return Rows(cells, numbered, aligned=split is not _split_on_blanks)
    if found:
        return Rows(found[0], iter(()))
    raise search.failure()


def _splitter(delimiter: str) -> _Split:
    def split(line: str) -> list[str]:
        line = line.rstrip("\n\x1a")
        if '"' not in line:
            return line.split(delimiter)
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]

    return split


def _split_on_blanks(line: str) -> list[str]:
    """A unit in brackets stays with the name before it."""
    if not re.search(r'["(\[]', line):
        return line.split()
    cells = re.findall(r'"[^"]*"|\S+(?:\s+(?:\([^)]*\)|\[[^\]]*\]))?', line)
    return [cell.strip('"') for cell in cells]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not line.lstrip().startswith("#N/A")


def _plain(cell: str) -> str:
    return re.sub(r"[\s_'\"\ufeff\u200b]+", "", cell).casefold()


@contextmanager
def _open_sheets(path: Path) -> Iterator[list[Iterable[Sequence[object]]]]:
    import openpyxl  # noqa: PLC0415 - slow to import, and seldom needed

    try:
        with path.open("rb") as raw:
            book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state too small a size.
            yield [sheet.iter_rows(values_only=True) for sheet in book.worksheets]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"it is not a sound xlsx workbook ({error}); save it as CSV") from None


def _sheet_rows(sheets: list[Iterable[Sequence[object]]], search: _HeaderSearch) -> Rows:
    tables = []
    for sheet in sheets:
        texts = (["" if cell is None else str(cell) for cell in row] for row in sheet)
        numbered = (each for each in enumerate(texts, 1) if not _is_comment("".join(each[1][:1])))
        candidates = (cells for _, cells in islice(numbered, _MOST_TITLE_ROWS))
        if header := next(filter(search.accepts, candidates), None):
            tables.append(Rows(header, numbered))
    if len(tables) > 1:
        raise InputError(f"{len(tables)} sheets have the columns; keep one, or save one as CSV")
    if not tables:
        raise search.failure()
    return tables[0]
