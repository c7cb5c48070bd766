"""A table as CSV, Markdown, LaTeX or plain text."""

import re
from typing import Any

import pandas as pd
from tabulate import tabulate

_STARTS_A_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")


def as_files(name: str, table: pd.DataFrame) -> dict[str, bytes]:
    texts = {
        "csv": as_csv(table),
        "md": as_markdown(table),
        "tex": as_text(table, "latex_booktabs"),
    }
    return {f"{name}.{suffix}": text.encode() for suffix, text in texts.items()}


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _STARTS_A_FORMULA.match(cell) else cell

    return table.map(defused).rename(columns=defused).to_csv(index=False, lineterminator="\n")


def as_markdown(table: pd.DataFrame) -> str:
    def escaped(cell: Any) -> Any:
        return re.sub(r"([\\|*`<\[])", r"\\\1", cell) if isinstance(cell, str) else cell

    return as_text(table.map(escaped), "github")


def as_text(table: pd.DataFrame, style: str = "simple") -> str:
    rows = [[_shown(cell) for cell in row] for row in table.itertuples(index=False)]
    return f"{tabulate(rows, list(table.columns), style, disable_numparse=True)}\n"


def _shown(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if not isinstance(cell, float):
        return " ".join(str(cell).split())
    return f"{cell:.4g}" if cell == 0 or 0.01 <= abs(cell) < 1e4 else f"{cell:.2e}"
