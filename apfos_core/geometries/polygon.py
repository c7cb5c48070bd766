"""A polygon."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_core.geometries.base import WALL_SLACK, Face, Spread
from apfos_core.geometries.box import BoxGeometry
from apfos_core.support.deferred import shapely
from apfos_core.support.messages import InputError, describe_point

# Keeps the first sides off round coordinates, where a side could graze one and leave a sliver.
_STAGGER = np.sqrt(2) - 1.5


class PolygonGeometry(BoxGeometry):
    """Side k runs from corner k to the next, and belongs to the face `names[k]`.

    The chart is that of the box around it.
    """

    fills_chart = False

    def __init__(
        self,
        coordinates: tuple[str, ...],
        corners: Array,
        names: Sequence[str],
        radius_axis: int | None = None,
    ) -> None:
        if len(corners) < 3 or np.linalg.matrix_rank(corners - corners[0]) < 2:
            raise InputError("it encloses nothing; give three or more corners that are not in line")
        ends = np.roll(corners, -1, axis=0)
        long = np.abs(ends - corners).max(axis=1) > 1e-12 * np.ptp(corners, axis=0).max()
        self.corners, self.names = corners[long], np.array(names)[long]
        _require_simple(self.corners, coordinates)
        spans = zip(corners.min(axis=0), corners.max(axis=0), strict=True)
        super().__init__(dict(zip(coordinates, spans, strict=True)), radius_axis=radius_axis)
        starts = self.to_reference(self.corners)
        self._sides = np.stack([starts, np.roll(starts, -1, axis=0)], axis=1)
        self._shape = shapely.Polygon(starts)
        self._is_wall = np.ones(len(starts), dtype=bool)
        if radius_axis is not None and self._has_pole(radius_axis):
            self._is_wall &= self._sides[..., radius_axis].any(axis=1)
        # Its faces are no sides of the chart, so only their names count.
        self.faces = dict.fromkeys(self.names[self._is_wall].tolist(), Face(axis=0, side=0))

    def contains(self, points: Array) -> Mask:
        shapely.prepare(self._shape)
        places = shapely.points(self.to_reference(points))
        return np.asarray(shapely.dwithin(self._shape, places, WALL_SLACK))

    def spread(self, even: Array, face: str | None) -> Spread:
        if face is None:
            apex, first, second = self._triangles.transpose(1, 0, 2)
            areas = np.abs(np.linalg.det(np.stack([first - apex, second - apex], axis=1))) / 2
            which, share = _pick(areas, even[:, 0])
            base = first[which] + share * (second - first)[which]
            reference = apex[which] + np.sqrt(even[:, 1:]) * (base - apex[which])
            return Spread(reference, float(areas.sum()), None)
        start, end = self._sides[self._is_wall & (self.names == face)].transpose(1, 0, 2)
        lengths = np.linalg.norm(end - start, axis=1)
        which, share = _pick(lengths, even[:, 0])
        turn = [1, -1] if self._shape.exterior.is_ccw else [-1, 1]
        outward = ((end - start)[:, ::-1] * turn / lengths[:, None])[which].T
        return Spread(start[which] + share * (end - start)[which], float(lengths.sum()), outward)

    def corners_along(self, face: str) -> Array:
        start, end = self._sides[self._is_wall & (self.names == face)].transpose(1, 0, 2)
        lengths = np.linalg.norm(end - start, axis=1)
        return np.asarray(np.cumsum(lengths)[:-1] / lengths.sum())

    def seams(self) -> Iterator[tuple[str, str, Array]]:
        for before, after, corner in zip(
            np.roll(self.names, 1), self.names, self.corners, strict=True
        ):
            if before != after:
                yield str(before), str(after), corner[None]

    def nearest_face(self, point: Array) -> str | None:
        return self.face_at(self.to_reference(point[None])[0])

    def first_elements(self, across: int) -> list[Array]:
        marks = (np.arange(1, across) + _STAGGER) / across
        lines = [line for at in marks for line in ([(at, -1), (at, 2)], [(-1, at), (2, at)])]
        noded = shapely.union_all([self._shape.exterior, *shapely.linestrings(lines)])
        pieces = shapely.get_parts(shapely.polygonize([noded]))
        elements = []
        for piece in pieces[shapely.contains(self._shape, shapely.point_on_surface(pieces))]:
            convex = piece.convex_hull.area <= (1 + 1e-12) * piece.area
            elements += [_anticlockwise(piece)] if convex else _triangulate(piece)
        return elements

    def face_at(self, reference: Array) -> str | None:
        side = self._side_index.nearest(shapely.points(reference))
        return str(self.names[side]) if self._is_wall[side] else None

    @cached_property
    def _triangles(self) -> Array:
        return np.array(_triangulate(self._shape))

    @cached_property
    def _side_index(self) -> Any:
        return shapely.STRtree(shapely.linestrings(self._sides))


def _require_simple(corners: Array, coordinates: tuple[str, ...]) -> None:
    if not shapely.is_valid(shape := shapely.Polygon(corners)):
        place = shapely.is_valid_reason(shape).rpartition("[")[2].strip("]").split()
        raise InputError(
            f"it crosses or touches itself at {describe_point(coordinates, map(float, place))}; "
            "list the corners in order, once round"
        )


def _pick(sizes: Array, even: Array) -> tuple[Array, Array]:
    """Lay the parts end to end over [0, 1]: which one each number is in, and how far (N, 1)."""
    place = np.interp(even, np.append(0, np.cumsum(sizes)) / sizes.sum(), np.arange(len(sizes) + 1))
    which = np.minimum(place.astype(int), len(sizes) - 1)
    return which, (place - which)[:, None]


def _triangulate(shape: Any) -> list[Array]:
    return [_anticlockwise(each) for each in shapely.constrained_delaunay_triangles(shape).geoms]


def _anticlockwise(shape: Any) -> Array:
    ring = shape.exterior
    return np.array(ring.coords[:-1])[:: 1 if ring.is_ccw else -1]
