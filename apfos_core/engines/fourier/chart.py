"""The radius and the two angles in which the modes are waves.

They are the geometry's own, except that in a torus θ may give way to θ + λ, in which the field
lines are straight. The derivative of a mode along a line is then a multiple of that same mode, so a
resonance takes one mode and no sidebands.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature, scattered
from apfos_core.geometries.torus import TorusGeometry
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.scheme import Formulation

# With a larger ε a mode barely feels the lines, and the shape of a torus takes fewer modes in θ.
_FEELS_LINES = 1e-3
# A part of the unit vector b that is smaller than this is round-off.
ROUND_OFF = 1e-13


class Product(NamedTuple):
    """The `radii` times an even grid of angles from zero, of this `shape`, in the `chart`."""

    chart: "AngleChart"
    radii: Array
    shape: tuple[int, int]


@dataclass(frozen=True)
class AngleChart:
    """Its coordinates are the radius and then the two angles in turns."""

    geometry: Geometry
    is_straight: bool = False

    @classmethod
    def suiting(cls, formulation: Formulation) -> Self:
        geometry = formulation.geometry
        if not (isinstance(geometry, TorusGeometry) and geometry.has_straight_angle):
            return cls(geometry)
        resistance = formulation.at(scattered(geometry, 64)).resistance
        return cls(geometry, bool(resistance.min() < _FEELS_LINES))

    def on_nodes(
        self, nodes: Sequence[Array], weights: Array | None = None, face: str | None = None
    ) -> Quadrature:
        """The product of the nodes along each coordinate, with the radius varying slowest.

        Each radius has one of the `weights`, or else 1, which its points share evenly.
        """
        geometry, count = self.geometry, len(nodes[1]) * len(nodes[2])
        weights = (np.ones(len(nodes[0])) if weights is None else weights).repeat(count) / count
        if self.is_straight:
            assert isinstance(geometry, TorusGeometry)
            reference, points = geometry.straight_grid(nodes)
            stretch = 1 + geometry.straight_shift(points)[2]
            found = Quadrature(geometry, reference, weights / stretch, face)
            vars(found)["points"] = points
            return found
        order = np.argsort(geometry.radius_first)
        reference = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(3, -1)[order].T
        factors = nodes if (order == range(3)).all() else None
        return Quadrature(geometry, reference, weights, face, factors=factors)

    def on_grid(
        self,
        radii: Array,
        shape: tuple[int, int],
        weights: Array | None = None,
        face: str | None = None,
    ) -> Quadrature:
        """The same for an even grid of angles from zero, on which a series is quick to sum."""
        found = self.on_nodes([radii, *(np.arange(each) / each for each in shape)], weights, face)
        found.remembered("products", Product, lambda: [Product(self, radii, shape)])
        return found

    def products(self, quadrature: Quadrature) -> list[Product]:
        """The grids of this chart that the points are made of, or none if they are not so."""
        found: list[Product] = quadrature.remembered("products", Product, list)
        return found if all(each.chart == self for each in found) else []

    def coordinates(self, quadrature: Quadrature) -> Array:
        """Shape (N, 3)."""
        found = quadrature.reference[:, self.geometry.radius_first]
        if self.is_straight:
            found[:, 1] += self.shift(quadrature)[0]
        return found

    def shift(self, quadrature: Quadrature) -> Array:
        """What a straight chart adds to θ, and then its derivatives in ξ; shape (4, N)."""
        assert isinstance(self.geometry, TorusGeometry)
        return self.geometry.straight_shift(quadrature.points)

    def gradients(self, quadrature: Quadrature) -> Array:
        """Of each coordinate in space; shape (3, 3, N), or (3, 3, 1) in a box."""
        found = quadrature.chart_derivatives[0][self.geometry.radius_first]
        if self.is_straight:
            found[1] += np.einsum("kn,kin->in", self.shift(quadrature)[1:], found)
        return found

    def direction(self, at: Coefficients) -> Array:
        """The rate of each coordinate along b, in scaled units; shape (3, N).

        It is exactly zero for the radius if the lines keep to the shells.
        """
        gradients = self.gradients(at.quadrature) * at.scales.length
        found = np.einsum("kin,in->kn", gradients, at.direction)
        if (found[0] ** 2 <= ROUND_OFF**2 * (gradients[0] ** 2).sum(axis=0)).all():
            found[0] = 0
        return np.asarray(found)

    def radial_weight(self, radii: Array) -> Array:
        """The factor by which the volume vanishes on a pole, or one where there is none."""
        has_pole = all(face.side for face in self.geometry.faces.values())
        return radii if has_pole else np.ones(len(radii))

    def volume(self, at: Coefficients) -> Array:
        """The volume of a unit of all three coordinates, or on a wall the area of both angles."""
        found = at.measure / at.quadrature.weights
        return found / (1 + self.shift(at.quadrature)[2]) if self.is_straight else found


def joined(quadratures: Sequence[Quadrature]) -> Quadrature:
    """Several grids as one set of points."""
    reference, weights, points = (
        np.concatenate([getattr(each, key) for each in quadratures])
        for key in ("reference", "weights", "points")
    )
    found = Quadrature(quadratures[0].geometry, reference, weights)
    vars(found)["points"] = points
    found.geometry.adopt(points, [each.points for each in quadratures])
    parts: list[list[Product]] = [
        each.remembered("products", Product, list) for each in quadratures
    ]
    found.remembered("products", Product, lambda: [each for part in parts for each in part])
    return found
