"""Nested flux surfaces as Fourier series, and the map between their coordinates and space.

With ρ² = s, the label of a surface, each of R, Z and λ is Re Σ c(ρ) e^(i(mθ − nζ)). Field lines are
straight in θ + λ and ζ, and turn ι times round the axis for each turn round the torus.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.support.deferred import interpolate, spatial

_AT_ONCE = 1024  # Points, whose table of modes then stays in the cache.
_MOST_REPEATED = 8  # Sets of repeating points whose frames are kept.
_NEAR_AXIS = 1e-9  # In ρ; the angle has no meaning on the axis itself.
# Newton's method starts from the nearest of so many points: along ρ, θ and one period of ζ.
_STARTS, _MOST_STEPS = (24, 96, 48), 30
# The series are continued this far beyond their last surface. A point beyond that is far outside.
_BEYOND, _FAR = 1.02, 2.0


class Harmonics(NamedTuple):
    """Complex coefficients (surfaces, modes) on the surfaces `s`, with or without the axis."""

    s: Array
    values: Any


class Frame(NamedTuple):
    """`places` (3, N) holds ρ, θ and ζ. `jets` (3, 4, N) holds R, Z and λ, each with its three
    derivatives in those.
    """

    places: Array
    jets: Array

    @property
    def tangents(self) -> Array:
        """The rates of a point along ρ, θ and ζ, in the unit vectors of R, ζ and Z; (3, 3, N)."""
        radius, height = self.jets[:2]
        return np.stack([radius[1:], radius[0] * [[0], [0], [1]], height[1:]], axis=1)

    @property
    def jacobian(self) -> Array:
        """The volume of a unit of ρ, θ and ζ, with a sign."""
        radius, height = self.jets[:2]
        return np.asarray(radius[0] * (radius[2] * height[1] - radius[1] * height[2]))


@dataclass(frozen=True, eq=False)
class NestedSurfaces:
    """`iota` and `flux_rate`, the toroidal flux per radian and unit of s, are splines over s.

    `flux_rate` is positive if B points towards rising ζ. `label` is what formulas call s, and
    `last` is its greatest value.
    """

    m: Indices
    n: Indices
    series: tuple[Harmonics, Harmonics, Harmonics]
    iota: Any
    flux_rate: Any
    periods: int
    label: str
    last: float

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key != "_frames"}

    def points(self, frame: Frame) -> Array:
        """R, ζ and Z; shape (N, 3). `frame_at` gives the frame back for as long as they last."""
        points = np.stack([frame.jets[0, 0], frame.places[2], frame.jets[1, 0]], axis=1)
        self.remember(points, frame)
        return points

    def remember(self, points: Array, frame: Frame) -> None:
        self._frames[id(points)] = points[:: len(points) // 8 + 1].copy(), frame
        weakref.finalize(points, self._frames.pop, id(points), None)

    def frame(self, places: Array) -> Frame:
        places = np.array([places[0].clip(_NEAR_AXIS), *places[1:]])
        jets = np.empty((3, 4, places.shape[1]))
        for start in range(0, places.shape[1], _AT_ONCE):
            rho, theta, zeta = places[:, start : start + _AT_ONCE]
            waves = _waves(self.m, theta) * _waves(-self.n, zeta)
            for jet, (values, slopes) in zip(jets, self._amplitudes(rho), strict=True):
                turning = ((terms := values * waves) @ self._rates).real
                jet[:, start : start + _AT_ONCE] = (
                    terms.real.sum(axis=1),
                    (slopes * waves).real.sum(axis=1),
                    *turning.T,
                )
        return Frame(places, jets)

    def frame_on_grid(self, rho: Array, theta: Array, zeta: Array) -> Frame:
        """The same on their product, one axis at a time."""
        rho, m, series = self.series_in_theta(rho, zeta)
        jets = (_waves(m, theta) @ series).real.reshape(3, 4, -1)
        return Frame(np.stack(np.meshgrid(rho, theta, zeta, indexing="ij")).reshape(3, -1), jets)

    def series_in_theta(self, rho: Array, zeta: Array) -> tuple[Array, Indices, Any]:
        """ρ off the axis, each distinct m, and the jets' factors on e^(imθ); (3, 4, ρ, m, ζ)."""
        (m, row), (n, column) = (np.unique(each, return_inverse=True) for each in (self.m, self.n))
        rho, table = rho.clip(_NEAR_AXIS), np.zeros((3, 4, len(rho), len(m), len(n)), dtype=complex)
        for jet, (values, slopes) in zip(table, self._amplitudes(rho), strict=True):
            jet[..., row, column] = values, slopes, *(values * each for each in self._rates.T)
        return rho, m, table @ _waves(-n, zeta).T

    def frame_at(self, points: Array) -> Frame:
        """A point outside all the surfaces gets a ρ beyond the last."""
        sample, known = self._frames.get(id(points), (points, None))
        if known is None or not np.array_equal(sample, points[:: len(points) // 8 + 1]):
            known = self._located(points)
            if points.base is None:
                self.remember(points, known)
        return known

    @cached_property
    def radii(self) -> tuple[float, float]:
        """The major radius, and the minor one that s = 1 would have, from the last surface."""
        angles = np.linspace(0, 2 * np.pi, 128, endpoint=False)
        frame = self.frame_on_grid(np.sqrt([self.last]), angles, angles / self.periods)
        radius, rising = frame.jets[0, 0], frame.jets[1, 2]
        area = 2 * np.pi * (radius * rising).mean()
        return float(np.pi * (radius**2 * rising).mean() / area), float(
            np.sqrt(abs(area) / np.pi / self.last)
        )

    def _amplitudes(self, rho: Array) -> list[tuple[Any, Any]]:
        """With their slopes in ρ. An odd m goes as ρ times a smooth function of s."""
        is_odd, rho = self.m % 2 == 1, rho[:, None]
        factor, found = np.where(is_odd, rho, 1), []
        for spline in self._splines:
            values = spline(rho[:, 0] ** 2)
            found.append(
                (values * factor, spline(rho[:, 0] ** 2, 1) * (2 * rho * factor) + values * is_odd)
            )
        return found

    @cached_property
    def _splines(self) -> list[Any]:
        splines = []
        for s, values in self.series:
            smooth = (
                values / np.where(self.m % 2, np.sqrt(s)[:, None], 1)
                if s[0]
                else _with_axis(s, values, self.m)
            )
            splines.append(
                interpolate.CubicSpline(s, smooth)
                if not s[0]
                else interpolate.CubicSpline(np.append(0, s), _from_axis(s, smooth, self.m))
            )
        return splines

    @cached_property
    def _rates(self) -> Any:
        return 1j * np.stack([self.m, -self.n], axis=1)

    @cached_property
    def _frames(self) -> dict[int, tuple[Array, Frame]]:
        return {}

    @cached_property
    def _starts(self) -> tuple[Array, list[Any], float]:
        """ρ and θ, a tree of their R and Z on each plane, and the widest gap between them."""
        rho, theta, zeta = ((np.arange(count) + 0.5) / count for count in _STARTS)
        frame = self.frame_on_grid(
            rho * np.sqrt(self.last), 2 * np.pi * theta, 2 * np.pi * zeta / self.periods
        )
        steps = (
            np.abs(frame.jets[:2, 1:]).max(axis=(0, 2))
            * [1, 2 * np.pi, 2 * np.pi / self.periods]
            / _STARTS
        )
        planes = frame.jets[:2, 0].reshape(2, -1, len(zeta)).T
        return frame.places[:2, :: len(zeta)], list(map(spatial.KDTree, planes)), float(steps.sum())

    def _located(self, points: Array) -> Frame:
        """The same few points often come again and again, once for each of many times."""
        if (count := _period(points)) == len(points):
            return self.frame(self._invert(points))
        if (key := points[:count].tobytes()) not in self._repeated:
            if len(self._repeated) == _MOST_REPEATED:
                self._repeated.clear()
            self._repeated[key] = self.frame(self._invert(points[:count]))
        return Frame(*(np.tile(each, len(points) // count) for each in self._repeated[key]))

    @cached_property
    def _repeated(self) -> dict[bytes, Frame]:
        return {}

    def _invert(self, points: Array) -> Array:
        """Newton's method in (ρ cos θ, ρ sin θ), from a start so near that no bean misleads it."""
        (starts, trees, gap), edge = self._starts, np.sqrt(self.last)
        wanted, zeta = np.nan_to_num(points[:, ::2]), np.nan_to_num(points[:, 1])
        planes = (zeta * self.periods / (2 * np.pi) % 1 * len(trees)).astype(np.intp) % len(trees)
        disc, misses = np.zeros(len(points), dtype=complex), np.empty(len(points))
        for plane in np.unique(planes).tolist():
            misses[planes == plane], nearest = trees[plane].query(wanted[planes == plane])
            disc[planes == plane] = starts[0, nearest] * np.exp(1j * starts[1, nearest])
        moving, found = np.flatnonzero(misses < gap), np.zeros(len(points), dtype=bool)
        for _ in range(_MOST_STEPS):
            if not len(moving):
                break
            here = disc[moving]
            frame = self.frame(np.array([np.abs(here), np.angle(here), zeta[moving]]))
            (r, r_rho, r_theta, _), (z, z_rho, z_theta, _) = frame.jets[:2]
            dr, dz = wanted[moving].T - [r, z]
            step = (z_theta * dr - r_theta * dz) + 1j * frame.places[0] * (r_rho * dz - z_rho * dr)
            step *= np.exp(1j * frame.places[1]) / (r_rho * z_theta - r_theta * z_rho)
            there = here + step / np.maximum(np.abs(step) / (0.1 * edge), 1)
            disc[moving] = there / np.maximum(np.abs(there) / (_BEYOND * edge), 1)
            found[moving] = np.abs(step) < 1e-7
            moving = moving[np.abs(disc[moving] - here) >= 1e-7]
        return np.array([np.where(found, np.abs(disc), _FAR * edge), np.angle(disc), zeta])


def joined_frames(frames: Sequence[Frame]) -> Frame:
    return Frame(*(np.concatenate(each, axis=-1) for each in zip(*frames, strict=True)))


def _period(points: Array) -> int:
    """The number of rows after which the points repeat, or all of them if they do not."""
    for count in np.flatnonzero((points == points[:1]).all(axis=1))[1:4].tolist():
        if not len(points) % count and np.array_equal(points[count:], points[:-count]):
            return int(count)
    return len(points)


def _waves(numbers: Indices, angles: Array) -> Any:
    distinct, which = np.unique(numbers, return_inverse=True)
    return np.exp(1j * np.outer(angles, distinct))[:, which]


def _with_axis(s: Array, values: Any, m: Indices) -> Any:
    """Where the axis is given, only its m = 0 is of use."""
    smooth = _from_axis(s[1:], values[1:] / np.where(m % 2, np.sqrt(s[1:, None]), 1), m)
    smooth[0, m == 0] = values[0, m == 0]
    return smooth


def _from_axis(s: Array, smooth: Any, m: Indices) -> Any:
    """With a first row for the axis, where an even m above zero vanishes."""
    on_axis = np.where((m % 2 == 0) & (m > 0), 0, interpolate.CubicSpline(s, smooth)(0.0))
    return np.vstack([on_axis, smooth])
