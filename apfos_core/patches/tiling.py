"""Convex patches that cover a domain in its reference coordinates, and how they are cut."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Axis, Geometry

Point = tuple[float, float]
_ON_LINE = 1e-14


@dataclass(eq=False)
class Side:
    """A straight piece of a patch's outline, with the patch on its left.

    It meets one `twin`, which runs the other way, or else lies on a `face`. One with neither is
    on a pole of the chart, where no heat passes.
    """

    start: Point
    end: Point
    patch: int
    twin: "Side | None" = None
    face: str | None = None


class Tiling:
    """`corners` and `sides` have a list for each patch. A neighbour's cut splits a side in two."""

    def __init__(self, geometry: Geometry, across: int) -> None:
        self.geometry = geometry
        self.corners: list[list[Point]] = [
            [(x, y) for x, y in tile.tolist()] for tile in geometry.tiles(across)
        ]
        self.sides = [
            [Side(start, end, patch) for start, end in pairwise([*corners, corners[0]])]
            for patch, corners in enumerate(self.corners)
        ]
        self._join([side for sides in self.sides for side in sides])

    def __len__(self) -> int:
        return len(self.corners)

    def cut(self, patch: int, through: Array, normal: Array) -> None:
        """Cut along a line. The part that the unit `normal` points into becomes the last patch."""
        (x, y), (nx, ny) = through.tolist(), normal.tolist()

        def height(point: Point) -> float:
            above = (point[0] - x) * nx + (point[1] - y) * ny
            return 0.0 if abs(above) < _ON_LINE else float(above)

        outline = []
        for start, end in pairwise([*self.corners[patch], self.corners[patch][0]]):
            outline.append((start, first := height(start)))
            if first * (last := height(end)) < 0:
                outline.append((_between(start, end, first / (first - last)), 0.0))
        for side in list(self.sides[patch]):
            if (first := height(side.start)) * (last := height(side.end)) < 0:
                self._split(side, first / (first - last))

        on_line = (point for point, above in outline if above == 0)
        start, *_, end = sorted(on_line, key=lambda point: point[1] * nx - point[0] * ny)
        below = Side(start, end, patch)
        below.twin = Side(end, start, len(self), twin=below)
        for side in self.sides[patch]:
            if height(side.start) + height(side.end) > 0:
                side.patch = len(self)
        sides = [*self.sides[patch], below, below.twin]
        self.sides[patch] = [side for side in sides if side.patch == patch]
        self.sides.append([side for side in sides if side.patch != patch])
        self.corners[patch] = [point for point, above in outline if above <= 0]
        self.corners.append([point for point, above in outline if above >= 0])

    def _split(self, side: Side, share: float) -> None:
        twin, rest = side.twin, self._shorten(side, share)
        if twin:
            twins_rest = self._shorten(twin, 1 - share)
            side.twin, twins_rest.twin, rest.twin, twin.twin = twins_rest, side, twin, rest

    def _shorten(self, side: Side, share: float) -> Side:
        rest = Side(_between(side.start, side.end, share), side.end, side.patch, face=side.face)
        side.end = rest.start
        self.sides[side.patch].append(rest)
        return rest

    def _join(self, sides: list[Side]) -> None:
        wraps = [axis is Axis.PERIODIC for axis in self.geometry.axes]
        middles = np.array([_between(side.start, side.end, 0.5) for side in sides])
        by_middle: dict[Point, Side] = {}
        for side, (x, y) in zip(sides, np.where(wraps, middles % 1, middles), strict=True):
            if (twin := by_middle.setdefault((x, y), side)) is not side:
                side.twin, twin.twin = twin, side
        for side, middle in zip(sides, middles, strict=True):
            if side.twin is None:
                side.face = self.geometry.face_at(middle)


def _between(start: Point, end: Point, share: float) -> Point:
    if share == 0.5:  # The same from either end, so that twins find each other.
        return (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
    return start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])
