"""What the core asks of a domain."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Mask

#: How far outside, in reference coordinates, a point may lie and still count as on the wall.
#: It admits wall points that were printed with six digits.
WALL_SLACK = 1e-5
POLE_CLEARANCE = 1e-5  # The chart is divided by this, and so is its round-off.


class Axis(Enum):
    """How a reference coordinate ends."""

    BOUNDED = "bounded"
    PERIODIC = "periodic"
    RADIAL = "radial"  # A pole at 0 and a wall at 1; the next axis is the angle.


class Face(NamedTuple):
    """Where reference coordinate `axis` equals `side`, which is 0 or 1."""

    axis: int
    side: int


class Spread(NamedTuple):
    """Points ξ that are even over a part of this `size` in ξ.

    On a face that is no side of the chart, `outward` (d, N) is its unit normal in ξ.
    """

    reference: Array
    size: float
    outward: Array | None


class Geometry(ABC):
    """A domain, and its chart between points x and reference coordinates ξ in [0, 1]^d.

    `bounds` (2, d) is a box around it. `radius_axis` is the index of R in axisymmetric
    coordinates, and None in Cartesian ones. `follows_field` says that the first reference
    coordinate is constant along field lines, and `fills_chart` that every ξ is in the domain.
    """

    coordinates: tuple[str, ...]
    axes: tuple[Axis, ...]
    faces: Mapping[str, Face]
    bounds: Array
    radius_axis: int | None = None
    follows_field: bool = False
    fills_chart: bool = True
    #: Whether the coordinates are R, ζ and Z.
    cylindrical: bool = False
    #: How often a torus repeats itself round each of its two angles.
    periods: tuple[int, int] = (1, 1)

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def extent(self) -> Array:
        return np.asarray(self.bounds[1] - self.bounds[0])

    @property
    def is_toroidal(self) -> bool:
        """Whether it is a radius times two angles: a torus, or a box that is periodic both ways."""
        return self.dimension == 3 and self.axes.count(Axis.PERIODIC) == 2

    @property
    def radius_first(self) -> list[int]:
        """The axes that are not periodic, and then the others."""
        return sorted(range(self.dimension), key=lambda k: self.axes[k] is Axis.PERIODIC)

    @abstractmethod
    def to_points(self, reference: Array) -> Array:
        """x(ξ), both (N, d)."""

    @abstractmethod
    def to_reference(self, points: Array) -> Array:
        """ξ(x), both (N, d). A point outside gets a coordinate outside [0, 1]."""

    @abstractmethod
    def chart_derivatives(self, reference: Array, points: Array) -> tuple[Array, Array]:
        """∂ξ_k/∂x_i, shape (k, i, N), and ∂²ξ_k/∂x_i∂x_j, shape (k, i, j, N).

        N may be 1 where they are the same everywhere.
        """

    def grid_points(self, reference: Array, nodes: Sequence[Array]) -> Array:
        """`to_points`, where the points are the product of those `nodes`."""
        return self.to_points(reference)

    def adopt(self, points: Array, parts: Sequence[Array]) -> None:  # noqa: B027
        """Hear that these points are those `parts`, in case finding their ξ is costly."""

    def contains(self, points: Array) -> Mask:
        distance = np.abs(self.to_reference(points) - 0.5)
        return np.asarray((distance <= 0.5 + WALL_SLACK).all(axis=1))

    def off_pole(self, reference: Array, clearance: float = POLE_CLEARANCE) -> Array:
        """Move points a little way off a pole, where the chart has no derivative."""
        least = [clearance if self._has_pole(k) else -np.inf for k in range(self.dimension)]
        return np.maximum(reference, least)

    def spread(self, even: Array, face: str | None) -> Spread:
        """Take points (N, d) that are even in the unit cube to the inside, or to a face."""
        if face is None:
            return Spread(even, 1.0, None)
        reference = even.copy()
        reference[:, self.faces[face].axis] = self.faces[face].side
        return Spread(reference, 1.0, None)

    def corners_along(self, face: str) -> Array:
        """The first coordinate that `spread` takes, wherever the face turns a corner."""
        return np.zeros(0)

    def seams(self) -> Iterator[tuple[str, str, Array]]:
        """Each pair of faces that meet, with points (N, d) where they do."""
        for (first, one), (second, other) in combinations(self.faces.items(), 2):
            if one.axis != other.axis:
                reference = np.linspace(np.zeros(self.dimension), 1, 33)
                reference[:, one.axis], reference[:, other.axis] = one.side, other.side
                yield first, second, self.to_points(reference)

    def nearest_face(self, point: Array) -> str | None:
        reference = self.to_reference(point[None])[0]
        gaps = {name: abs(reference[axis] - side) for name, (axis, side) in self.faces.items()}
        return min(gaps, key=gaps.__getitem__)

    def first_elements(self, across: int) -> list[Array]:
        """Convex polygons that cover a 2D domain in ξ, corner to corner and anticlockwise."""
        steps = list(pairwise(np.linspace(0, 1, across + 1)))
        return [np.array([(a, c), (b, c), (b, d), (a, d)]) for a, b in steps for c, d in steps]

    def face_at(self, reference: Array) -> str | None:
        """The face under one point on the edge of the first elements, or None on a pole."""
        on = (name for name, (axis, side) in self.faces.items() if reference[axis] == side)
        return next(on, None)

    def _has_pole(self, axis: int) -> bool:
        return self.axes[axis] is Axis.RADIAL
