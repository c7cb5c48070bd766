"""A disc."""

from collections.abc import Mapping

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.polar import PolarGeometry


class Disc(PolarGeometry):
    def __init__(
        self, centre: Mapping[str, float], radius: float, radius_axis: int | None = None
    ) -> None:
        super().__init__(tuple(centre), np.array(list(centre.values())), np.eye(2) / radius)
        self.bounds = np.stack([self.centre - radius, self.centre + radius])
        self.radius_axis = radius_axis
        self._radius = radius

    def to_points(self, reference: Array) -> Array:
        return self.centre + reference[:, :1] * self._directions(reference[:, 1])

    def _level(self, points: Array) -> Array:
        return np.asarray((((points - self.centre) / self._radius) ** 2).sum(axis=1))

    def _level_derivatives(self, points: Array) -> tuple[Array, Array]:
        curvature = 2 / self._radius**2
        return curvature * (points - self.centre).T, curvature * np.eye(2)[..., None]
