"""Reads numbers as people and their programs spell them."""

import math
import re
from collections.abc import Iterable, Mapping

from apfos_core.support.messages import InputError

SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")
_MISSING = {"", "-", "--", "?", "na", "n/a", "<na>", "nan", "null", "none", "missing"}
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]?\d+$)|(?<=\d)(?=[-+]\d{3}$)")
# Digits in groups of three, or in India in groups of two before the last three. Then come any
# decimals, after a mark that differs from the one between the groups.
_GROUPED = re.compile(
    r"(?P<whole>[-+]?(?:[1-9]\d?(?:,\d\d)+|[1-9]\d{0,2})(?P<mark>[,.'\u2019 \u00a0\u2009\u202f])"
    r"(?:\d{3}(?P=mark))*\d{3})(?:(?!(?P=mark))(?P<decimal>[.,])(?P<fraction>\d*))?"
)
_OTHER_MARK = {",": ".", ".": ","}
_MEND = "write every number with a decimal point and no other mark"


class CellReader:
    """Reads the cells of one table, and watches that they agree on the decimal mark.

    A cell such as 1,319 is read right only once another, such as 2,500.5, has shown what the mark
    means. So if a reader finds any `thousands`, the table must be read again by one given those.
    """

    def __init__(self, thousands: Mapping[int, str] | None = None) -> None:
        self._known = dict(thousands or {})
        # The marks that some cell has between thousands, and the columns with a decimal comma.
        self._grouping, self._comma_columns = set[str](), set[int]()
        # For each decimal mark, the first cell that uses or implies it.
        self._examples: dict[str, str] = {}

    def thousands(self, columns: Iterable[int]) -> dict[int, str]:
        """The comma or point that groups the digits in each of these columns, where it is clear.

        Programs write 1.250 whatever the locale, so a point needs evidence in its own column.
        """
        if "," in self._grouping:
            return dict.fromkeys(columns, ",")
        return dict.fromkeys(self._comma_columns, ".") if "." in self._grouping else {}

    def number(self, cell: str, column: int = 0) -> float | None:
        """The number in a cell, NaN if it is marked as missing, or None if it is other text."""
        if column in self._known:
            return self._unusual(cell, column)
        try:
            value = float(cell)
        except ValueError:
            return self._unusual(cell, column)
        if "." not in self._examples and "." in cell:
            self._examples["."] = cell.strip()
        return None if "_" in cell else value

    def require_one_decimal_mark(self) -> None:
        comma, point = self._examples.get(","), self._examples.get(".")
        if comma and point:
            raise InputError(
                f"it has both '{comma}' and '{point}', so one mark may be for thousands; {_MEND}"
            )
        if comma and not self._comma_columns:
            raise InputError(
                f"the comma in '{comma}' may be for decimals or for thousands; {_MEND}"
            )

    def _unusual(self, cell: str, column: int) -> float | None:
        text = cell.strip().strip("'\u200b").replace("\N{MINUS SIGN}", "-")
        if text.casefold() in _MISSING or SPREADSHEET_ERROR.fullmatch(text):
            return math.nan
        grouped = _GROUPED.fullmatch(text)
        if grouped and self._is_clearly_grouped(grouped, column):
            return self._ungrouped(grouped, column)
        try:
            value = float(_FORTRAN_EXPONENT.sub("e", text).replace(",", "."))
        except ValueError:
            return None
        for mark in _OTHER_MARK:
            if mark in text:
                self._note(mark, text, column, is_certain=not grouped)
        return None if "_" in text else value

    def _is_clearly_grouped(self, grouped: re.Match[str], column: int) -> bool:
        """Only a lone comma or point before three digits could be a decimal mark."""
        mark = grouped["mark"]
        is_lone = mark in _OTHER_MARK and grouped[0].count(mark) == 1 and not grouped["decimal"]
        return not is_lone or self._known.get(column) == mark

    def _ungrouped(self, grouped: re.Match[str], column: int) -> float:
        mark = grouped["mark"]
        self._grouping.add(mark)
        if decimal := grouped["decimal"] or _OTHER_MARK.get(mark):
            self._note(decimal, grouped[0], column, is_certain=True)
        digits = re.sub(r"[^-+\d]", "", grouped["whole"])
        return float(f"{digits}.{grouped['fraction'] or 0}")

    def _note(self, decimal: str, cell: str, column: int, is_certain: bool) -> None:
        self._examples.setdefault(decimal, cell)
        if is_certain and decimal == ",":
            self._comma_columns.add(column)
