"""The result of a study."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from apfos._results.folder import png, require_writable
from apfos_core.support.atomic import write_files
from apfos_core.support.messages import InputError
from apfos_studies.journal import JOURNAL
from apfos_studies.writers import as_csv, as_files, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = (
    "runs.csv",
    "summary.csv",
    "summary.md",
    "summary.tex",
    "summary.png",
    "estimates.csv",
    "accuracy.csv",
    "strike_points.csv",
)


class Study:
    """`runs` has a row for each run, and `summary` one for each combination of the swept values.

    `reused` counts the runs that were taken from an earlier study's folder. With `fit.unknowns`,
    `estimates` has each run's, and `accuracy` their bias, spread, bound and coverage. In a
    divertor, `strike_points` has a row for each run and strike point.
    """

    def __init__(
        self,
        runs: pd.DataFrame,
        summary: pd.DataFrame,
        reused: int,
        plot: Callable[[], "Figure"],
        estimates: pd.DataFrame | None = None,
        accuracy: pd.DataFrame | None = None,
        strike_points: pd.DataFrame | None = None,
    ) -> None:
        self.estimates, self.accuracy, self.strike_points = (
            pd.DataFrame() if each is None else each
            for each in (estimates, accuracy, strike_points)
        )
        self.runs, self.summary, self.reused, self._plot = runs, summary, reused, plot

    def plot(self) -> "Figure":
        """The summary as a Matplotlib figure."""
        return self._plot()

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the tables as CSV, the summary also as Markdown and LaTeX, and the plot."""
        directory = Path(directory)
        require_study_room(directory)
        files = as_files("summary", self.summary) | {"runs.csv": as_csv(self.runs).encode()}
        if len(self.estimates):
            files |= {
                f"{name}.csv": as_csv(getattr(self, name)).encode()
                for name in ("estimates", "accuracy")
            }
        if len(self.strike_points):
            files["strike_points.csv"] = as_csv(self.strike_points).encode()
        marker = {} if (directory / JOURNAL).exists() else {JOURNAL: b""}
        try:
            write_files(directory, marker | files | {"summary.png": png(self.plot())})
        except OSError as error:
            raise InputError(f"{directory}: cannot save the tables: {error}") from None

    def __repr__(self) -> str:
        return as_text(self.summary).rstrip()

    def _repr_html_(self) -> str:
        return self.summary.to_html(index=False, na_rep="")


def require_study_room(directory: Path) -> None:
    """The tables in a folder with a journal are an earlier study's, and no others are."""
    require_writable(directory)
    for path in (directory / name for name in _FILES):
        if path.exists() and not (directory / JOURNAL).exists():
            raise InputError(
                f"{path}: saving would overwrite it, and it is not part of an earlier study; "
                "move it away, or save elsewhere"
            )
