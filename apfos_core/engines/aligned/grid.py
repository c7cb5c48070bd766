"""Quadrature points on a product of nodes in η, and the weak form there.

With K = R⁻¹, a drift w and a slope g, the flux is u = K (∇φ − w φ − g), and for every v

    ∫ u·∇v + reaction φ v = ∫ source v + ∮ (u·n) v

The flux is kept as W = (∂η/∂x) u/det(∂η/∂x). Only its component along the lines holds 1/ε.

A wall that lies along the lines holds its value weakly: the jump from φ to that value is lifted
into the gradient (Bassi and Rebay, 1997). The flux along B has a layer of width √ε there, which a
value that was held strongly would spread over the whole basis.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np

from apfos_core.arrays import Array, determinants, inverses
from apfos_core.engines.aligned.basis import AlignedBasis
from apfos_core.engines.aligned.chart import FieldChart
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.polynomials import axis_rule
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.geometries.tensors import contracted, to_series
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import HeatEquation
from apfos_core.residuals.functional import SLOPE, Load
from apfos_core.residuals.primal_form import LEAST_EPSILON
from apfos_core.residuals.scheme import Formulation

# ε = 0 is taken as this, at which a φ that goes as ε is negligible.
_NEARLY_ZERO = 1e-40
#: What acts on v and on φ in a term: nothing, or the derivative along an axis.
Orders = tuple[int | None, int | None]


class ChartGrid:
    """`quadratures` has the inside and then each face, and `nodes` the factors of each."""

    def __init__(self, geometry: Geometry, chart: FieldChart, counts: tuple[int, ...]) -> None:
        self.chart, self.counts = chart, counts
        self.nodes: dict[str | None, list[Array]] = {}
        self.quadratures: list[Quadrature] = []
        rules = [axis_rule(*pair) for pair in zip(chart.axes, counts, strict=True)]
        for face in (None, *geometry.faces):
            own, kept = list(rules), list(range(len(counts)))
            if face:
                axis, side = geometry.faces[face]
                own[kept.pop(axis)] = np.array([float(side)]), np.ones(1)
            nodes = self.nodes[face] = [each for each, _ in own]
            reference, jacobian = chart.on_product(nodes)
            if face:
                reference[:, axis] = side
            else:
                self._jacobian = jacobian
            weights = reduce(np.multiply.outer, [each for _, each in own]).ravel()
            weights = weights * determinants(jacobian[kept][:, kept])
            found = Quadrature(geometry, reference, weights, face)
            found.remembered(f"nodes {id(chart)}", chart, nodes.copy)
            self.quadratures.append(found)

    @cached_property
    def stretch(self) -> Array:
        """∂x/∂η inside; shape (d, d, N)."""
        return stretch_of(self.quadratures[0], self._jacobian)

    @cached_property
    def gradients(self) -> Array:
        """∂η/∂x."""
        return inverses(self.stretch)

    @cached_property
    def volume(self) -> Array:
        return np.asarray(np.abs(determinants(self.stretch)))


class WeakForm:
    """A formulation's coefficients on a grid, against a basis. Arrays may have leading axes."""

    def __init__(self, formulation: Formulation, grid: ChartGrid, basis: AlignedBasis) -> None:
        self.grid, self.basis = grid, basis
        self.at, *walls = map(formulation.at, grid.quadratures)
        self.walls = {str(each.quadrature.face): each for each in walls}
        at, along, length = self.at, basis.along, formulation.scales.length
        self._gradients, volume = grid.gradients * length, grid.volume / length**at.dimension
        #: The weight of W·∂v/∂η.
        self.weights = at.measure / volume
        least = least_resistance(formulation.equation)
        self._across = at.conductivity * volume
        self._along = self._across / np.maximum(at.resistance, least)
        tangent = grid.stretch[:, along] / length
        self._pace = np.sign((tangent * at.direction).sum(axis=0)) / np.sqrt(
            (tangent**2).sum(axis=0)
        )
        metric = np.einsum("ikn,jkn->ijn", self._gradients, self._gradients)
        metric[along, along] -= self._pace**2
        #: From ∂φ/∂η to W.
        self.conductance = self._across * metric
        self.conductance[along, along] += self._along * self._pace**2
        self._unit_conductances = volume * np.einsum("iin->in", metric), volume * self._pace**2
        self._drift = None if at.drift is None else self.conducted(at.drift[0])
        self._tables = {face: basis.tables(nodes) for face, nodes in grid.nodes.items()}
        self._slopes = basis.tables(grid.nodes[None], 1)
        #: For each wall along the lines that holds a value: its axis, and the slope of a unit jump.
        self.lifts: dict[str, tuple[int, Array]] = {}
        for face in set(basis.held) - set(basis.ends):
            axis, side = basis.geometry.faces[face]
            lift = _lift(grid.counts[axis], side)
            self._slopes[axis] = self._slopes[axis] - lift[:, None] * self._tables[face][axis]
            self.lifts[face] = axis, lift.reshape(-1, *[1] * (at.dimension - 1 - axis))

    @property
    def is_symmetric(self) -> bool:
        return self._drift is None

    @cached_property
    def data(self) -> Load:
        """The problem's own, as a load."""
        load: Load = {None: self.at.source}
        if self.at.drift is not None:
            load[SLOPE] = -self.at.drift[1]
        for face, at in self.walls.items():
            assert at.wall
            given = at.wall.inflow if at.wall.value is None else at.wall.value
            load[face] = given * np.ones(len(at.points))
        return load

    def weakest(self) -> tuple[float, Array]:
        """The reaction, and the conductance's diagonal, with each coefficient's harmonic mean."""
        at, shares = self.at, self.at.measure / self.at.measure.sum()
        across, along = self._unit_conductances
        diagonal = across / (shares @ (1 / at.conductivity))
        diagonal[self.basis.along] += along / (
            shares @ (self._across / self._along / at.conductivity)
        )
        return (1 / (shares @ (1 / at.reaction)) if np.min(at.reaction) > 0 else 0.0), diagonal

    def conducted(self, gradient: Array) -> Array:
        """W for a gradient (…, d, N) in x."""
        along = (self.at.direction * gradient).sum(axis=-2)
        across = gradient - self.at.direction * along[..., None, :]
        flux = self._across * np.einsum("ikn,...kn->...in", self._gradients, across)
        flux[..., self.basis.along, :] += self._along * self._pace * along
        return np.asarray(flux)

    def values(self, x: Array, face: str | None = None, axis: int | None = None) -> Array:
        """φ̂ from its coefficients, or inside its derivative along an axis."""
        found = contracted(x, [each.T for each in self._factors(axis, face)])
        return found.reshape(*x.shape[: -len(self.basis.shape)], -1)

    def slopes(self, x: Array, load: Load | None = None) -> Array:
        """∂φ̂/∂η, with the jumps to the load's values lifted in."""
        slopes = np.stack([self.values(x, None, k) for k in range(len(self.basis.shape))], axis=-2)
        for axis, lifted in self._lifted(load or {}):
            slopes[..., axis, :] += lifted
        return slopes

    def flux(self, x: Array, load: Load) -> Array:
        flux = np.einsum("ijn,...jn->...in", self.conductance, self.slopes(x, load))
        if self._drift is not None:
            flux -= self._drift * self.values(x)[..., None, :]
        return np.asarray(flux - self.conducted(load[SLOPE]) if SLOPE in load else flux)

    def loaded(self, load: Load) -> Array:
        """The right-hand side for each function."""
        total = self._tested(load.get(None, 0.0) * self.at.measure)
        for face, at in self.walls.items():
            if face in load and face not in self.basis.held:
                total = total + self._tested(load[face] * at.measure, face)
        driven = [-self.conductance[:, k] * each[..., None, :] for k, each in self._lifted(load)]
        driven += [self.conducted(load[SLOPE])] if SLOPE in load else []
        return total + self._spent(reduce(np.add, driven)) if driven else total

    def loaded_transpose(self, x: Array) -> Load:
        slopes, counts = self.slopes(x) * self.weights, self.grid.counts
        load: Load = {face: self.values(x, face) * at.measure for face, at in self.walls.items()}
        for face, (axis, lift) in self.lifts.items():
            flux = (self.conductance[:, axis] * slopes).sum(axis=0).reshape(counts)
            load[face] = -(flux * lift).sum(axis=axis).ravel()
        direction, across = self.at.direction, np.einsum("ikn,in->kn", self._gradients, slopes)
        across = self._across * (across - direction * (direction * across).sum(axis=0))
        load[SLOPE] = across + self._along * self._pace * slopes[self.basis.along] * direction
        return load | {None: self.values(x) * self.at.measure}

    def applied(self, x: Array) -> Array:
        """The left-hand side for each function."""
        total = self._spent(self.flux(x, {}))
        for face, rate in self._rates.items():
            total += self._tested(rate * self.values(x, face), face)
        return total

    def matrix(self) -> Array:
        """Summed one axis at a time. Terms that agree on the axes still to come are added first."""
        shape, axes = self.basis.shape, range(len(self.basis.shape))
        terms: dict[Orders, Array] = {
            (i, j): self.conductance[i, j] * self.weights for i, j in product(axes, axes)
        }
        if self._drift is not None:
            terms |= {(i, None): -self._drift[i] * self.weights for i in axes}
        if None in self._rates:
            terms[None, None] = self._rates[None]
        total = self._paired(terms, None)
        for face, rate in self._rates.items():
            if face:
                total += self._paired({(None, None): rate}, face)
        places, pairs = 2 * np.argsort(self._turns), np.repeat(np.take(shape, self._turns), 2)
        return total.reshape(pairs).transpose(*places, *places + 1).reshape(np.prod(shape), -1)

    @cached_property
    def _turns(self) -> list[int]:
        """The order in which the axes are summed. Short ones go first, which keeps arrays small."""
        return sorted(range(len(self.basis.shape)), key=self.basis.shape.__getitem__)

    def diagonal(self, on_values: Array | float, on_slopes: Sequence[Array] | Array = ()) -> Array:
        """For each function v, Σ on_values v² + Σ on_slopes_j (∂v/∂η_j)² over the points inside."""
        parts = [(None, on_values * np.ones(len(self.weights))), *enumerate(on_slopes)]
        return np.asarray(
            sum(
                contracted(each.reshape(self.grid.counts), [t**2 for t in self._factors(axis)])
                for axis, each in parts
            )
        )

    @cached_property
    def _rates(self) -> dict[str | None, Array]:
        """The reaction inside and the transfer on each face that has one, times their measures."""
        rates: dict[str | None, Array] = {None: self.at.reaction * self.at.measure}
        rates |= {face: at.wall.transfer * at.measure for face, at in self.walls.items() if at.wall}
        return {face: each for face, each in rates.items() if each.any()}

    def _lifted(self, load: Load) -> Iterator[tuple[int, Array]]:
        for face, (axis, lift) in self.lifts.items():
            if face in load and load[face].any():
                lead = load[face].shape[:-1]
                slope = load[face].reshape(*lead, *map(len, self.grid.nodes[face])) * lift
                yield axis, slope.reshape(*lead, -1)

    def _factors(self, axis: int | None, face: str | None = None) -> list[Array]:
        return [self._slopes[k] if k == axis else each for k, each in enumerate(self._tables[face])]

    def _tested(self, values: Array, face: str | None = None, axis: int | None = None) -> Array:
        tables = self._factors(axis, face)
        return contracted(values.reshape(*values.shape[:-1], *map(len, tables)), tables)

    def _spent(self, flux: Array) -> Array:
        parts = np.moveaxis(flux * self.weights, -2, 0)
        return np.asarray(sum(self._tested(each, None, k) for k, each in enumerate(parts)))

    def _paired(self, terms: dict[Orders, Array], face: str | None) -> Array:
        """The terms between every two functions, with the axes in the order of `_turns`."""
        nodes = list(map(len, self._tables[face]))
        terms = {key: each.reshape(nodes).transpose(self._turns) for key, each in terms.items()}
        for axis in self._turns:
            table = self._tables[face][axis]
            summed: dict[Orders, Array] = {}
            for orders, partial in terms.items():
                test, trial = (self._slopes[axis] if each == axis else table for each in orders)
                first, second = (None if each == axis else each for each in orders)
                own = _over_nodes(partial.reshape(len(table), -1), test, trial)
                if (first, second) in summed:
                    own += summed[first, second]
                summed[first, second] = own
            terms = summed
        return terms[None, None]


def _over_nodes(weights: Array, test: Array, trial: Array) -> Array:
    """Σ weights × test × trial over one axis's q nodes, from (q, r) and two (q, n) to (r, n²)."""
    (count, size), rest = test.shape, weights.shape[1]
    if rest < size:  # A table of all the pairs would be the larger array.
        weighted = (weights.T[:, None] * test.T).reshape(-1, count)
        return np.asarray(weighted @ trial).reshape(rest, -1)
    return np.asarray(weights.T @ (test[:, :, None] * trial[:, None]).reshape(count, -1))


def least_resistance(equation: HeatEquation) -> float:
    """A slope along B is known only to the round-off in that across it, which 1/ε magnifies."""
    has_slopes = any(each.variables or each.parameters for each in equation.conductivities)
    return LEAST_EPSILON if has_slopes else _NEARLY_ZERO


def _lift(count: int, side: int) -> Array:
    """At the nodes, the polynomial whose integral against any other is ± that one's end value."""
    at_end = to_series(Axis.BOUNDED, count) @ (2.0 * side - 1) ** np.arange(count)
    return np.asarray((2 * side - 1) * at_end / axis_rule(Axis.BOUNDED, count)[1])


def stretch_of(quadrature: Quadrature, jacobian: Array) -> Array:
    """∂x/∂η from ∂ξ/∂η."""
    return np.asarray(
        (inverses(quadrature.chart_derivatives[0])[:, :, None] * jacobian).sum(axis=1)
    )


def cartesian_flux(flux: Array, stretch: Array, at: Coefficients) -> Array:
    """û (…, d, N) from W."""
    volume = np.abs(determinants(stretch)) / at.scales.length ** (at.dimension - 1)
    return np.asarray(np.einsum("ijn,...jn->...in", stretch, flux) / volume)
