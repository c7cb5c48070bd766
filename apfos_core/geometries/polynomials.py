"""Products of polynomials and waves in the reference coordinates ξ, each in [0, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Derivative, Indices, Mask
from apfos_core.geometries.base import Axis

_MOST_REMEMBERED = 256  # More points are scattered ones, and never come again.


def degrees_of(axis: Axis, degree: int) -> Indices:
    """The degree that each function counts for. A wave costs two: its sine and its cosine."""
    if axis is Axis.PERIODIC:
        return 2 * ((np.arange(degree // 2 * 2 + 1) + 1) // 2)
    return np.arange(degree + 1)


def radians_per_function(axes: Sequence[Axis]) -> Array:
    """The wavenumber, for a unit of ξ, that each further function on each axis adds to a series.

    Two functions make one wave round an angle. Polynomials are coarsest in the middle.
    """
    return np.array([np.pi if each is Axis.PERIODIC else 2.0 for each in axes])


def axis_functions(axis: Axis, degree: int, at: Array, order: int) -> Array:
    """The derivative of that `order` of each function at each point; shape (points, functions)."""
    if len(at) > _MOST_REMEMBERED:
        return _table(axis, degree, at, order)
    return _remembered_table(axis, degree, np.asarray(at, dtype=np.float64).tobytes(), order)


@lru_cache(maxsize=128)
def _remembered_table(axis: Axis, degree: int, at: bytes, order: int) -> Array:
    """A grid's nodes are asked for again and again."""
    return _table(axis, degree, np.frombuffer(at), order)


def _table(axis: Axis, degree: int, at: Array, order: int) -> Array:
    if axis is Axis.PERIODIC:
        frequency = np.pi * degrees_of(axis, degree)
        is_sine = np.arange(len(frequency)) % 2
        return np.asarray(
            frequency**order * np.cos(at[:, None] * frequency + (order - is_sine) * np.pi / 2)
        )
    if axis is Axis.BOUNDED and not order:
        return _legendre(2 * at - 1, degree)
    return np.asarray(_legendre(2 * at - 1, degree) @ _series(axis, degree, order))


def _legendre(x: Array, degree: int) -> Array:
    """As `legvander`, but in place, which takes half its time."""
    table = np.empty((degree + 1, len(x)))
    table[0], table[1:2] = 1, x
    for n, (before, last, row) in enumerate(zip(table, table[1:], table[2:], strict=False), 2):
        product = x * last
        np.subtract(product, before, out=row)
        row *= 1 - 1 / n
        row += product
    return table.T


@lru_cache(maxsize=64)
def axis_rule(axis: Axis, count: int) -> tuple[Array, Array]:
    """Nodes and weights."""
    if axis is Axis.PERIODIC:
        return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=64)
def _series(axis: Axis, degree: int, order: int) -> Array:
    """Each function's Legendre series, as a column.

    A bounded axis has the Legendre polynomials themselves. A radial axis has 1, ξ, and then
    Legendre polynomials integrated twice from the pole, which vanish there to second order.
    """
    series = np.zeros((degree + 1, degree + 1))
    if order:
        series[:-1] = legendre.legder(_series(axis, degree, order - 1), scl=2)
    elif axis is Axis.RADIAL:
        series[:2, :2] = [[1, 0.5], [0, 0.5]]
        series[:, 2:] = legendre.legint(np.eye(degree - 1), m=2, lbnd=-1)
    else:
        np.fill_diagonal(series, 1)
    return series


@dataclass(frozen=True)
class Space:
    """Products of one function for each axis, whose degrees lie inside an ellipsoid."""

    axes: tuple[Axis, ...]
    degrees: tuple[int, ...]

    @cached_property
    def mask(self) -> Mask:
        """Which products belong to the space."""
        squares = [
            (degrees_of(axis, degree) / (degree + 0.5)) ** 2
            for axis, degree in zip(self.axes, self.degrees, strict=True)
        ]
        mask = np.asarray(reduce(np.add.outer, squares) <= 1)
        if self.axes[0] is Axis.RADIAL:
            # A smooth function is a + ρ (b cos θ + c sin θ) + O(ρ²) at the pole.
            mask[0, 1:] = mask[1, 0] = mask[1, 3:] = False
        return mask

    @property
    def widest_first(self) -> list[int]:
        return sorted(range(len(self.axes)), key=lambda axis: -self.degrees[axis])

    @cached_property
    def members(self) -> Indices:
        """The products in the order of the unknowns, the widest axis slowest; shape (size, d)."""
        members = np.argwhere(self.mask)
        return members[np.argsort(members[:, self.widest_first[0]], kind="stable")]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    @property
    def size(self) -> int:
        return int(self.mask.sum())

    def series_of(self, coefficients: Array) -> Array:
        """From one number for each member, shape (…, size), to shape (…, *shape)."""
        series = np.zeros((*coefficients.shape[:-1], *self.shape))
        series[..., *self.members.T] = coefficients
        return series

    def tables(self, nodes: Sequence[Array], derivative: Derivative) -> list[Array]:
        """For each axis, its factor of the derivative at its nodes; shape (nodes, functions)."""
        return [
            axis_functions(axis, degree, nodes[k], derivative.count(k))
            for k, (axis, degree) in enumerate(zip(self.axes, self.degrees, strict=True))
        ]

    def on_grid(self, series: Array, nodes: Sequence[Array], derivative: Derivative) -> Array:
        """A derivative of one series on the product of `nodes`, flattened."""
        for table in self.tables(nodes, derivative):
            series = np.tensordot(series, table, axes=(0, 1))
        return series.reshape(-1)

    def at_points(self, series: Array, reference: Array, derivative: Derivative) -> Array:
        """A derivative of one series at scattered points (N, d)."""
        first, *others = self.tables(list(reference.T), derivative)
        partial = np.tensordot(first, series, axes=1)
        for table in others:
            partial = np.einsum("ni,ni...->n...", table, partial)
        return partial

    def products(self, members: Indices, reference: Array) -> Array:
        """Each of `members` (count, d) at scattered points (N, d); shape (N, count)."""
        tables = self.tables(list(reference.T), ())
        factors = (table.take(each, 1) for table, each in zip(tables, members.T, strict=True))
        return np.asarray(reduce(np.multiply, factors))
