"""The integral over φ of a function with jumps or narrow peaks, as a table of polynomials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from apfos_core.arrays import Array, Indices, Mask

# On each piece the function is interpolated at this many of Chebyshev's points.
_NODES = chebyshev.chebpts1(8)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1))
# The polynomial is tested between those points, and close to both ends.
_TESTED = np.concatenate([[-1 + 1e-3], (_NODES[1:] + _NODES[:-1])[::3] / 2, [1 - 1e-3]])
_AT_TESTED = polynomial.polyvander(_TESTED, len(_NODES) - 1)
# No piece is halved below this share of the table, which ends the search at a singular point.
_NARROWEST = 1e-12
# This many pieces in all the rows together take about 100 MB.
_MOST_PIECES = 1_000_000
_MOST_IN_ROW = 4096  # A function that needs more is noise at this precision.


@dataclass(frozen=True, eq=False)
class Antiderivative:
    """F(φ) = ∫ f dφ, for one function f or for one at each of N points.

    `cuts` has shape (rows, M + 1), where rows is 1 or N. On each of the M pieces, F is a
    polynomial in a coordinate that runs from −1 to 1, and `series` holds its coefficients with
    shape (powers, rows, M). Beyond the cuts, f keeps its last value. Every method takes an array
    whose last axis is that of the points.
    """

    cuts: Array
    series: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], cuts: Array, precision: float, zero: float
    ) -> Self:
        """Halve the pieces between the `cuts` until f is followed to that relative `precision`.

        The function takes and gives arrays of shape (rows, K). The cuts must mark its jumps and
        its narrow peaks. F vanishes at the cut that is nearest to φ = `zero`.
        """
        narrowest = _NARROWEST * max(np.ptp(cuts), np.abs(cuts).max())
        most = min(_MOST_PIECES // len(cuts), _MOST_IN_ROW)
        starts, ends, size = cuts[:, :-1], cuts[:, 1:], None
        settled: list[tuple[Array, Array, Array]] = []
        order, share = np.arange(float(starts.shape[1])), 1.0
        while len(order):
            shares = (1 + np.append(_NODES, _TESTED)) / 2
            places = starts[..., None] + (ends - starts)[..., None] * shares
            values = function(places.reshape(len(cuts), -1)).reshape(places.shape)
            powers = values[..., : len(_NODES)] @ _TO_POWERS.T
            misfit = np.abs(powers @ _AT_TESTED.T - values[..., len(_NODES) :]).max(axis=2)
            own = np.abs(values).max(axis=2)
            # Far in the tail of a peak, a function needs no digits of its own.
            size = 1e-6 * np.abs(values).mean() if size is None else size
            is_rough = (misfit > precision * (own + size)) & (ends - starts > narrowest)
            count = sum(len(each[0]) for each in settled) + 2 * len(order)
            halved = is_rough.any(axis=0) & (count <= most)
            settled.append((order[~halved], starts[:, ~halved], powers[:, ~halved]))
            starts, ends, share = starts[:, halved], ends[:, halved], share / 2
            middles = (starts + ends) / 2
            starts, ends = np.hstack([starts, middles]), np.hstack([middles, ends])
            order = np.append(order[halved], order[halved] + share)
        rising = np.argsort(np.concatenate([each[0] for each in settled]))
        starts, powers = (np.hstack([each[k] for each in settled])[:, rising] for k in (1, 2))
        return cls._integrated(np.hstack([starts, cuts[:, -1:]]), powers, zero)

    @classmethod
    def _integrated(cls, cuts: Array, powers: Array, zero: float) -> Self:
        series = polynomial.polyint(np.moveaxis(powers, 2, 0), lbnd=-1) * np.diff(cuts) / 2
        rises, middle = series.sum(axis=0), int(np.abs(cuts[0, :-1] - zero).argmin())
        # Sums run outwards from the middle, so that a far piece cannot swamp the near ones.
        series[0, :, middle + 1 :] += np.cumsum(rises[:, middle:-1], axis=1)
        series[0, :, :middle] -= np.cumsum(rises[:, :middle][:, ::-1], axis=1)[:, ::-1]
        return cls(cuts, series)

    def __call__(self, phi: Array) -> Array:
        """F."""
        return self.with_slope(phi)[0]

    def with_slope(self, phi: Array) -> tuple[Array, Array]:
        """F and f."""
        pieces, place, half = self._located(phi)
        inside = place.clip(-1, 1)
        value, slope = _horner(self._flat[:, pieces], inside)
        return value + slope * (place - inside), slope / half

    def curvature(self, phi: Array) -> Array:
        """The slope of f, which leaves out its jumps."""
        pieces, place, half = self._located(phi)
        slope = _horner(
            np.asarray(polynomial.polyder(self._flat[:, pieces]), float), place.clip(-1, 1)
        )[1]
        return np.where(np.abs(place) <= 1, slope / half**2, 0.0)

    def inverse(self, values: Array, tilt: Array | float = 0.0) -> Array:
        """The φ at which F(φ) + `tilt` φ has these values. That sum must rise with φ."""
        tilt = np.broadcast_to(tilt, values.shape)
        pieces = self._search(
            lambda at: self._at_starts[at] + tilt * self._starts[at] <= values, values.shape
        )
        series, half = self._flat[:, pieces], self._halves[pieces]
        middle = self._starts[pieces] + half
        series[0] += tilt * middle - values
        series[1] += tilt * half
        first, last = (_horner(series, end)[0] for end in (-1.0, 1.0))
        place = (2 * first / np.where(first < last, first - last, -1) - 1).clip(-1, 1)
        for _ in range(30):
            gap, slope = _horner(series, place)
            wanted = place - gap / np.where(slope > 0, slope, np.inf)
            earlier, place = place, wanted.clip(-1, 1)
            # Newton's method squares the error, so the step after this one would be round-off.
            if not np.any(np.abs(place - earlier) > 1e-7):
                break
        return np.asarray(middle + half * wanted)

    def _located(self, phi: Array) -> tuple[Indices, Array, Array]:
        """The piece that holds each φ, the place within it, and half its width."""
        if len(self.cuts) == 1:
            pieces = np.searchsorted(self._starts[1:], phi, side="right")
        else:
            pieces = self._search(lambda at: self._starts[at] <= phi, np.shape(phi))
        half = self._halves[pieces]
        return pieces, (phi - self._starts[pieces]) / half - 1, half

    def _search(self, is_before: Callable[[Indices], Mask], shape: tuple[int, ...]) -> Indices:
        """By bisection in each point's row, the last piece that starts before its value."""
        rows, width = self.series.shape[1:]
        first = np.broadcast_to(width * np.arange(rows), shape)
        found = first
        for power in reversed(range(width.bit_length())):
            trial = np.minimum(found + 2**power, first + width - 1)
            found = np.where(is_before(trial), trial, found)
        return np.asarray(found)

    @cached_property
    def _flat(self) -> Array:
        return self.series.reshape(len(self.series), -1)

    @cached_property
    def _starts(self) -> Array:
        return self.cuts[:, :-1].ravel()

    @cached_property
    def _halves(self) -> Array:
        return np.asarray(np.diff(self.cuts).ravel() / 2)

    @cached_property
    def _at_starts(self) -> Array:
        return _horner(self._flat, -1.0)[0]


def _horner(series: Array, place: Array | float) -> tuple[Array, Array]:
    """A polynomial's value and slope, from its coefficients along the first axis."""
    value, slope = series[-1], np.zeros(series.shape[1:])
    for coefficient in series[-2::-1]:
        slope = slope * place + value
        value = value * place + coefficient
    return value, slope
