"""One basis on one grid, and its dense linear system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend
from apfos_core.diagnostics.wall_load import wall_load
from apfos_core.engines.aligned.basis import AlignedBasis
from apfos_core.engines.aligned.chart import FieldChart
from apfos_core.engines.aligned.grid import (
    ChartGrid,
    WeakForm,
    cartesian_flux,
    least_resistance,
    stretch_of,
)
from apfos_core.engines.aligned.indicators import HierarchicalIndicators
from apfos_core.engines.aligned.model import AlignedSeries
from apfos_core.engines.base import Datum, Discretisation, LinearSystem
from apfos_core.geometries.polynomials import radians_per_function
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.geometries.tensors import (
    at_points,
    contracted,
    interpolated,
    node_counts,
    on_product,
)
from apfos_core.linalg.dense import dense_solver
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.functional import FLUX, Load, stacked
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature

# By dimension: the tested functions for each of the solve's, and their nodes likewise.
_TESTED, _FINER = {2: 2.0, 3: 1.5}, {2: 1.4, 3: 1.3}
# The two ends of a line agree if they differ by this much of φ̂, or by the chart's error.
_LEVEL = 1e-13
# Above this resistance along B, φ may vary along a line as quickly as it does across.
_ISOTROPIC = 1e-2
_SECONDS_PER_ENTRY = 6e-8  # Of the matrix, for its sums and its factor.


@dataclass(frozen=True, eq=False)
class AlignedDiscretisation(Discretisation):
    """Each axis of the grid has `counts` nodes, and at least `least_tested` test functions."""

    chart: FieldChart
    functions: AlignedBasis
    counts: tuple[int, ...]
    backend: Backend
    least_tested: tuple[int, ...] = (0,)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        entries = float(np.prod(self.functions.shape)) ** 2 + float(np.prod(self.counts))
        return _SECONDS_PER_ENTRY * entries

    @cached_property
    def grid(self) -> ChartGrid:
        return ChartGrid(self.functions.geometry, self.chart, self.counts)

    @cached_property
    def tested(self) -> tuple[ChartGrid, AlignedBasis]:
        """The finer grid and the larger basis on which the indicators take the residual."""
        basis, axes, dimension = self.functions, self.chart.axes, len(self.counts)
        wanted = _TESTED[dimension] * np.array(basis.shape) + 2
        shape = node_counts(axes, np.maximum(wanted, self.least_tested))
        counts = np.maximum(_FINER[dimension] * np.array(self.counts), np.add(shape, 4))
        grid = ChartGrid(basis.geometry, self.chart, node_counts(axes, counts))
        return grid, replace(basis, shape=shape)

    def assemble(self, formulation: Formulation) -> "AlignedSystem":
        return AlignedSystem(self, replace(formulation, scheme=FluxForm()))

    def basis(self, reference: Array, elements: Indices) -> Array:
        tables = self.functions.tables(list(self.chart.labels(reference).T))
        return reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(len(a), -1), tables)

    def covering(self, earlier: Discretisation | None, wall_degrees: Indices) -> Discretisation:
        if not isinstance(earlier, AlignedDiscretisation):
            return self
        shape = tuple(map(max, self.functions.shape, earlier.functions.shape))
        counts = tuple(map(max, self.counts, earlier.counts))
        tested = tuple(np.maximum(self.least_tested, earlier.least_tested).tolist())
        if (shape, counts) == (earlier.functions.shape, earlier.counts):
            return earlier
        functions = replace(self.functions, shape=shape)
        return replace(self, functions=functions, counts=counts, least_tested=tested)


class AlignedSystem(LinearSystem):
    def __init__(self, on: AlignedDiscretisation, formulation: Formulation) -> None:
        self._on, self.quadratures = on, on.grid.quadratures
        self.least_resistance = least_resistance(formulation.equation)
        self._form = form = WeakForm(formulation, on.grid, on.functions)
        matrix, free = form.matrix(), on.functions.free.ravel()
        self._lift, matrix = matrix[np.ix_(free, ~free)], matrix[np.ix_(free, free)]
        self._solver = dense_solver(matrix, on.backend, form.is_symmetric)
        x, (phi,), (flux,) = self._solved({key: each[None] for key, each in form.data.items()})
        self._x = x[0]
        self.temperature = Temperature(formulation, AlignedSeries(on.chart, phi, flux))

    @cached_property
    def indicators(self) -> HierarchicalIndicators:
        return HierarchicalIndicators(
            self._tested_form, self._x, lambda right: self._solve(right[None], 0 * right[None])[0]
        )

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self.indicators.error

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        form = self._tested_form
        at = form.walls[probes.face] if probes.face else form.at
        return [self._rendered(each.name, each.read(at), probes) for each in data]

    def _rendered(self, name: str, values: Array, probes: Quadrature) -> Array:
        """From one datum's values (k, N) on the tested grid."""
        form, chart = self._tested_form, self._on.chart
        if not np.ptp(values, axis=1).any() and (chart.is_identity or name != "field"):
            return values[:, :1].repeat(len(probes.weights), axis=1)
        labels = probes.remembered("labels", chart, partial(chart.labels, probes.reference))
        series = interpolated(
            values.reshape(-1, *map(len, form.grid.nodes[probes.face])), chart.axes
        )
        found = at_points(series[:, *map(slice, form.basis.shape)], chart.axes, labels)
        return self._followed(found, probes, labels) if name == "field" else found

    def _followed(self, series: Array, probes: Quadrature, labels: Array) -> Array:
        """What the engine makes of B, given the values of its `series` at the probes.

        At small ε, φ is constant on the chart's lines, so B is their tangent however they wiggle.
        Nearer isotropy φ does not follow the wiggles, and the basis itself must resolve them.
        """
        at, chart = self.temperature.formulation.at(probes), self._on.chart
        stretch = probes.remembered(
            "stretch", chart, lambda: stretch_of(probes, chart.jacobian(labels))
        )
        tangent = stretch[:, chart.along]
        along = tangent * (tangent * at.field).sum(axis=0) / (tangent**2).sum(axis=0)
        return np.asarray(along + (series - along) * np.minimum(at.resistance / _ISOTROPIC, 1))

    def wavevectors(self, probes: Quadrature) -> Array:
        counts = np.array(self._on.tested[1].shape) + 1
        return np.diag(radians_per_function(self._on.chart.axes) * counts)[None]

    def test_on(self, on: AlignedDiscretisation) -> None:
        """Take the indicators afresh on a discretisation that differs only in what it tests."""
        vars(on)["grid"], self._on = self._on.grid, on
        for name in ("indicators", "_tested_form"):
            vars(self).pop(name, None)

    def release(self) -> None:
        vars(self).pop("_solver", None)

    @cached_property
    def _tested_form(self) -> WeakForm:
        return WeakForm(self.temperature.formulation, *self._on.tested)

    def face_heats(self, temperature: Temperature, made: Array) -> dict[str, float]:
        """Galerkin's method conserves a wall's own inflow, which the flux at its points misses."""
        return {
            str(wall.face): float(wall_load(temperature, wall) @ wall.physical_measure)
            for wall in self.quadratures[1:]
        }

    @property
    def coefficients(self) -> Array:
        return np.asarray(self._x.ravel())

    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        return [each.ravel() for each in self._coefficients(stacked(loads))] if loads else []

    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        return np.hstack(
            [each.reshape(len(loads), -1) for each in self._solved(stacked(loads))[1:]]
        )

    def sampled(self, vectors: Array, loads: Sequence[Load], with_flux: bool) -> Load:
        on, axes, size = self._on, self._on.chart.axes, self._x.size
        phi = vectors[:, :size].reshape(-1, *self._x.shape)
        found = {face: on_product(phi, axes, nodes) for face, nodes in on.grid.nodes.items()}
        if with_flux:
            flux = vectors[:, size:].reshape(len(vectors), -1, *on.counts)
            flux = on_product(flux, axes, on.grid.nodes[None])
            found[FLUX] = cartesian_flux(flux, on.grid.stretch, self._form.at)
        return found

    def solve_adjoint(self, gradient: Array) -> Load:
        form, basis, backend = self._form, self._on.functions, self._on.backend
        felt, x = gradient.reshape(basis.shape).copy(), np.zeros(basis.shape)
        x[basis.free] = backend.to_numpy(
            self._solver(backend.asarray(felt[basis.free][None]), True)
        )[0]
        felt[~basis.free] -= x[basis.free] @ self._lift
        return form.loaded_transpose(x) | basis.fixed_transpose(felt, self._on.counts)

    def _solved(self, load: Load) -> tuple[Array, Array, Array]:
        """For each row of the load: the coefficients, and the series of φ̂ and of its flux."""
        x, on = self._coefficients(load), self._on
        flux = self._form.flux(x, load).reshape(len(x), -1, *on.counts)
        return x, contracted(x, on.functions.series), interpolated(flux, on.chart.axes)

    def _coefficients(self, load: Load) -> Array:
        on = self._on
        x = on.functions.fixed(load, on.counts, len(load[None]), _LEVEL + 10 * on.chart.error)
        return self._solve(np.broadcast_to(self._form.loaded(load), x.shape), x)

    def _solve(self, right: Array, x: Array) -> Array:
        """`x` has the fixed coefficients, and gains the rest."""
        free, backend = self._on.functions.free, self._on.backend
        rows = right[:, free] - x[:, ~free] @ self._lift.T
        x[:, free] = backend.to_numpy(self._solver(backend.asarray(rows), False))
        return x
