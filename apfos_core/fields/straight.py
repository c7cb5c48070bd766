"""Grids on nested surfaces that are even in θ + λ, the angle in which field lines are straight."""

from typing import Any

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.fields.surfaces import Frame, NestedSurfaces

# Newton's method squares a step of this size, in radians, down to round-off.
_LAST_STEP = 1e-8
_MOST_STEPS = 60  # Bisection alone would have reached round-off by then.
_AT_ONCE = 4096  # Points, whose table of waves then stays in the cache.
_SAME_PLANE = 1e13  # Planes are the same if they agree to one part in so many of a period.


def straight_frame(surfaces: NestedSurfaces, rho: Array, straight: Array, zeta: Array) -> Frame:
    """The frame on the product of these values of ρ, of θ + λ and of ζ, with ζ varying fastest."""
    shares = zeta * surfaces.periods / (2 * np.pi) * surfaces.n.any()
    # The surfaces repeat in each period, and a tokamak's in every plane.
    _, distinct, which = np.unique(
        np.rint(shares * _SAME_PLANE) % _SAME_PLANE, return_index=True, return_inverse=True
    )
    rho, m, series = surfaces.series_in_theta(rho, zeta[distinct])
    # Each curve of one ρ and one ζ has a series in θ for each of the twelve jets.
    curves = series.reshape(12, len(rho), len(m), -1).transpose(1, 3, 0, 2).reshape(-1, 12, len(m))
    # The first of the thirteen rows is θ.
    found = np.empty((len(curves), 13, len(straight)))
    count = max(_AT_ONCE // len(straight), 1)
    for start in range(0, len(curves), count):
        some = curves[start : start + count]
        theta = _geometric_angle(some[:, [8, 10]], m, straight)
        found[start : start + count, 0] = theta
        found[start : start + count, 1:] = (some @ _waves(m, theta)).real
    planes = found.reshape(len(rho), -1, 13, len(straight)).transpose(2, 0, 3, 1)
    rows = np.ascontiguousarray(planes).take(which, axis=3)
    places = np.stack(np.broadcast_arrays(rho[:, None, None], rows[0], zeta))
    return Frame(places.reshape(3, -1), rows[1:].reshape(3, 4, -1))


def _geometric_angle(series: Any, m: Indices, straight: Array) -> Array:
    """The θ (curves, angles) at which θ + λ has each value, from the series of λ and ∂λ/∂θ.

    A step of Newton's method that would leave the bracket round the root bisects it instead.
    """
    reach = np.abs(series[:, 0]).sum(axis=1, keepdims=True)
    low, high = straight - reach, straight + reach
    theta = (low + high) / 2
    for _ in range(_MOST_STEPS):
        shift, slope = (series @ _waves(m, theta)).real.transpose(1, 0, 2)
        excess = theta + shift - straight
        low, high = np.where(excess < 0, theta, low), np.where(excess > 0, theta, high)
        step = -excess / (1 + slope)
        is_safe = (np.abs(step) < _LAST_STEP) | ((low <= theta + step) & (theta + step <= high))
        theta = np.where(is_safe, theta + step, (low + high) / 2)
        if np.abs(step).max() < _LAST_STEP:
            break
    return np.asarray(theta)


def _waves(m: Indices, theta: Array) -> Any:
    """e^(imθ), by repeated products, which cost less than exponentials; (curves, m, angles)."""
    powers = np.empty((len(theta), m.max() + 2, theta.shape[1]), dtype=complex)
    powers[:, 0], powers[:, 1].real, powers[:, 1].imag = 1, np.cos(theta), np.sin(theta)
    for k in range(2, m.max() + 1):
        np.multiply(powers[:, k - 1], powers[:, 1], out=powers[:, k])
    return powers[:, :-1] if len(m) == m.max() + 1 else powers[:, m]
