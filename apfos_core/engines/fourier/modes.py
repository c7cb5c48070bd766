"""Waves in two angles, and polynomials along the radius.

A mode is a row (m, n, is_sine), for the cosine or the sine of 2π (m θ + n ζ) with both angles in
turns. Only those with m > 0, or with m = 0 and n ≥ 0, are needed.
"""

import math
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from apfos_core.arrays import Array, Indices
from apfos_core.geometries.base import Axis
from apfos_core.geometries.polynomials import axis_rule
from apfos_core.support.deferred import fft

Spectrum: TypeAlias = NDArray[np.complex128]
#: Of the polynomials on an element. A lower one locks sooner, and a higher one costs its cube.
DEGREE = 6
#: An error shows in these further ones: one odd and one even.
TESTED = DEGREE + 2
#: Gauss's rule on an element, in shares of it. Its points determine a polynomial of that degree.
NODES, WEIGHTS = axis_rule(Axis.BOUNDED, TESTED + 1)
#: From the values at the nodes to Legendre's coefficients.
TO_LEGENDRE: Array = (2 * np.arange(TESTED + 1)[:, None] + 1) * (
    legendre.legvander(2 * NODES - 1, TESTED).T * WEIGHTS
)
MEAN: Indices = np.zeros((1, 3), dtype=np.intp)
_OFFSET = 2**20  # Beyond any mode number, so that a key is positive.
_CANCELLED = 1e-13  # A sum that is this share of its terms is round-off.


def keys(modes: Indices) -> Indices:
    """One number for each mode, which sorts as its row does."""
    return np.asarray((modes[:, 0] * 2 * _OFFSET + modes[:, 1] + _OFFSET) * 2 + modes[:, 2])


def union(*lists: Indices) -> Indices:
    """Sorted, with each once."""
    modes = np.concatenate(lists)
    return modes[np.unique(keys(modes), return_index=True)[1]]


def places(modes: Indices, among: Indices) -> Indices:
    return np.searchsorted(keys(among), keys(modes))


def cosines(modes: Indices) -> Indices:
    """The cosine with the same numbers as each mode, which stands for its harmonic."""
    return np.asarray(modes * np.array([1, 1, 0]))


def folded(modes: Indices) -> Indices:
    """With each (m, n) in the upper half plane, and without the sine of nothing."""
    m, n, is_sine = modes.T
    sign = np.where((m < 0) | ((m == 0) & (n < 0)), -1, 1)
    is_kept = (m != 0) | (n != 0) | (is_sine == 0)
    return np.asarray(np.stack([sign * m, sign * n, is_sine], axis=1)[is_kept])


@lru_cache(maxsize=64)
def on_grid(shape: tuple[int, int]) -> Indices:
    """All that a grid of this shape can hold."""
    most_m, most_n = ((count - 1) // 2 for count in shape)
    numbers = np.indices((most_m + 1, 2 * most_n + 1, 2)).reshape(3, -1).T - [0, most_n, 0]
    return union(folded(numbers.astype(np.intp)))


def cells(modes: Indices, shape: tuple[int, ...]) -> Indices:
    """Where each falls in the flattened spectrum of a grid of this shape."""
    return np.asarray(modes[..., 0] % shape[0] * shape[1] + modes[..., 1] % shape[1])


def phases(modes: Indices) -> Spectrum:
    """A mode is the real part of this times e^(2πi (m θ + n ζ))."""
    return np.asarray(np.where(modes[:, 2], -1j, 1))


def spectrum(values: Array) -> Spectrum:
    """The mean of the values times e^(−2πi (m θ + n ζ)), over their last two axes."""
    return np.asarray(fft.fft2(values, norm="forward"))


def projected(transform: Spectrum, modes: Indices, rates: Array | None = None) -> Array:
    """From that, their mean times each mode, or times its derivative as in `synthesised`."""
    factors = phases(modes) * (1 if rates is None else 2j * np.pi * rates)
    own = transform.reshape(*transform.shape[:-2], -1)[..., cells(modes, transform.shape[-2:])]
    return np.asarray((own.conj() * factors).real)


def synthesised(
    amplitudes: Array, modes: Indices, shape: tuple[int, ...], rates: Array | None = None
) -> Array:
    """The sum of the modes on an even grid, from (…, K) to (…, *shape).

    With `rates`, it is the derivative along a path on which each phase grows by so many turns.
    """
    terms = amplitudes * (phases(modes) * (1 if rates is None else 2j * np.pi * rates))
    count, rows = shape[0] * shape[1], math.prod(terms.shape[:-1])
    transform = np.zeros(rows * count, dtype=complex)
    np.add.at(
        transform, (count * np.arange(rows)[:, None] + cells(modes, shape)).ravel(), terms.ravel()
    )
    return np.asarray(fft.ifft2(transform.reshape(*terms.shape[:-1], *shape), norm="forward").real)


def rates_along(modes: Indices, direction: Array) -> Array:
    """m θ′ + n ζ′ for each of the directions (2, N) in the angles; shape (N, K).

    It is exactly zero for a mode that is constant along that direction to within round-off.
    """
    rates, sizes = direction.T @ modes[:, :2].T, np.abs(direction.T) @ np.abs(modes[:, :2].T)
    return np.where(np.abs(rates) > _CANCELLED * sizes, rates, 0.0)


def waves(modes: Indices, angles: Array) -> Spectrum:
    """Each mode at the angles (N, 2), as the real part of this; shape (N, K)."""
    tables: list[Any] = []
    for numbers, angle in zip(modes.T[:2], angles.T, strict=True):
        distinct, which = np.unique(numbers, return_inverse=True)
        tables.append(np.exp(2j * np.pi * np.outer(angle, distinct))[:, which])
    return np.asarray(tables[0] * tables[1] * phases(modes))


def radial_functions(shares: Array, order: int = 0, degree: int = DEGREE) -> Array:
    """The two hats and then the bubbles, at shares of an element; shape (N, degree + 1)."""
    if len(shares) <= len(NODES):
        return _few_radial_functions(tuple(shares.tolist()), order, degree)
    return _radial_functions(shares, order, degree)


# The nodes of the same few shells are asked for again in every round of a transient.
@lru_cache(maxsize=1024)
def _few_radial_functions(shares: tuple[float, ...], order: int, degree: int) -> Array:
    return _radial_functions(np.array(shares), order, degree)


def _radial_functions(shares: Array, order: int, degree: int) -> Array:
    vander = legendre.legvander(2 * shares - 1, degree - order)
    return np.asarray(vander @ _radial_series(order, degree))


def interpolation(shares: Array) -> Array:
    """The matrix that takes values at the `NODES` to their polynomial at these shares."""
    return np.asarray(legendre.legvander(2 * shares - 1, TESTED) @ TO_LEGENDRE)


@cache
def _radial_series(order: int, degree: int) -> Array:
    series = np.zeros((degree + 1, degree + 1))
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    series[:, 2:] = legendre.legint(np.eye(degree)[:, 1:], lbnd=-1)
    return np.asarray(legendre.legder(series, order, scl=2))


def mean_squares(modes: Indices) -> Array:
    return np.where(modes[:, :2].any(axis=1), 0.5, 1.0)
