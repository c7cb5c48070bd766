"""A fit's model on one global basis."""

from dataclasses import replace

import numpy as np

from apfos_core.adaptive import Adapted, on_global_basis, patience
from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Progress, Status
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.weights import Balance
from apfos_core.spectral.discretisation import Discretisation, Load
from apfos_core.spectral.refinement import Refinement
from apfos_core.spectral.space import Space
from apfos_inverse.factor import TERMS
from apfos_inverse.spectral.resolution import Resolution
from apfos_inverse.spectral.responses import Response, Responses, folded
from apfos_inverse.spectral.unknowns import Unknowns

_CHUNK = 8192
_DEGREES_ABOVE_WALL = 2
# Growing by less would only chase the scatter in the refinement's own choices.
_WORTH_GROWING = 1.05
# Exact data ask for more than this, and more than patches could give any sooner.
_FINEST_ON_PATCHES = 1e-6


class NeedsPatchesError(Exception):
    """The global basis converges too slowly."""


class GlobalResponses(Responses):
    def __init__(
        self,
        formulation: Formulation,
        space: Space,
        oversampling: float,
        unknowns: Unknowns,
        backend: Backend,
        progress: Progress,
    ) -> None:
        super().__init__(formulation, progress)
        self._space, self._backend = space, backend
        self._on, walls = Discretisation(formulation, space, oversampling), unknowns.walls
        self._loads = [Load(own_terms=TERMS[unknowns.factor])] if unknowns.factor else []
        modes = {
            str(sites.face): walls.modes(sites.reference)
            for sites in self._on.grid.sites
            if sites.face in walls.faces
        }
        for k in range(len(walls)):
            self._loads.append(Load(wall_values={face: each[:, k] for face, each in modes.items()}))

    def values(self, coefficients: Array, reference: Array) -> Array:
        series = self._space.series_of(coefficients)
        chunks = np.split(reference, range(_CHUNK, len(reference), _CHUNK))
        return np.concatenate([self._space.at_points(series, each, ()) for each in chunks])

    def rows(self, reference: Array, weights: Array, values: Array) -> tuple[Array, Array]:
        space = self._space
        rows = np.empty((0, space.size + 1))
        for some in (slice(start, start + _CHUNK) for start in range(0, len(values), _CHUNK)):
            block = np.column_stack([space.products(space.members, reference[some]), values[some]])
            rows = folded(np.concatenate([rows, weights[some, None] * block]))
        return rows[:, :-1], rows[:, -1]

    def _solve(self, epsilon: float) -> Response:
        balance = Balance(epsilon, aligned=self.formulation.problem.geometry.follows_field)
        trained = self._on.train(balance, self._backend, adapt=True, loads=self._loads)
        members = self._space.members.T
        phis = [each.series[0, *members] for each in (trained.expansion, *trained.extras)]
        return Response(np.stack(phis, axis=1), trained.residual * trained.balance.response)


class GlobalResolution(Resolution):
    """If it `may_give_up`, a refinement that patches would do better raises NeedsPatchesError."""

    def __init__(
        self,
        formulation: Formulation,
        goal: Goal,
        backend: Backend,
        progress: Progress,
        may_give_up: bool,
    ) -> None:
        super().__init__(formulation, goal, progress)
        self._backend, self._may_give_up = backend, may_give_up
        self._degrees = np.zeros(formulation.problem.geometry.dimension, dtype=int)
        self._oversampling = self.error_per_residual = 0.0

    @property
    def cost(self) -> float:
        return float(self._degrees.prod()) ** 2

    def responses(self, unknowns: Unknowns) -> Responses:
        """On a space that can also follow every wall mode."""
        geometry, walls = unknowns.stated.geometry, unknowns.walls
        for face in walls.faces:
            along = np.arange(geometry.dimension) != geometry.faces[face].axis
            self._degrees = np.maximum(self._degrees, along * (walls.degree + _DEGREES_ABOVE_WALL))
        space = Space(geometry.axes, tuple(map(int, self._degrees)))
        formulation, backend = self.formulation(unknowns), self._backend
        return GlobalResponses(
            formulation, space, self._oversampling, unknowns, backend, self._progress
        )

    def refine(self, unknowns: Unknowns, position: float, tolerance: float) -> Adapted:
        formulation, goal = self.formulation(unknowns), replace(self._goal, tolerance=tolerance)
        epsilon = float(np.exp(position))
        refinement = Refinement(formulation, epsilon, goal, self._backend, self._progress)
        may_give_up = self._may_give_up and tolerance >= _FINEST_ON_PATCHES
        self._latest = refinement.run(patience(goal) if may_give_up else np.inf)
        if self._latest.status is Status.STALLED:
            raise NeedsPatchesError
        self.error_per_residual = self._latest.error_per_residual
        return on_global_basis(formulation, self._latest, self._backend)

    def enlarge(self) -> bool:
        degrees = np.maximum(self._degrees, self._latest.expansion.space.degrees)
        grown = bool((degrees > _WORTH_GROWING * self._degrees).any())
        self._degrees = degrees
        self._oversampling = max(self._oversampling, self._latest.discretisation.oversampling)
        return grown
