"""φ on one fixed space at any ε*, with its response to each linear unknown."""

import time
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.outcome import Progress
from apfos_core.residuals.weights import Balance
from apfos_core.spectral.discretisation import Discretisation, Load
from apfos_inverse.factor import TERMS
from apfos_inverse.spectral.free_walls import FreeWalls


@dataclass(frozen=True)
class Response:
    """The coefficients of φ̂, as columns: for the problem as it stands, then for each unknown.

    The error of the first column goes with `residual`.
    """

    coefficients: Array
    residual: float


class Responses:
    """Remembers each solve. It knows no observations, so any number of data sets can share it.

    The unknowns are the relative change in a `factor`'s gain, if any, then the wall modes.
    """

    def __init__(
        self,
        on: Discretisation,
        factor: str | None,
        walls: FreeWalls,
        backend: Backend,
        progress: Progress,
    ) -> None:
        self.on, self._backend, self._progress = on, backend, progress
        self._loads = [Load(own_terms=TERMS[factor])] if factor else []
        modes = {
            str(sites.face): walls.modes(sites.reference)
            for sites in on.grid.sites
            if sites.face in walls.faces
        }
        for k in range(len(walls)):
            self._loads.append(Load(wall_values={face: each[:, k] for face, each in modes.items()}))
        self._solved: dict[float, Response] = {}
        #: What the last solve took.
        self.seconds = 0.0

    def __call__(self, position: float) -> Response:
        if position not in self._solved:
            epsilon, space = float(np.exp(position)), self.on.space
            self._progress(f"trying epsilon = {epsilon:.3g} at degrees {space.degrees}")
            balance = Balance(epsilon, aligned=self.on.functional.problem.geometry.follows_field)
            began = time.perf_counter()
            trained = self.on.train(balance, self._backend, adapt=True, loads=self._loads)
            self.seconds = time.perf_counter() - began
            phis = [
                each.series[0, *space.members.T] for each in (trained.expansion, *trained.extras)
            ]
            residual = trained.residual * trained.balance.response
            self._solved[position] = Response(np.stack(phis, axis=1), residual)
        return self._solved[position]

    def residual(self, position: float) -> float:
        """Interpolated between the solves so far."""
        nodes = sorted(self._solved)
        return float(np.interp(position, nodes, [self._solved[node].residual for node in nodes]))
