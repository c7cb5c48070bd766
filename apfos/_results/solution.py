"""The result of a solve."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from apfos._points import require_inside
from apfos._results import folder
from apfos._spec.problem import Problem
from apfos_core.arrays import Array, Mask
from apfos_core.errors import InputError
from apfos_core.solved import History
from apfos_core.temperature import Temperature

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """φ over the domain. Call it on points of shape (…, d), ordered as `coordinates`.

    `summary` is what `apfos solve --json` prints, and `problem` is what was solved. A trained
    network's `history` has a column for each figure and a row for each iteration.
    """

    def __init__(
        self,
        problem: Problem,
        temperature: Temperature,
        summary: dict[str, Any],
        history: History | None = None,
    ) -> None:
        self.history = history
        self.problem = problem
        self.summary = summary
        self._temperature = temperature
        self._geometry = temperature.formulation.problem.geometry

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self._geometry.coordinates

    @property
    def status(self) -> str:
        """`converged`, or why the solver stopped short of the tolerance."""
        return str(self.summary["status"])

    @property
    def error_estimate(self) -> float:
        """The estimated relative L2 error of φ."""
        return float(self.summary["error_estimate"])

    def __call__(self, points: ArrayLike) -> Array:
        """φ, of shape (…). A point outside the domain is an error."""
        return self._at(points, self._temperature.phi, ())

    def heat_flux(self, points: ArrayLike) -> Array:
        """q = −κ(∇⊥φ + ∇∥φ/ε), of shape (…, d)."""
        return self._at(points, self._temperature.heat_flux, (len(self.coordinates),))

    def contains(self, points: ArrayLike) -> Mask:
        """Which points lie in the domain; shape (…)."""
        array = self._as_points(points)
        return self._geometry.contains(array.reshape(-1, array.shape[-1])).reshape(array.shape[:-1])

    def plot(self) -> "Figure":
        """φ with field lines, as a Matplotlib figure."""
        from apfos._results.phi_plot import plot_phi  # noqa: PLC0415 - Matplotlib is slow to import

        return plot_phi(self._temperature, self.summary)

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write a folder that `apfos.load_result` and `apfos eval` open, over any older result."""
        folder.save(
            Path(directory),
            self.problem,
            self._temperature,
            self.summary,
            self._extras(),
            self.history,
        )

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, estimated error {self.error_estimate:.1e}>"

    def _extras(self) -> dict[str, bytes]:
        """Files to save beside the result, by name."""
        extras = {"phi.png": folder.png(self.plot())}
        if self.history:
            from apfos._results.history import history_table, plot_history  # noqa: PLC0415

            extras["history.csv"] = history_table(self.history)
            extras["history.png"] = folder.png(
                plot_history(self.history, self.summary["tolerance"])
            )
        return extras

    def _as_points(self, points: ArrayLike) -> Array:
        names = list(self.coordinates)
        # A DataFrame's columns go by name, whatever their order.
        if set(names) <= set(getattr(points, "columns", ())):
            points = points[names]  # type: ignore[index,call-overload]
        wanted = f"points should be an (N, {len(names)}) array of numbers for {', '.join(names)}"
        try:
            array = np.asarray(points, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(wanted) from None
        if array.shape[-1:] != (len(names),):
            raise InputError(f"{wanted}, not of shape {array.shape}")
        return array

    def _at(
        self, points: ArrayLike, values: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> Array:
        array = self._as_points(points)
        flat = array.reshape(-1, array.shape[-1])
        require_inside(self._geometry, flat, lambda bad: f"{bad.sum()} of {len(bad)} points")
        return (values(flat) if len(flat) else np.empty(0)).reshape(array.shape[:-1] + shape)
