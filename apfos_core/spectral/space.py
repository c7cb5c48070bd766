"""The functions that the spectral model can represent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from apfos_core.arrays import Array, Derivative, Indices, Mask
from apfos_core.geometries.base import Axis
from apfos_core.spectral import families


@dataclass(frozen=True)
class Space:
    """Products of one function for each axis, whose degrees lie inside an ellipsoid."""

    axes: tuple[Axis, ...]
    degrees: tuple[int, ...]

    @cached_property
    def mask(self) -> Mask:
        """Which products belong to the space."""
        squares = [
            (families.levels(axis, degree) / (degree + 0.5)) ** 2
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
            families.table(axis, degree, nodes[k], derivative.count(k))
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
