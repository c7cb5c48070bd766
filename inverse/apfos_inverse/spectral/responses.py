"""φ on one fixed model at any ε*, with its response to each linear unknown."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from apfos_core.arrays import Array
from apfos_core.outcome import Progress
from apfos_core.residuals.formulation import Formulation


@dataclass(frozen=True)
class Response:
    """The coefficients of φ̂, as columns: for the problem as it stands, then for each unknown.

    The error of the first column goes with `residual`.
    """

    coefficients: Array
    residual: float


class Responses(ABC):
    """Remembers each solve. It knows no observations, so any number of data sets can share it.

    The unknowns are the relative change in a factor's gain, if any, then the wall modes.
    """

    def __init__(self, formulation: Formulation, progress: Progress) -> None:
        self.formulation, self._progress = formulation, progress
        self._solved: dict[float, Response] = {}
        #: What the last solve took.
        self.seconds = 0.0

    def __call__(self, position: float) -> Response:
        if position not in self._solved:
            epsilon, began = float(np.exp(position)), time.perf_counter()
            self._progress(f"trying epsilon = {epsilon:.3g}")
            # A new dict, since another thread may be copying the old one to a worker.
            self._solved = self._solved | {position: self._solve(epsilon)}
            self.seconds = time.perf_counter() - began
        return self._solved[position]

    def residual(self, position: float) -> float:
        """Interpolated between the solves so far."""
        nodes = sorted(self._solved)
        return float(np.interp(position, nodes, [self._solved[node].residual for node in nodes]))

    @abstractmethod
    def values(self, coefficients: Array, reference: Array) -> Array:
        """φ̂ at points ξ."""

    @abstractmethod
    def rows(self, reference: Array, weights: Array, values: Array) -> tuple[Any, Array]:
        """A and b, in few rows, with |A c − b|² = Σ (weights (φ̂ − values))² at points ξ."""

    @abstractmethod
    def _solve(self, epsilon: float) -> Response: ...


def folded(rows: Array) -> Array:
    """Many rows become as few as there are columns, which leaves every sum of squares as it is."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > 2 * rows.shape[1] else rows
