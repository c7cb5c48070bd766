"""A problem on one space and one grid, ready to be solved at any ε."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import root_mean_square
from apfos_core.backend import Backend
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


@dataclass(frozen=True)
class Trained:
    """The minimiser, the functional's root at it, and the response to suit the next weights."""

    expansion: Expansion
    residual: float
    response: float


class Discretisation:
    def __init__(self, formulation: Formulation, space: Space, oversampling: float) -> None:
        self.space = space
        self.grid = Grid(
            formulation.problem.geometry, [int(oversampling * n) + 4 for n in space.degrees]
        )
        self.functional = Functional(formulation, self.grid.sites)

    def system(self, terms: list[Term], epsilon: float, backend: Backend) -> System:
        return System(terms, epsilon, self.functional.scales.length, self.grid, self.space, backend)

    def train(self, balance: Balance, backend: Backend) -> Trained:
        terms = self.functional.terms(balance)
        system = self.system(terms, balance.epsilon, backend)
        solver = LeastSquares(system)
        x = solver.solve(system.target)
        residual = float(np.linalg.norm(backend.to_numpy(system.apply(x) - system.target)))
        response = self._response(system, solver, terms) if self.functional.anchored else 1.0
        return Trained(Expansion(self.space, system.unpack(x)), residual, response)

    def _response(self, system: System, solver: LeastSquares, terms: list[Term]) -> float:
        """Solve for a uniform source between cold walls, and see how far φ rises."""
        backend, inside = system.backend, self.functional.inside
        row = [term.name for term in terms].index("divergence")
        target = np.zeros(system.target.shape)
        heating = terms[row].weight * self.functional.medium.conductivity
        target[row] = -self.grid.spread(heating, None)
        x = solver.solve(backend.asarray(target), steps=3)
        rise = Expansion(self.space, system.unpack(x)).jets_on(self.grid)[None](Slot(0, ()))
        # A locked model does not rise either, but it gives itself away by leaving heat behind.
        carried = backend.to_numpy(system.apply(x))[row] @ target[row] / (heating @ heating)
        response = root_mean_square(rise, inside.measure) / _USUAL_RISE
        return float(np.clip(max(response, abs(1 - carried) ** 1.5), _LEAST_RESPONSE, 1))
