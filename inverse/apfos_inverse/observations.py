"""Measured values of φ, and synthetic ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array, Mask, root_mean_square
from apfos_core.geometries.base import Geometry
from apfos_core.support.messages import InputError

# A fit squares the values, and their ratios to the errors. Within this factor of 1, either way,
# the squares stay well inside the range of a float.
_WIDEST = 1e100
# The same for the errors, which may be many decades from values that are near those limits.
_WIDEST_ERROR = 1e120
# The least error, as a share of its value. It is far below round-off, since a fit can
# still widen its interval when all the stated errors are too small.
_LEAST_ERROR = 1e-30
# A row whose error is a smaller share of the usual one leaves the other rows lost in its round-off.
_LEAST_SHARE_OF_USUAL = 1e-12


@dataclass(frozen=True)
class Measurements:
    """`values` (N,) at `points` (N, d). `errors` (N,) are standard deviations, if known.

    They measure the `quantity` "phi" or a wall's "load", times the unknown named as `calibration`.
    In a problem with time, the points' last column is t, and a "wave" is φ less its steady part.
    """

    points: Array
    values: Array
    errors: Array | None = None
    quantity: str = "phi"
    calibration: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def weights(self) -> Array:
        """The factor on each row's misfit."""
        return np.ones(len(self)) if self.errors is None else 1 / self.errors

    def some(self, which: Mask) -> "Measurements":
        """Only the rows that are marked."""
        errors = None if self.errors is None else self.errors[which]
        return replace(self, points=self.points[which], values=self.values[which], errors=errors)


def require_in_range(measured: Measurements, name_rows: Callable[[Mask], str]) -> None:
    """Refuse values and errors whose χ² a float cannot hold. `name_rows` words a message."""
    sizes = np.abs(measured.values)
    if (huge := ~(sizes <= _WIDEST)).any():
        raise InputError(
            f"{name_rows(huge)}: a value of {sizes[huge][0]:.3g} is too large to fit; mend it, or "
            f"use units in which the values are below {_WIDEST:g}"
        )
    if 0 < (size := float(sizes.max())) < 1 / _WIDEST:
        raise InputError(
            f"the largest value is {size:.3g}, which is too small to fit; use units in which it is "
            f"above {1 / _WIDEST:g}"
        )
    if (errors := measured.errors) is None:
        return
    usual = float(np.sort(errors)[len(errors) // 2])
    least = max(_LEAST_SHARE_OF_USUAL * min(usual, size or 1), 1 / _WIDEST_ERROR)
    if (tiny := errors < np.maximum(least, _LEAST_ERROR * sizes)).any():
        raise InputError(
            f"{name_rows(tiny)}: an error of {errors[tiny][0]:.3g} is lost in round-off, beside a "
            f"value of {measured.values[tiny][0]:.3g} and a usual error of {usual:.3g}; check "
            "both, and give one standard deviation in the value's own unit"
        )
    if errors.min() > min(_WIDEST * (size or 1), _WIDEST_ERROR):
        raise InputError(
            f"the least error is {errors.min():.3g}, beside values up to {size:.3g}, so no row "
            "says anything; give one standard deviation, in the values' own unit"
        )


def as_wave(
    points: Array,
    amplitude: Array,
    phase: Array,
    errors: tuple[Array, Array] | None,
    frequency: float,
) -> Measurements:
    """Each row says that the wave has that height at its crest, and is zero a quarter turn later.

    So the fit is linear in the wave, and no phase wraps round. The second error is the phase's.
    """
    times = np.concatenate([phase, phase + np.pi / 2]) / (2 * np.pi * frequency)
    return Measurements(
        np.column_stack([np.tile(points, (2, 1)), times]),
        np.append(amplitude, 0 * amplitude),
        errors and np.append(errors[0], amplitude * errors[1]),
        "wave",
    )


def draw_observations(
    phi: Callable[[Array], Array],
    geometry: Geometry,
    count: int,
    noise: float,
    seed: int,
    span: float | None = None,
) -> Measurements:
    """φ at uniformly random points, with Gaussian noise of `noise` times its root mean square."""
    generator = np.random.default_rng(seed)
    points = np.empty((0, geometry.dimension))
    while len(points) < count:
        drawn = geometry.bounds[0] + geometry.extent * generator.random((count, geometry.dimension))
        points = np.concatenate([points, drawn[geometry.contains(drawn)]])[:count]
    if span:
        points = np.column_stack([points, span * generator.random(count)])
    return with_noise(Measurements(points, phi(points)), noise, generator)


def with_noise(exact: Measurements, noise: float, generator: np.random.Generator) -> Measurements:
    """Of `noise` times the root mean square or, if that is zero, as their errors state."""
    deviation = noise * root_mean_square(exact.values, np.ones(len(exact)))
    errors = np.full(len(exact), deviation) if deviation else exact.errors
    drawn = 0 if errors is None else errors * generator.standard_normal(len(exact))
    return replace(exact, values=exact.values + drawn, errors=errors)
