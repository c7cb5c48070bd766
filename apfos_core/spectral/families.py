"""Basis functions and quadrature rules along one reference coordinate ξ in [0, 1]."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_legendre

from apfos_core.arrays import Array, Indices
from apfos_core.geometries.base import Axis

_MOST_REMEMBERED = 256


def levels(axis: Axis, degree: int) -> Indices:
    """The degree that each function counts for. A wave costs two: its sine and its cosine."""
    if axis is Axis.PERIODIC:
        return 2 * ((np.arange(degree // 2 * 2 + 1) + 1) // 2)
    return np.arange(degree + 1)


def table(axis: Axis, degree: int, at: Array, order: int) -> Array:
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
        frequency = np.pi * levels(axis, degree)
        is_sine = np.arange(len(frequency)) % 2
        return np.asarray(
            frequency**order * np.cos(at[:, None] * frequency + (order - is_sine) * np.pi / 2)
        )
    return np.asarray(legendre.legvander(2 * at - 1, degree) @ _series(axis, degree, order))


@lru_cache(maxsize=64)
def quadrature(axis: Axis, count: int) -> tuple[Array, Array]:
    """Nodes and weights."""
    if axis is Axis.PERIODIC:
        return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
    nodes, weights = roots_legendre(count)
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
