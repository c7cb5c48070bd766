"""Cells that cover the domain or one face, each with a product of Gauss–Lobatto rules.

A cell is an array (2, …, 2, k) of its corners, with one leading axis for each of its k dimensions.
The corners are in ξ inside the domain, and on a face in the coordinates that spread over it.
"""

from collections import defaultdict
from functools import cached_property, reduce
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.audit.marks import ROW, Marks, marks_on_layers
from apfos_core.diagnostics.layers import DataLayer, Layers
from apfos_core.functionals.gauge import Stations
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature

_COUNT = 7  # Nodes along each axis of a cell. They integrate the eleventh degree exactly.
_ROOTS = np.array([-1, *legendre.Legendre.basis(_COUNT - 1).deriv().roots().real, 1])
#: The rule has nodes at a cell's ends, so that no jump can hide between the last node and the next
#: cell. They lie just inside, so that a jump on the very edge belongs to neither.
NODES: Array = ((_ROOTS + 1) / 2).clip(1e-10, 1 - 1e-10)
#: Takes values at the nodes to Legendre's coefficients. Its first row is the rule's weights.
TO_SERIES: Array = np.linalg.inv(legendre.legvander(_ROOTS, _COUNT - 1))
# The first cells along each axis, by their dimension. Along a wall they are a few millimetres
# apart in a tokamak, which is the width of the load at a strike point.
_ACROSS = {1: 256, 2: 8, 3: 3}
# A cell that is this many half widths of a feature across is sure to have a node on it.
_HALF_WIDTHS = 6.0
# The first cells are cut so often at most, and to so many nodes, which is ample for a few spots.
_MOST_HALVINGS, _MOST_FIRST_POINTS = 80, 60_000
# Marks that spread over more of the domain lie on a long contour, which cells find by themselves.
_LONG = 0.25
_MOST_JUMPS = 12  # Every pair of them is looked at.


class Sample(NamedTuple):
    """Some `cells`, and the `site` that holds all their nodes, cell by cell."""

    cells: Array
    site: Stations


class Region:
    """The inside of a geometry, or one `face`, for a formula that has these `layers` there."""

    def __init__(self, geometry: Geometry, face: str | None, layers: Layers) -> None:
        self.geometry, self.face, self._layers = geometry, face, layers
        self.dimension = geometry.dimension - (face is not None)

    @cached_property
    def first(self) -> Sample:
        """Even cells, cut further until the nodes meet each narrow feature that has been marked."""
        cells = self._even_cells()
        marks = [each for each in self.marks if _is_compact(each) or not self._strips]
        places = [each.probes.reference[1 :: len(ROW)] for each in marks]
        widths = np.concatenate([[], *(each.widths for each in marks)])
        done = list[Array]()
        for _ in range(_MOST_HALVINGS if marks else 0):
            corners = self.at(positions(cells, NODES[[0, -1]])).reference
            corners = corners.reshape(*cells.shape[:-1], -1)
            flat, reach = corners.reshape(len(cells), -1, corners.shape[-1]), widths[:, None]
            low, high = flat.min(axis=1)[:, None], flat.max(axis=1)[:, None]
            holds = ((low - reach < np.vstack(places)) & (np.vstack(places) < high + reach)).all(-1)
            sides = _steps(corners, self.dimension)
            is_wide = (holds & (sides.max(axis=1)[:, None] > _HALF_WIDTHS * widths)).any(axis=1)
            count = sum(map(len, done)) + len(cells)
            if not is_wide.any() or count * _COUNT**self.dimension > _MOST_FIRST_POINTS:
                break
            done.append(cells[~is_wide])
            cells = halved(cells[is_wide], sides[is_wide].argmax(axis=1))
        return self.sample(np.concatenate([*done, cells]))

    def sample(self, cells: Array) -> Sample:
        """The nodes of these cells, with the weights that integrate over them."""
        axes, places = range(self.dimension), positions(cells, NODES)
        tangents = [
            positions(np.diff(cells, axis=1 + axis).repeat(2, axis=1 + axis), NODES)
            for axis in axes
        ]
        stretch = np.abs(np.linalg.det(np.stack(tangents, axis=-1)))
        rule = reduce(np.multiply.outer, [TO_SERIES[0]] * self.dimension)
        at, exact = self._placed(places)
        # The measure falls in proportion to the distance from a pole, where the chart has none.
        nearer = np.where(at.reference > exact, exact / at.reference.clip(1e-300), 1).prod(axis=1)
        return Sample(cells, Stations(at, (rule * stretch).ravel() * at.physical_measure * nearer))

    def at(self, places: Array) -> Quadrature:
        """The points with these coordinates, of shape (…, k)."""
        return self._placed(places)[0]

    def blindness(self, sample: Sample) -> tuple[Array, Indices]:
        """The share of each cell that a layer takes with no node in it, and the axis across that.

        A thin strip lies between two contours. If both cross a cell and divide its nodes alike,
        the strip passes between the nodes.
        """
        count, levels = len(sample.cells), dict[object, Array]()
        shares, axes = np.zeros(count), np.zeros(count, dtype=np.intp)
        for pair in self._strips:
            for level in {each.level for each in pair} - levels.keys():
                with np.errstate(all="ignore"):
                    levels[level] = np.nan_to_num(level(sample.site.at.points)).reshape(count, -1)
            first, second = (levels[each.level] - each.value for each in pair)
            is_alike = _is_even((first > 0) ^ (second > 0))
            rows = np.flatnonzero(is_alike & ~_is_even(first > 0))
            first, second = (
                each[rows] / np.ptp(each[rows], axis=1)[:, None] for each in (first, second)
            )
            shares[rows] += np.abs(np.abs(first) - np.abs(second)).mean(axis=1)
            shaped = first.reshape(len(rows), *[_COUNT] * self.dimension, 1)
            axes[rows] = _steps(shaped, self.dimension).argmax(axis=1) if len(rows) else 0
        return shares, axes

    @cached_property
    def marks(self) -> list[Marks]:
        """Rows of points across the layers."""
        return marks_on_layers(self.geometry, self._layers)

    @cached_property
    def _strips(self) -> list[tuple[DataLayer, DataLayer]]:
        """Pairs of contours that may lie close: neighbours on one level, or jumps on two."""
        families = defaultdict(list)
        for layer in sorted(self._layers.contours, key=lambda each: each.value):
            families[layer.level].append(layer)
        jumps = [each for each in self._layers.contours if each.kind != "steep"][:_MOST_JUMPS]
        apart = [pair for pair in combinations(jumps, 2) if pair[0].level != pair[1].level]
        return [pair for own in families.values() for pair in pairwise(own)] + apart

    def _placed(self, places: Array) -> tuple[Quadrature, Array]:
        """The points, moved off any pole, and the ξ that they had before that."""
        geometry, even = self.geometry, places.reshape(-1, self.dimension).clip(0, 1)
        reference, size, outward = even, 1.0, None
        if self.face is not None:
            even = np.insert(even, self._held_axis, 0, axis=1)
            reference, size, outward = geometry.spread(even, self.face)
        moved, weights = geometry.off_pole(reference), np.full(len(even), size)
        return Quadrature(geometry, moved, weights, self.face, outward), reference

    @property
    def _held_axis(self) -> int:
        """The coordinate that does not vary over the face. A polygon's sides use only the first."""
        return self.geometry.faces[str(self.face)].axis if self.geometry.fills_chart else 1

    def _even_cells(self) -> Array:
        geometry, across = self.geometry, _ACROSS[self.dimension]
        if self.face is None and not geometry.fills_chart:
            # Each convex piece is a fan of quadrilaterals, of which the last may be a triangle.
            return np.array(
                [
                    [piece[[0, min(k + 2, len(piece) - 1)]], piece[[k, k + 1]]]
                    for piece in geometry.first_elements(across)
                    for k in range(1, len(piece) - 1, 2)
                ]
            )
        ends = np.linspace(0, 1, across + 1)
        if self.face is not None:
            ends = np.union1d(ends, geometry.corners_along(self.face))
        spans = [span for span in pairwise(ends) if span[1] - span[0] > 1e-14]
        boxes = product(spans, repeat=self.dimension)
        return np.array([np.stack(np.meshgrid(*box, indexing="ij"), axis=-1) for box in boxes])


def positions(cells: Array, nodes: Array) -> Array:
    """The product of the `nodes`, which run from 0 to 1, in each cell; shape (C, n, …, n, k).

    The nodes have the shape (n,), or (C, k, n) if each cell and each axis has its own.
    """
    count, dimension = len(cells), cells.ndim - 2
    shares = np.broadcast_to(nodes, (count, dimension, nodes.shape[-1]))
    for axis in range(dimension):
        shape = [count, *(-1 if k == axis else 1 for k in range(dimension + 1))]
        first, last = np.split(cells, 2, axis=1 + axis)
        cells = first + shares[:, axis].reshape(shape) * (last - first)
    return cells


def halved(cells: Array, axes: Indices) -> Array:
    """Both halves of each cell, which is cut across its own one of the `axes`."""
    is_cut = (axes[:, None] == np.arange(cells.ndim - 2))[..., None]
    halves = (np.where(is_cut, half, [0.0, 1.0]) for half in ([0, 0.5], [0.5, 1]))
    return np.concatenate([positions(cells, each) for each in halves])


def _steps(values: Array, dimension: int) -> Array:
    """The greatest step between neighbours along each axis of each cell; shape (C, k)."""
    steps = (np.linalg.norm(np.diff(values, axis=1 + k), axis=-1) for k in range(dimension))
    return np.stack([each.reshape(len(values), -1).max(axis=1) for each in steps], axis=1)


def _is_compact(marks: Marks) -> bool:
    """Whether they lie round one spot, though that may be a pole or the seam of an angle."""
    geometry = marks.probes.geometry
    return bool((np.ptp(marks.probes.points, axis=0) < _LONG * geometry.extent).all())


def _is_even(signs: Mask) -> Mask:
    """Whether each row is all true or all false."""
    return np.asarray(signs.all(axis=1) | ~signs.any(axis=1))
