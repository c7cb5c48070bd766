"""The ring between two circles."""

from collections.abc import Mapping

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Axis, Face, Geometry
from apfos_core.geometries.disc import Disc


class Annulus(Geometry):
    """The outer disc's chart, with its radius running from the inner circle instead."""

    def __init__(
        self, centre: Mapping[str, float], inner: float, outer: float, radius_axis: int | None
    ) -> None:
        self._disc, self._hole = Disc(centre, outer), inner / outer
        self.coordinates, self.bounds = self._disc.coordinates, self._disc.bounds
        self.radius_axis = radius_axis
        self.axes = (Axis.BOUNDED, Axis.PERIODIC)
        self.faces = {"inner": Face(axis=0, side=0), "outer": Face(axis=0, side=1)}
        self._span = np.array([1 - self._hole, 1])

    def to_points(self, reference: Array) -> Array:
        return self._disc.to_points(self._on_disc(reference))

    def to_reference(self, points: Array) -> Array:
        return np.asarray((self._disc.to_reference(points) - [self._hole, 0]) / self._span)

    def chart_derivatives(self, reference: Array, points: Array) -> tuple[Array, Array]:
        slope, curvature = self._disc.chart_derivatives(self._on_disc(reference), points)
        return slope / self._span[:, None, None], curvature / self._span[:, None, None, None]

    def _on_disc(self, reference: Array) -> Array:
        return np.asarray(reference * self._span + [self._hole, 0])
