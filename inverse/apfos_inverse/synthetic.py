"""Observations drawn from a known solution."""

from collections.abc import Callable

import numpy as np

from apfos_core.arrays import Array, root_mean_square
from apfos_core.geometries.base import Geometry
from apfos_inverse.observations import Observations


def draw_observations(
    phi: Callable[[Array], Array], geometry: Geometry, count: int, noise: float, seed: int
) -> Observations:
    """φ at uniformly random points, with Gaussian noise of `noise` times its root mean square."""
    generator = np.random.default_rng(seed)
    points = np.empty((0, geometry.dimension))
    while len(points) < count:
        drawn = geometry.bounds[0] + geometry.extent * generator.random((count, geometry.dimension))
        points = np.concatenate([points, drawn[geometry.contains(drawn)]])[:count]
    values = phi(points)
    deviation = noise * root_mean_square(values, np.ones(count))
    errors = np.full(count, deviation) if deviation else None
    return Observations(points, values + deviation * generator.standard_normal(count), errors)
