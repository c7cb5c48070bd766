"""Points on the narrow features of the data, which random points would miss.

Each mark is a short row of points across one feature. How a datum changes along that row, and how
much of the change an engine reproduces, tells whether the engine follows the feature.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.diagnostics.layers import BROAD, DataLayer, Layers
from apfos_core.diagnostics.tables import Detail
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.quadrature import Quadrature, spread_over

#: The places of a mark's points, in units of its half width.
ROW: Array = np.array([-1, -1 / 3, 1 / 3, 1])
# Marks for each family of contours. A few of them then land where another family crosses it.
_COUNT = 64
# Newton's method halves the distance to a small closed contour at each step, down to about 1e-8.
_MOST_STEPS, _LONGEST_STEP, _DIFFERENCE = 40, 0.2, 1e-7
# A jump has no width of its own. Across this much of the domain, smooth data hardly curve.
_ACROSS_A_BREAK = 0.004
# Over one piece of a smooth peak, a datum is about this many times its distance from a line.
_OVER_CONTRAST = 4

#: A function of points in the chart, whose contours are the features.
Level = Callable[[Quadrature], Array]


@dataclass(frozen=True)
class Contours:
    """Features of the function with this `label`, where one `level` takes each of the `values`.

    `widths` gives each one's half width in the chart, from its index and the level's slope there.
    """

    label: str
    face: str | None
    level: Level
    values: Array
    widths: Callable[[Indices, Array], Array]
    kind: str


@dataclass(frozen=True)
class Marks:
    """Rows of `probes` across one family of features, which have those `widths` in the chart.

    `cause` says in words what the features are.
    """

    label: str
    cause: str
    probes: Quadrature
    widths: Array


def marks_on_layers(geometry: Geometry, layers: Layers) -> list[Marks]:
    """For the jumps, kinks and narrow features that the formulas and the tables have in space."""
    families = defaultdict[tuple[object, ...], list[DataLayer]](list)
    for layer in layers.contours:
        if layer.kind != "seam":
            families[layer.label, layer.face, layer.level, layer.kind].append(layer)
    found = marks_on_contours(geometry, list(map(_as_contours, families.values())))
    return found + [marks for each in layers.detail for marks in _on_detail(geometry, *each)]


def marks_on_contours(geometry: Geometry, families: Sequence[Contours]) -> list[Marks]:
    """Half of each family's marks start on others of the same function, to find their crossings.

    A product of narrow features is large only where they all cross.
    """
    found, random = list[Marks](), np.random.default_rng(0)
    for own in families:
        chart = _Chart(geometry, own.face)
        starts = chart.drawn(random)
        others = [each for each in families if (each.label, each.face) == (own.label, own.face)]
        others.remove(own)
        for index in random.permutation(len(others))[: geometry.dimension - 1]:
            other = others[index]
            values = random.choice(other.values, _COUNT // 2)
            starts[::2] = chart.project(starts[::2], other.level, values)[0]
        which = random.permutation(max(_COUNT, len(own.values)))[:_COUNT] % len(own.values)
        places, slopes, misses = chart.project(starts, own.level, own.values[which])
        steepness = np.hypot.reduce(slopes, axis=1)
        with np.errstate(all="ignore"):
            widths, normals = own.widths(which, steepness), slopes / steepness[:, None]
            met = misses < widths / 10
        # A mark spans only one piece of a smooth peak. An engine that has missed the peak has
        # missed all its pieces, so each mark stands for their whole width.
        pieces = sum(len(each.values) for each in (own, *others) if each.kind == "steep")
        reach = 2 * max(_OVER_CONTRAST * pieces, 1)
        marks = chart.marks(own.label, own.kind, places[met], normals[met], widths[met])
        found += [replace(each, widths=np.minimum(reach * each.widths, 1)) for each in marks]
    return found


def half_widths(kind: str, rises: Array, which: Indices, steepness: Array) -> Array:
    """Of marks across features of that kind, over which the level has `which` of those `rises`.

    The level's own steepness at each mark counts, since round a small spot it is far less than
    anywhere else. Where it is nearly flat, the feature is not narrow.
    """
    widest = BROAD / 2 if kind == "steep" else _ACROSS_A_BREAK
    return np.asarray(np.minimum(rises[which] / steepness / 2, widest))


def _as_contours(layers: list[DataLayer]) -> Contours:
    first = layers[0]
    return Contours(
        first.label,
        first.face,
        partial(_at_points, first.level),
        np.array([each.value for each in layers]),
        partial(half_widths, first.kind, np.array([each.rise for each in layers])),
        first.kind,
    )


def _at_points(level: Callable[[Array], Array], quadrature: Quadrature) -> Array:
    return level(quadrature.points)


def _chosen(widths: Array, which: Indices, _: Array) -> Array:
    return np.asarray(widths[which])


def _on_detail(geometry: Geometry, label: str, face: str | None, detail: Detail) -> list[Marks]:
    """A table's cells lie along the contours of one coordinate."""
    random = np.random.default_rng(0)
    rows = random.permutation(len(detail.points))[:_COUNT]
    widths = detail.spacing[rows] / geometry.extent[detail.axis]
    families = [
        Contours(
            label,
            face,
            partial(_coordinate, axis),
            detail.points[rows, axis],
            partial(_chosen, widths),
            "steep",
        )
        for axis in np.flatnonzero(np.isfinite(detail.points[0])).tolist()
    ]
    return marks_on_contours(geometry, families)


def _coordinate(axis: int, quadrature: Quadrature) -> Array:
    return quadrature.points[:, axis]


class _Chart:
    """Coordinates in the unit cube: ξ inside the domain, or those that spread over a face."""

    def __init__(self, geometry: Geometry, face: str | None) -> None:
        self._geometry, self._face = geometry, face

    def drawn(self, random: np.random.Generator) -> Array:
        even = random.random((_COUNT, self._geometry.dimension))
        return even if self._face else self._geometry.spread(even, None).reference

    @np.errstate(all="ignore")
    def project(self, places: Array, level: Level, values: Array) -> tuple[Array, Array, Array]:
        """Move each place to its contour. With them come the level's slopes, and the distances."""
        places, dimension = places.copy(), places.shape[1]
        slopes, misses = np.zeros(places.shape), np.full(len(places), np.inf)
        moving = np.arange(len(places))
        for _ in range(_MOST_STEPS):
            here = places[moving]
            signs = np.where(here < 0.5, _DIFFERENCE, -_DIFFERENCE)
            stencil = [here, *(here + signs * each for each in np.eye(dimension))]
            own, *beside = level(self._quadrature(np.vstack(stencil))).reshape(len(stencil), -1)
            slopes[moving] = found = (np.array(beside) - own).T / signs
            steps = found * ((values[moving] - own) / (found**2).sum(axis=1))[:, None]
            misses[moving] = lengths = np.nan_to_num(np.hypot.reduce(steps, axis=1), nan=np.inf)
            steps *= np.minimum(_LONGEST_STEP / lengths, 1)[:, None]
            places[moving] = self._confined(here + np.nan_to_num(steps, posinf=0, neginf=0))
            moved = np.abs(places[moving] - here).max(axis=1) > _DIFFERENCE**1.5
            if not len(moving := moving[moved]):
                break
        return places, slopes, misses

    def marks(
        self, label: str, kind: str, places: Array, normals: Array, widths: Array
    ) -> Iterator[Marks]:
        """Those of the rows that lie wholly in the domain, if any do."""
        rows = places[:, None] + ROW[:, None] * (normals * widths[:, None])[:, None]
        rows, geometry = self._confined(rows), self._geometry
        if len(rows) and self._face is None and not geometry.fills_chart:
            inside = geometry.contains(geometry.to_points(np.vstack(list(rows))))
            rows, widths = (each[inside.reshape(len(rows), -1).all(1)] for each in (rows, widths))
        if len(rows):
            narrow = f"feature as narrow as {2 * widths.min():.1g} of the domain"
            cause = f"{label} has a {narrow if kind == 'steep' else kind}, which is not resolved"
            yield Marks(label, cause, self._quadrature(np.vstack(list(rows))), widths)

    def _confined(self, places: Array) -> Array:
        """Within the chart, and a little way off its walls, where a formula may have no value."""
        wraps = np.array(self._geometry.axes) == Axis.PERIODIC
        return np.where(wraps, places % 1, places.clip(_DIFFERENCE, 1 - _DIFFERENCE))

    def _quadrature(self, places: Array) -> Quadrature:
        if self._face:
            return spread_over(self._geometry, places, self._face)
        return Quadrature(self._geometry, self._geometry.off_pole(places), np.ones(len(places)))
