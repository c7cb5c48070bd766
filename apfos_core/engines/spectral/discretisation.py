"""The least-squares problem on one space of functions and one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend, Tensor
from apfos_core.engines.base import Datum, Discretisation, LinearSystem
from apfos_core.engines.spectral.operator import SpectralOperator
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.polynomials import Space, radians_per_function
from apfos_core.geometries.quadrature import FINE_NODES, Grid, Quadrature
from apfos_core.geometries.tensors import at_points, interpolated, plain_axes
from apfos_core.linalg.least_squares import PRECISE, LeastSquares
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import PHI, Expression, Slot
from apfos_core.residuals.functional import Functional, Load, Term, transposed_load
from apfos_core.residuals.scheme import Balance, Formulation
from apfos_core.residuals.temperature import (
    SlotValues,
    Temperature,
    VectorModel,
    evaluate_row,
    pull_back,
)

# A unit source raises φ by about 0.04 in an isotropic square. Down to a quarter of that,
# the usual weights serve.
_USUAL_RISE = 0.01
_LEAST_RESPONSE = 1e-30  # The weights go as its inverse, and their squares must not overflow.
# A small correction need not be exact.
_ROUGH_STEPS = 3
# A chart that follows the field cannot lock, so the weight along B may be ten times the usual.
_ALIGNED_CEILING = 3000.0
# Growing by less would only chase the scatter in the refinement's own choices.
_WORTH_GROWING = 1.05
_SECONDS_PER_PAIR = 3e-7  # Of functions, for the normal equations of all outputs and their factor.


def fine_grid(geometry: Geometry, space: Space) -> Grid:
    """For the residual of a solve in that space."""
    least = FINE_NODES[geometry.dimension]
    return Grid(geometry, [max(least, 2 * int(1.25 * n + 4)) for n in space.degrees])


@dataclass(frozen=True)
class Expansion(VectorModel):
    """One series in `space` for each output; `series` has shape (outputs, *space.shape)."""

    space: Space
    series: Array

    @property
    def vector(self) -> Array:
        return self.series.ravel()

    def with_vector(self, vector: Array) -> Self:
        return replace(self, series=vector.reshape(self.series.shape))

    def arrays(self) -> dict[str, Array]:
        return {"degrees": np.array(self.space.degrees), "series": self.series}

    def values(self, expressions: Sequence[Expression], at: Coefficients) -> list[Array]:
        jet = self.jet(at.quadrature)
        return [evaluate_row(pull_back(each, at), jet) for each in expressions]

    def jet(self, quadrature: Quadrature) -> SlotValues:
        @cache
        def jet(slot: Slot) -> Array:
            series = self.series[slot.output]
            if quadrature.factors:
                return self.space.on_grid(series, quadrature.factors, slot.derivative)
            return self.space.at_points(series, quadrature.reference, slot.derivative)

        return jet


@dataclass(frozen=True, eq=False)
class SpectralDiscretisation(Discretisation):
    """`oversampling` is the grid's points for each degree. The weights are for this `response`,
    and if it `adapts`, each system first measures its own.
    """

    geometry: Geometry
    space: Space
    backend: Backend
    oversampling: float
    response: float = 1.0
    adapts: bool = False

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return _SECONDS_PER_PAIR * float(self.space.size) ** 2

    @cached_property
    def grid(self) -> Grid:
        # Even counts miss the middle of the domain, where a normalised B is often 0/0.
        counts = [2 * (int(self.oversampling * degree + 5) // 2) for degree in self.space.degrees]
        return Grid(self.geometry, counts)

    def assemble(self, formulation: Formulation) -> "SpectralSystem":
        return SpectralSystem(self, formulation)

    def basis(self, reference: Array, elements: Indices) -> Array:
        return self.space.products(self.space.members, reference)

    def covering(self, earlier: Discretisation | None, wall_degrees: Indices) -> Discretisation:
        degrees, oversampling = np.maximum(self.space.degrees, wall_degrees), self.oversampling
        if isinstance(earlier, SpectralDiscretisation):
            known = np.array(earlier.space.degrees)
            if (degrees <= _WORTH_GROWING * known).all() and (wall_degrees <= known).all():
                return earlier
            degrees = np.maximum(degrees, known)
            oversampling = max(oversampling, earlier.oversampling)
        space = Space(self.space.axes, tuple(map(int, degrees)))
        return replace(self, space=space, oversampling=oversampling, response=1.0, adapts=True)


class SpectralSystem(LinearSystem):
    """`expansion` minimises the functional under `balance`, and `misfit` is its root there."""

    def __init__(self, on: SpectralDiscretisation, formulation: Formulation) -> None:
        self._on, self._formulation, self.quadratures = on, formulation, on.grid.quadratures
        self.functional = Functional(formulation, self.quadratures)
        self.balance = Balance(response=on.response)
        if on.geometry.follows_field:
            self.balance = replace(self.balance, ceiling=_ALIGNED_CEILING)
        self._factor()
        self.minimise(on.adapts)

    def minimise(self, adapt: bool) -> None:
        """To `adapt` is first to fit the weights to the response, within a factor of ten."""
        while adapt and self.functional.anchored:
            if (response := self._response()) >= self.balance.response / 10:
                break
            self.balance = replace(self.balance, response=response)
            del self._solver  # Or two factors would be in memory at once.
            self._factor()
        operator = self.operator
        (x,) = self._solver.solve([operator.target])
        self.expansion = Expansion(operator.space, operator.unpack(x))
        self.temperature = Temperature(self._formulation, self.expansion)
        self.misfit = float(
            np.linalg.norm(operator.backend.to_numpy(operator.apply(x) - operator.target))
        )
        self.residual = self.misfit * self.balance.response

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.expansion.series[0, *self._on.space.members.T])

    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        return [
            self._on.backend.to_numpy(x)[: self._on.space.size]
            for x in self._changes(loads, precisely)
        ]

    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        return np.array([self.operator.unpack(x).ravel() for x in self._changes(loads, precisely)])

    def solve_adjoint(self, gradient: Array) -> Load:
        backend, grid = self._on.backend, self._on.grid
        padded = np.pad(gradient, (0, self.operator.size - len(gradient)))
        rows = backend.to_numpy(self._solver.solve_adjoint(backend.asarray(padded)))
        pairs = zip(rows, self._terms, strict=True)
        return transposed_load(self._terms, [grid.restrict(row, term.face) for row, term in pairs])

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        """Least squares sees the whole residual at each point of the finer grid."""
        grid, axes = self.checked_on, plain_axes(self._on.geometry)
        (own,) = (each for each in grid.quadratures if each.face == probes.face)
        at, rows = self._formulation.at(own), []
        for datum in data:
            rows.append(datum.read(at) + (self._conducted(own) if datum.name == "heating" else 0))
        values = np.array([grid.shaped(each, own.face) for each in np.concatenate(rows)])
        found = at_points(interpolated(values, axes), axes, probes.reference)
        parts = np.split(found, np.cumsum(list(map(len, rows)))[:-1])
        return [
            each - (self._conducted(probes) if datum.name == "heating" else 0)
            for datum, each in zip(data, parts, strict=True)
        ]

    def _conducted(self, points: Quadrature) -> Array | float:
        """∇·u, if the scheme has it. Heating that this matches is resolved, however rough it is."""
        functional = Functional(self._formulation, [points])
        if functional.divergence is None:
            return 0.0
        net = self._formulation.scheme.net_source(functional.inside)
        return self.expansion.values([functional.divergence - net], functional.inside)[0]

    def wavevectors(self, probes: Quadrature) -> Array:
        return np.diag(radians_per_function(self._on.geometry.axes) * self.checked_on.counts)[None]

    @cached_property
    def checked_on(self) -> Grid:
        """The engine replaces this with its own, whose points remember the data."""
        return fine_grid(self._on.geometry, self._on.space)

    def release(self) -> None:
        vars(self).pop("_solver", None)

    def _changes(self, loads: Sequence[Load], precisely: bool) -> list[Tensor]:
        targets, solve = [self._target(load) for load in loads], self._solver.solve
        return solve(targets, gain=PRECISE) if precisely else solve(targets, _ROUGH_STEPS)

    def _factor(self) -> None:
        self._terms = self.functional.terms(self.balance)
        self.operator = SpectralOperator(
            self._terms, self._on.grid, self._on.space, self._on.backend
        )
        self._solver = LeastSquares(self.operator)

    def _target(self, load: Load) -> Tensor:
        rows = [self._on.grid.spread(term.loaded(load), term.face) for term in self._terms]
        return self._on.backend.asarray(np.stack(rows))

    def _response(self) -> float:
        """Solve for a uniform source between cold walls, and see how far φ rises."""
        operator, at = self.operator, self.functional.inside
        target = self._target({None: at.conductivity})
        (x,) = self._solver.solve([target], _ROUGH_STEPS)
        rise = Expansion(operator.space, operator.unpack(x)).values([PHI], at)[0]
        # A locked model does not rise either, but it gives itself away by leaving heat behind.
        wanted, found = map(operator.backend.to_numpy, (target, operator.apply(x)))
        carried = np.vdot(found, wanted) / (np.vdot(wanted, wanted) or 1)
        response = at.quadrature.norm(rise) / _USUAL_RISE
        return float(np.clip(max(response, abs(1 - carried) ** 1.5), _LEAST_RESPONSE, 1))


def circulation(
    expansion: Expansion,
    functional: Functional,
    balance: Balance,
    on: SpectralDiscretisation,
    threshold: float,
) -> Array:
    """The series of the flux's modes whose singular value is below the threshold δ.

    On a closed line at small ε, a constant parallel flux changes no residual, and the true one is
    that with the least ∫ σ²/κ. One damped solve keeps δ²/(s² + δ²) of a mode of singular value s,
    and four sharpen that into a projection.
    """
    at, measure = functional.inside, functional.inside.quadrature.physical_measure
    parallel = functional.scheme.parallel_flux(at)
    weight = threshold * np.sqrt(measure / (measure @ at.strength_squared) / at.conductivity)
    terms = [*functional.terms(balance), Term("dissipation", at, parallel, weight)]
    operator = SpectralOperator(
        [term.without_phi() for term in terms], on.grid, on.space, on.backend
    )
    solver, target = LeastSquares(operator), np.zeros(operator.target.shape)
    for _ in range(4):
        target[-1] = on.grid.spread(weight * expansion.values([parallel], at)[0], None)
        flux = operator.unpack(*solver.solve([on.backend.asarray(target)]))
        expansion = Expansion(on.space, np.concatenate([np.zeros_like(flux[:1]), flux]))
    return expansion.series
