"""A problem on one space and one grid, ready to be solved at any ε."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array, root_mean_square
from apfos_core.backend import Backend, Tensor
from apfos_core.residuals.expression import Slot
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.functional import Functional, Term
from apfos_core.residuals.weights import Balance
from apfos_core.spectral.expansion import Expansion
from apfos_core.spectral.grid import Grid
from apfos_core.spectral.least_squares import LeastSquares
from apfos_core.spectral.space import Space
from apfos_core.spectral.system import System

# A unit source raises φ by about 0.04 in an isotropic square. Down to a quarter of that,
# the usual weights serve.
_USUAL_RISE = 0.01
_LEAST_RESPONSE = 1e-30
_RESPONSE_SLACK = 10
# Further right-hand sides give small corrections, which need not be exact.
_STEPS_FOR_EXTRAS = 3


@dataclass(frozen=True)
class Trained:
    """The minimiser under `balance`, and the functional's root at it.

    `extras` are the minimisers for any further right-hand sides.
    """

    expansion: Expansion
    balance: Balance
    residual: float
    extras: list[Expansion]


@dataclass(frozen=True)
class Load:
    """A further right-hand side.

    It has the problem's own data in the terms that `own_terms` names, φ̂ = `wall_values` on
    those faces, which must have a value, and zero data everywhere else.
    """

    own_terms: tuple[str, ...] = ()
    wall_values: dict[str, Array] | None = None


class Discretisation:
    def __init__(self, formulation: Formulation, space: Space, oversampling: float) -> None:
        self.space, self.oversampling = space, oversampling
        # Even counts miss the middle of the domain, where a normalised B is often 0/0.
        counts = [2 * (int(oversampling * degree + 5) // 2) for degree in space.degrees]
        self.grid = Grid(formulation.problem.geometry, counts)
        self.functional = Functional(formulation, self.grid.sites)

    def system(self, terms: list[Term], epsilon: float, backend: Backend) -> System:
        return System(terms, epsilon, self.functional.scales.length, self.grid, self.space, backend)

    def train(
        self, balance: Balance, backend: Backend, adapt: bool = False, loads: Sequence[Load] = ()
    ) -> Trained:
        """Minimise the functional. To `adapt` is first to fit the weights to the response."""
        while True:
            terms = self.functional.terms(balance)
            system = self.system(terms, balance.epsilon, backend)
            solver = LeastSquares(system)
            if not (adapt and self.functional.anchored):
                break
            response = self._response(system, solver, terms)
            if response >= balance.response / _RESPONSE_SLACK:
                break
            balance = replace(balance, response=response)
            del solver  # Or two factors would be in memory at once.
        (x,) = solver.solve([system.target])
        residual = float(np.linalg.norm(backend.to_numpy(system.apply(x) - system.target)))
        targets = [backend.asarray(self._target(load, terms, system)) for load in loads]
        extras = [
            self._expansion(system, each) for each in solver.solve(targets, _STEPS_FOR_EXTRAS)
        ]
        return Trained(self._expansion(system, x), balance, residual, extras)

    def _expansion(self, system: System, x: Tensor) -> Expansion:
        return Expansion(self.space, system.unpack(x))

    def _target(self, load: Load, terms: list[Term], system: System) -> Array:
        target = np.zeros(system.target.shape)
        for row, term in enumerate(terms):
            face = term.sites.face
            if term.name in load.own_terms:
                target[row] = system.backend.to_numpy(system.target[row])
            elif load.wall_values and face in load.wall_values:
                target[row] = self.grid.spread(term.weight * load.wall_values[face], face)
        return target

    def _response(self, system: System, solver: LeastSquares, terms: list[Term]) -> float:
        """Solve for a uniform source between cold walls, and see how far φ rises."""
        backend, inside = system.backend, self.functional.inside
        row = [term.name for term in terms].index("divergence")
        target = np.zeros(system.target.shape)
        heating = terms[row].weight * self.functional.medium.conductivity
        target[row] = -self.grid.spread(heating, None)
        (x,) = solver.solve([backend.asarray(target)], _STEPS_FOR_EXTRAS)
        rise = self._expansion(system, x).jets_on(self.grid)[None](Slot(0, ()))
        # A locked model does not rise either, but it gives itself away by leaving heat behind.
        carried = backend.to_numpy(system.apply(x))[row] @ target[row] / (heating @ heating)
        response = root_mean_square(rise, inside.measure) / _USUAL_RISE
        return float(np.clip(max(response, abs(1 - carried) ** 1.5), _LEAST_RESPONSE, 1))
