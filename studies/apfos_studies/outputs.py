"""A study's outputs as columns, and its strike points as a table."""

from collections.abc import Collection, Sequence

import pandas as pd

from apfos_studies.journal import Row


def output_columns(rows: Sequence[Row], taken: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """A row for each run, with NAME for an output's value and NAME_error and so on for the rest.

    An output whose columns would repeat a name that is `taken` has `outputs.` before its own.

    Returns:
        The table, and the name of the column that holds each output's value.
    """
    found = [row.get("outputs", {}) for row in rows]
    columns: dict[str, list[float | None]] = {}
    labels = []
    for name in dict.fromkeys(name for each in found for name in each):
        figures = [_figures(each.get(name, {})) for each in found]
        suffixes = list(dict.fromkeys(suffix for each in figures for suffix in each))
        is_free = not any(name + each in (*taken, *columns) for each in suffixes)
        labels.append(label := name if is_free else f"outputs.{name}")
        columns |= {label + suffix: [each.get(suffix) for each in figures] for suffix in suffixes}
    return pd.DataFrame(columns, index=range(len(rows)), dtype=float), labels


def strike_points_table(rows: Sequence[Row], keys: Sequence[str]) -> pd.DataFrame:
    """A row for each run and strike point. `strike` counts those of one run along the wall."""
    return pd.DataFrame(
        [
            {key: row[key] for key in (*keys, "repeat")} | {"strike": k} | strike
            for row in rows
            for k, strike in enumerate(row.get("strike_points", ()))
        ]
    )


def _figures(entry: Row) -> dict[str, float | None]:
    """An output's entry, by the suffix that each figure's column has."""
    figures = {key: each for key, each in entry.items() if key != "interval"}
    if "interval" in entry:
        figures |= dict(zip(("low", "high"), entry["interval"], strict=True))
    return {"" if key == "value" else f"_{key}": each for key, each in figures.items()}
