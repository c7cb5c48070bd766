"""The functions of η. Along a line they are a constant and others, so 1/ε never meets the first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Mask
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.polynomials import axis_functions
from apfos_core.geometries.tensors import contracted, plain_axes, to_series
from apfos_core.residuals.functional import Load


@dataclass(frozen=True)
class AlignedBasis:
    """`shape` has the number of functions on each axis, and φ is given on the `held` faces.

    An angle has waves. An interval has two linear functions, and then integrals of Legendre's
    polynomials, which vanish at both ends. So a held end of the lines fixes one layer of
    coefficients.
    """

    geometry: Geometry
    along: int
    shape: tuple[int, ...]
    held: tuple[str, ...]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return plain_axes(self.geometry)

    @cached_property
    def series(self) -> list[Array]:
        """For each axis, a row with each function's coefficients in the orthogonal ones."""
        ends = [self.geometry.faces[each].side for each in self.ends]
        # Along a line, the linear function vanishes on the first end that is held.
        ramp = (0.5, -0.5) if ends == [1] else (0.5, 0.5)
        return [
            np.eye(count)
            if axis is Axis.PERIODIC
            else _hierarchy(count, ((1, 0), ramp) if k == self.along else ((0.5, -0.5), (0.5, 0.5)))
            for k, (axis, count) in enumerate(zip(self.axes, self.shape, strict=True))
        ]

    def tables(self, nodes: Sequence[Array], order: int = 0) -> list[Array]:
        """For each axis, its functions or their slopes; shape (nodes, functions)."""
        return [
            axis_functions(axis, len(series) - 1, at, order) @ series.T
            for axis, series, at in zip(self.axes, self.series, nodes, strict=True)
        ]

    @cached_property
    def ends(self) -> list[str]:
        """The held faces on which the lines end, in the order of their layers."""
        faces = self.geometry.faces
        return sorted((k for k in self.held if faces[k].axis == self.along), key=faces.__getitem__)

    @cached_property
    def free(self) -> Mask:
        """The coefficients that are unknown."""
        free = np.ones(self.shape, dtype=bool)
        free.swapaxes(0, self.along)[: len(self.ends)] = False
        if Axis.RADIAL in self.geometry.axes:  # On the pole, nothing may depend on the angle.
            free[0, 1:] = False
        return free

    def fixed(self, values: Load, counts: Sequence[int], count: int, level: float) -> Array:
        """The coefficients for `count` rows of values on the held ends of a grid.

        Two ends that differ by less than `level` agree, or 1/ε would make a flux of round-off.
        """
        x, tables = np.zeros((count, *self.shape)), self._projections(counts)
        layers = np.moveaxis(x, 1 + self.along, 0)
        for layer, face in zip(layers, self.ends, strict=False):
            if face in values:
                layer[:] = contracted(values[face].reshape(-1, *map(len, tables)), tables)
        if len(self.ends) == 2:
            rise = layers[1] - layers[0]
            layers[1] = np.where(np.abs(rise) > level * np.abs(layers[0]).max(initial=1), rise, 0)
        return x

    def fixed_transpose(self, felt: Array, counts: Sequence[int]) -> Load:
        layers = np.moveaxis(felt, self.along, 0)
        parts = [layers[0] - layers[1] * (len(self.ends) - 1), layers[1]]
        tables = [each.T for each in self._projections(counts)]
        return {
            k: contracted(part, tables).ravel() for k, part in zip(self.ends, parts, strict=False)
        }

    def _projections(self, counts: Sequence[int]) -> list[Array]:
        """From values at the nodes to coefficients, along each axis of an end."""
        rows = enumerate(zip(self.axes, counts, self.series, strict=True))
        return [
            to_series(axis, count)[:, : len(series)] @ np.linalg.inv(series)
            for k, (axis, count, series) in rows
            if k != self.along and self.ends
        ]


@lru_cache(maxsize=64)
def _hierarchy(count: int, linear: tuple[tuple[float, float], ...]) -> Array:
    series = np.zeros((count, count))
    series[:2, :2] = linear
    series[2:] = legendre.legint(np.eye(count - 1)[:, 1:], lbnd=-1).T
    return series
