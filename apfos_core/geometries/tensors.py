"""Series of orthogonal functions over the unit cube, each a product of one for each axis."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.polynomials import Space, axis_functions, axis_rule

# The points of a picture or an export lie on few planes, and in 3D each plane is summed only once.
_POINTS_PER_PLANE = 16


def plain_axes(geometry: Geometry) -> tuple[Axis, ...]:
    """A radius is an interval like any other."""
    return tuple(Axis.BOUNDED if each is Axis.RADIAL else each for each in geometry.axes)


def node_counts(axes: Sequence[Axis], least: Sequence[float] | Array) -> tuple[int, ...]:
    """An angle has an odd number, as many as a constant and some whole waves."""
    pairs = zip(axes, least, strict=True)
    return tuple(int(count) | (axis is Axis.PERIODIC) for axis, count in pairs)


def contracted(values: Array, tables: Sequence[Array]) -> Array:
    """From (…, q₁, …, q_d) to (…, n₁, …, n_d), with a table (q, n) for each of the last axes."""
    lead = values.shape[: values.ndim - len(tables)]
    for table in tables:
        values = values.reshape(*lead, len(table), -1).swapaxes(-1, -2) @ table
    return values.reshape(*lead, *(table.shape[1] for table in tables))


def interpolated(values: Array, axes: Sequence[Axis]) -> Array:
    """The series that take these values (…, q₁, …, q_d) at the nodes of each axis's rule."""
    counts = values.shape[-len(axes) :]
    return contracted(values, list(map(to_series, axes, counts)))


@cache
def to_series(axis: Axis, count: int) -> Array:
    """From a row of values at so many nodes to a row of coefficients."""
    nodes, weights = axis_rule(axis, count)
    table = axis_functions(axis, count - 1, nodes, 0)
    return np.asarray(table * weights[:, None] / (weights @ table**2))


def on_product(
    series: Array, axes: tuple[Axis, ...], nodes: Sequence[Array], derivative: Derivative = ()
) -> Array:
    """Several series (…, n₁, …, n_d) on the product of the `nodes`; shape (…, N)."""
    tables = _space(series, axes).tables(nodes, derivative)
    values = contracted(series, [each.T for each in tables])
    return values.reshape(*series.shape[: -len(axes)], -1)


def at_points(
    series: Array, axes: tuple[Axis, ...], points: Array, derivative: Derivative = ()
) -> Array:
    """Several series (k, n₁, …, n_d) at points (N, d); shape (k, N)."""
    space = _space(series, axes)
    if len(axes) == 3:
        axis = int(np.argmin([len(np.unique(each)) for each in points.T]))
        levels, planes = np.unique(points[:, axis], return_inverse=True)
        if _POINTS_PER_PLANE * len(levels) <= len(points):
            order, found = planes.argsort(kind="stable"), np.empty((len(series), len(points)))
            nodes = [levels if k == axis else each for k, each in enumerate(points[order].T)]
            tables, ends = space.tables(nodes, derivative), np.bincount(planes).cumsum()
            on_planes = np.tensordot(tables.pop(axis), series, (1, 1 + axis))
            for own, start, end in zip(on_planes, [0, *ends], ends, strict=False):
                found[:, order[start:end]] = _summed(own, [each[start:end] for each in tables])
            return found
    return _summed(series, space.tables(list(points.T), derivative))


def differentiated(series: Array, axes: tuple[Axis, ...], axis: int) -> Array:
    """The series of their derivatives along that axis."""
    kind, count = axes[axis], series.shape[1 + axis]
    slopes = axis_functions(kind, count - 1, axis_rule(kind, count)[0], 1).T @ to_series(
        kind, count
    )
    return np.moveaxis(np.tensordot(series, slopes, (1 + axis, 0)), -1, 1 + axis)


def _summed(series: Array, tables: list[Array]) -> Array:
    """The longest axis goes first, in one product of matrices."""
    longest = int(np.argmax(series.shape[1:]))
    partial = np.tensordot(series, tables[longest], axes=(1 + longest, 1))
    for table in reversed(tables[:longest] + tables[longest + 1 :]):
        partial = np.einsum("...in,ni->...n", partial, table)
    return partial


def _space(series: Array, axes: tuple[Axis, ...]) -> Space:
    return Space(axes, tuple(count - 1 for count in series.shape[-len(axes) :]))
