"""Finds the harmonics of data in the two angles, whatever their order.

The data are first sampled on a grid of checks, which is shifted by an irrational share of a cell
and is fine enough to meet their narrowest feature. Nothing is built from those values. Where the
series so far misses them, lines along each angle are sampled until their own interpolant holds
between their points. That gives the numbers m and n that occur, and a grid that tells those apart
gives the amplitudes. An aliased harmonic changes its phase under the shift, so it cannot pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.fourier.chart import AngleChart
from apfos_core.engines.fourier.grid import SizedHarmonics, separating_count
from apfos_core.engines.fourier.modes import MEAN, Spectrum, cells, folded, spectrum, union
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.support.deferred import fft

#: The values of one or several data at any points; shape (D, N).
Sampler = Callable[[Quadrature], Array]
# Shares of a cell, for each angle. No small multiple of either, or of both, is near a whole number.
_SHIFTS = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1
# The points on a line. An odd count leaves no wave whose sine vanishes at them all.
_FIRST_LINE, _LONGEST_LINE = 63, 8191
_LINES = 3  # So many radii, and so many values of the other angle, are taken in each round.
_ROUNDS = 5  # Each finds the worst that is left, so only separate features need more than one.
_MOST_CELLS = 250_000  # On one radius; the data of a jump would take any number.
_AT_ONCE = 100_000  # Points, whose coefficients then take tens of megabytes.


@dataclass(frozen=True)
class AngularSeries:
    """Data as Re Σ amplitude e^(2πi (m θ + n ζ)), over `modes` (m, n, 0) in the upper half plane.

    The `amplitudes` have the shape (data, radii, modes).
    """

    modes: Indices
    amplitudes: Spectrum

    @property
    def harmonics(self) -> SizedHarmonics:
        """Each at its largest over the data and the radii."""
        return SizedHarmonics.of((self.modes, np.abs(self.amplitudes).max(axis=(0, 1))))

    def on_shifted_grid(self, shape: tuple[int, int]) -> Array:
        """Shape (data, radii, *shape)."""
        turned = self.amplitudes * np.exp(
            2j * np.pi * self.modes[:, :2] @ np.divide(_SHIFTS, shape)
        )
        transform = np.zeros((shape[0] * shape[1], *turned.shape[:2]), dtype=complex)
        np.add.at(transform, cells(self.modes, shape), turned.transpose(2, 0, 1))
        transform = transform.transpose(1, 2, 0).reshape(*turned.shape[:2], *shape)
        return np.asarray(fft.ifft2(transform, norm="forward").real)


class HarmonicSearch:
    """For the data that `sample` gives, on the `radii` of the inside or of a `face`.

    A grid of the shape `meeting` meets all their features. `checks` holds their values on it, in
    the shape (data, radii, *meeting).
    """

    def __init__(
        self,
        sample: Sampler,
        chart: AngleChart,
        radii: Array,
        meeting: tuple[int, int],
        face: str | None = None,
    ) -> None:
        self._sample, self._chart, self._radii, self._face = sample, chart, radii, face
        self._meeting = meeting
        self._angles = shifted_angles(meeting)
        self.checks = self._on_nodes(radii, self._angles)

    def expansion(self, units: Array | float, least: float) -> AngularSeries:
        """The data over their `units` (data, radii), with every harmonic above the `least` size."""
        units = np.broadcast_to(units, self.checks.shape[:2])[..., None, None]
        checks = self.checks / units
        found = AngularSeries(MEAN, checks.mean(axis=(2, 3))[..., None].astype(complex))
        sizes = np.zeros((2, _LONGEST_LINE // 2 + 1))
        sizes[:, 0] = np.inf
        for _ in range(_ROUNDS):
            misfit = checks - found.on_shifted_grid(self._meeting)
            if 2 * np.abs(spectrum(misfit)).max() <= least:
                break
            known = np.count_nonzero(sizes)
            for axis in (0, 1):
                seen = self._along(axis, (misfit**2).sum(axis=0), units, least)
                sizes[axis, : len(seen)] = np.maximum(sizes[axis, : len(seen)], seen)
            if np.count_nonzero(sizes) == known:
                break
            found = self._amplitudes(sizes, units, least)
        return found

    def _along(self, axis: int, misfit: Array, units: Array, least: float) -> Array:
        """The size of each number along one angle, on the lines where the misfit is the worst.

        It is zero for those below the `least`.
        """
        by_line = misfit.sum(axis=1 + axis)
        rows, columns = (np.argsort(-by_line.max(axis=k))[:_LINES] for k in (1, 0))

        def transform(count: int, shift: float) -> Spectrum:
            angles = [(np.arange(count) + shift) / count, self._angles[1 - axis][columns]]
            values = self._on_nodes(self._radii[rows], angles[:: 1 - 2 * axis]) / units[:, rows]
            found = fft.rfft(np.moveaxis(values, 2 + axis, -1), norm="forward")
            return np.asarray(
                2 * found * np.exp(-2j * np.pi * np.arange(count // 2 + 1) * shift / count)
            )

        count = max(_FIRST_LINE, 2 * self._meeting[axis] + 1)
        while True:
            own = transform(count := min(count, _LONGEST_LINE), 0.0)
            gaps = np.abs(own - transform(count, _SHIFTS[axis]))
            if gaps.max() <= least or count == _LONGEST_LINE:
                sizes = np.abs(own).max(axis=(0, 1, 2))
                return np.asarray(sizes * (sizes > least))
            count = 2 * count + 1

    def _amplitudes(self, sizes: Array, units: Array, least: float) -> AngularSeries:
        """On a grid that tells apart the numbers with `sizes` (2, numbers), or the largest ones."""
        floor = least
        while (2 * np.count_nonzero(sizes > floor, axis=1) - 1).prod() > _MOST_CELLS:
            floor *= 1.5
        m, n = (np.flatnonzero(each > floor) for each in sizes)
        shape = separating_count(m), separating_count(n)
        pairs = np.meshgrid(m, np.union1d(n, -n), 0)
        modes = union(folded(np.reshape(pairs, (3, -1)).T))
        parts = [
            spectrum(self._sampled(self._chart.on_grid(some, shape, face=self._face), shape))
            .reshape(len(units), len(some), -1)
            .take(cells(modes, shape), axis=2)
            for some in _in_parts(self._radii, shape)
        ]
        amplitudes = np.concatenate(parts, axis=1) / units[..., 0]
        amplitudes[..., 1:] *= 2
        is_kept = np.abs(amplitudes).max(axis=(0, 1)) > least / 4
        is_kept[0] = True
        return AngularSeries(modes[is_kept], amplitudes[..., is_kept])

    def _on_nodes(self, radii: Array, angles: Sequence[Array]) -> Array:
        shape = len(angles[0]), len(angles[1])
        parts = (
            self._chart.on_nodes([some, *angles], face=self._face)
            for some in _in_parts(radii, shape)
        )
        return np.concatenate([self._sampled(each, shape) for each in parts], axis=1)

    def _sampled(self, quadrature: Quadrature, shape: tuple[int, int]) -> Array:
        values = self._sample(quadrature)
        return values.reshape(len(values), -1, *shape)


def shifted_angles(shape: Sequence[int]) -> list[Array]:
    """The nodes of an even grid that no grid from zero shares, along each angle."""
    return [(np.arange(count) + shift) / count for count, shift in zip(shape, _SHIFTS, strict=True)]


def _in_parts(radii: Array, shape: tuple[int, int]) -> list[Array]:
    count = max(_AT_ONCE // (shape[0] * shape[1]), 1)
    return np.split(radii, range(count, len(radii), count))
