"""The even grid of angles on which a shell's integrals are summed.

A grid of N × M points cannot tell apart two harmonics that differ by multiples of N and of M. It
serves if no two of the harmonics that matter differ so. A few high harmonics thus need far fewer
points than twice their order, and each cell of the grid's spectrum stands for the one it holds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.engines.fourier.modes import cells, cosines, folded, keys, on_grid, union
from apfos_core.support.deferred import fft

# A grid that holds every harmonic up to the highest is kept unless it has over so many points,
# and more than so many for each harmonic that matters.
_SMALL_GRID, _WASTE = 150, 3
# The search for a smaller tries this many shapes of each size, and then a size this much larger.
_SHAPES, _GROWTH = 12, 1.15
_MOST_SUMS = 1_000_000  # Of pairs of harmonics; beyond that the smallest products are left out.


class SizedHarmonics(NamedTuple):
    """Rows (m, n, 0) in the upper half plane, each with its size against what it is a part of."""

    modes: Indices
    sizes: Array

    @classmethod
    def of(cls, *parts: tuple[Indices, Array]) -> Self:
        """From lists of modes with their sizes. Each harmonic is kept once, at its largest."""
        modes = np.concatenate([np.zeros((0, 3), dtype=np.intp), *(each[0] for each in parts)])
        sizes = np.concatenate([np.zeros(0), *(each[1] for each in parts)])
        order = np.argsort(-sizes)
        modes = folded(cosines(modes[order]))
        first = np.sort(np.unique(keys(modes), return_index=True)[1])
        return cls(modes[first], sizes[order][first])

    def above(self, least: float) -> "SizedHarmonics":
        return SizedHarmonics(self.modes[self.sizes >= least], self.sizes[self.sizes >= least])

    def largest(self, count: int) -> Indices:
        return self.modes[:count]

    def times(self, other: "SizedHarmonics", least: float) -> "SizedHarmonics":
        """The sums and differences that a product of the two holds, down to the `least` size.

        Both must be sorted from the largest down, as `of` leaves them.
        """
        while True:
            counts = np.searchsorted(-other.sizes, -least / self.sizes.clip(1e-300), side="right")
            if counts.sum() <= _MOST_SUMS:
                break
            least *= 1.5
        own = np.arange(len(counts)).repeat(counts)
        theirs = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
        first, second = self.modes[own], other.modes[theirs]
        sizes = self.sizes[own] * other.sizes[theirs]
        return self.of((first + second, sizes), (first - second, sizes))


@dataclass(frozen=True, eq=False)
class AngleGrid:
    """It has this `shape`, and tells all its `modes` apart. They are the ones that are tested.

    If it holds every harmonic up to its highest, those may all be multiples of its `strides`.
    """

    shape: tuple[int, int]
    modes: Indices
    strides: tuple[int, int] = (1, 1)

    @classmethod
    def separating(cls, harmonics: Indices, periods: Indices) -> Self:
        """A small grid for these rows (m, n, …), and coefficients that have those `periods`.

        Where a harmonic breaks the periods the grid repeats with them, or its sums would couple
        families that the equation does not.
        """
        wanted = union(folded(cosines(harmonics)), np.zeros((1, 3), dtype=np.intp))
        strides = np.gcd.reduce(wanted[:, :2], axis=0).clip(1)
        steps = np.where(strides % periods.clip(1), periods, 1)
        strides = np.where(steps > 1, 1, strides)
        counts = 2 * np.abs(wanted[:, :2]).max(axis=0) // strides + 1
        first, second = map(_fast_count, counts, steps, strides)
        if first * second > max(_SMALL_GRID, _WASTE * 2 * len(wanted)) and (
            smaller := _folded_shape(wanted, (first, second), steps)
        ):
            return cls(smaller, union(wanted, folded(wanted + np.array([0, 0, 1]))))
        modes = on_grid((first, second)) * np.append(strides, 1)
        return cls((first, second), modes, (int(strides[0]), int(strides[1])))

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def _keys(self) -> Indices:
        return keys(self.modes)

    def holds(self, modes: Indices) -> Mask:
        """Whether each of these is among its own."""
        wanted = keys(modes)
        nearest = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        return np.asarray(self._keys[nearest] == wanted)


def separating_count(numbers: Indices) -> int:
    """A small count of points on one angle that tells these numbers and their negatives apart."""
    both = np.union1d(numbers, -numbers)
    count = fft.next_fast_len(len(both))
    while np.bincount(both % count).max() > 1:
        count = fft.next_fast_len(count + 1)
    return int(count)


def _fast_count(least: int, step: int, stride: int) -> int:
    """A multiple of the `step` that is quick to transform, and is prime to the `stride`."""
    count = fft.next_fast_len(int(-(-least // step)))
    while np.gcd(count, stride) > 1:
        count += 1
    return int(count * step)


def _folded_shape(wanted: Indices, full: tuple[int, int], steps: Indices) -> tuple[int, int] | None:
    """A shape with under half the points of the `full` one that still tells the harmonics apart."""
    both, size = np.vstack([wanted, -wanted[1:]]), 2.0 * len(wanted)
    least = [len(np.unique(both[both[:, 1 - k] == 0, k])) for k in (0, 1)]
    while (size := size * _GROWTH) < full[0] * full[1] / 2:
        low, high = max(least[0], size / full[1]), min(full[0], size / least[1])
        for count in np.unique(np.ceil(np.geomspace(low, high, _SHAPES) / steps[0])) * steps[0]:
            shape = int(count), int(np.ceil(size / count / steps[1]) * steps[1])
            if np.bincount(cells(both, shape)).max() == 1:
                return shape
    return None
