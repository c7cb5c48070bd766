"""The result of a fit."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from apfos._results import folder
from apfos._results.solution import Solution
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos_core.arrays import Array
from apfos_core.engines.base import Solved
from apfos_core.physics.equation import HeatEquation
from apfos_inverse.observations import Measurements
from apfos_inverse.result import Identified
from apfos_inverse.transport.inference import Inferred

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Solution):
    """What the observations say about the unknowns. As a Solution, it is the φ that fits best."""

    def __init__(
        self,
        problem: Problem,
        solved: Solved,
        summary: dict[str, Any],
        found: Identified | Inferred,
        observations: Measurements,
        given: bool,
        varied: dict[str, Varied] | None = None,
    ) -> None:
        super().__init__(problem, solved.temperature, summary, solved.history, varied)
        self._found, self._observations, self._given = found, observations, given

    @property
    def estimates(self) -> dict[str, dict[str, Any]]:
        """An entry for each of `fit.unknowns`, as in the summary."""
        return dict(self.summary.get("estimates", {}))

    @property
    def verdict(self) -> str:
        """`identified`, `upper_bound`, `lower_bound` or `not_identifiable`.

        It is that on ε or, if ε is not fitted, the first that is not `identified`.
        """
        others = (each["verdict"] for each in self.estimates.values())
        return str(
            self.summary.get("verdict")
            or next((each for each in others if each != "identified"), "identified")
        )

    @property
    def epsilon(self) -> float | None:
        """The estimate, or None unless ε is identified."""
        return self.summary.get("epsilon")

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The 95% interval of ε, with None at an open end."""
        low, high = self.summary.get("interval", (None, None))
        return low, high

    def plots(self, through: Mapping[str, float] | None = None) -> dict[str, "Figure"]:
        """Also the fit's own, such as the unknowns through both `stages`, and the `misfit`."""
        return super().plots(through) | self._fit_plots()

    def save(self, directory: str | os.PathLike[str]) -> None:
        if not self._given:
            return super().save(directory)
        # Measurements that came from Python are saved as a file, so that the fit can be rerun.
        with tempfile.TemporaryDirectory() as scratch:
            table = self._write_observations(Path(scratch) / "observations.csv")
            stated = self.problem.observations
            kept = {"keep_repeats": True} if stated and stated.keep_repeats else {}
            problem = self.problem.updated({"observations": {"file": table} | kept})
            return self._save(directory, problem)

    def __repr__(self) -> str:
        if self.estimates:
            verdicts = (f"{name} {each['verdict']}" for name, each in self.estimates.items())
            return f"<Fit: {', '.join(verdicts)}>"
        return f"<Fit: {self.verdict}, epsilon {self.epsilon}, interval {self.interval}>"

    def _extras(self) -> dict[str, bytes]:
        pictures = {f"{name}.png": folder.png(figure) for name, figure in self._fit_plots().items()}
        return super()._extras() | pictures

    def _fit_plots(self) -> dict[str, "Figure"]:
        from apfos._results import fit_plots, unknowns_plots

        if isinstance(self._found, Inferred):
            return unknowns_plots.plot_all(self._found)
        return {
            "likelihood": fit_plots.plot_likelihood(self._found),
            "stages": fit_plots.plot_stages(self._found),
            "misfit": fit_plots.plot_misfit(
                self._found.goodness, self._observations, self.coordinates
            ),
        }

    def _write_observations(self, path: Path) -> Path:
        observations = self._observations
        columns = dict(zip((*self.coordinates, "t"), observations.points.T, strict=False))
        columns[observations.quantity] = observations.values
        if observations.errors is not None:
            columns["error"] = observations.errors
        if observations.quantity == "wave":
            columns = _amplitudes_and_phases(columns, self._temperature.formulation.equation)
        table = np.column_stack(list(columns.values()))
        np.savetxt(path, table, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
        return path


def _amplitudes_and_phases(rows: dict[str, Array], equation: HeatEquation) -> dict[str, Array]:
    """The inverse of `as_wave`."""
    assert equation.frequency
    count = len(rows["wave"]) // 2
    columns = {name: each[:count] for name, each in rows.items()}
    columns |= {
        "amplitude": columns.pop("wave"),
        "phase": 2 * np.pi * equation.frequency * columns.pop("t"),
    }
    if "error" in rows:
        columns["phase_error"] = rows["error"][count:] / columns["amplitude"]
    return {name: each for name, each in columns.items() if name not in ("wave", "t")}
