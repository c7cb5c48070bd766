"""Finds the jumps, kinks and narrow features in a problem's data, before a solve can miss them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.extrema import Peaks, find_peaks, find_saddles
from apfos_core.diagnostics.profiles import Division, divide
from apfos_core.diagnostics.tables import Detail, fine_detail
from apfos_core.diagnostics.walls import corner_jumps
from apfos_core.fields.magnetic import FluxFunctionField
from apfos_core.functions.base import Function, GridValues, Ridge
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.box import BoxGeometry
from apfos_core.geometries.polar import AnnulusGeometry
from apfos_core.geometries.quadrature import PROBES, outermost_points, scattered
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.messages import InputError

#: A smooth feature that is thicker than this share of the domain is met by any first sample.
BROAD = 0.05
# Of the domain's size: a step for slopes, and the distance at which a peak's surroundings end.
_STEP, _SURROUNDINGS = 1e-6, 0.1
# A feature of a table takes about this many of its cells.
_CELLS = 2


@dataclass(frozen=True)
class DataLayer:
    """The contour where `level`, a function of points, has this `value`.

    `kind` is "jump", "kink", "steep", or "seam" where only an angle jumps. `thickness` is that of
    the thinner piece beside it, as a share of the domain. A layer in wall data has a `face`.
    """

    label: str
    kind: str
    level: Callable[[Array], Array]
    value: float
    thickness: float
    face: str | None = None
    #: Where it crosses itself, or nearly does, as a separatrix does at an X-point.
    saddles: Sequence["Focus"] = ()
    #: How much the level changes over the thinner piece.
    rise: float = np.inf


@dataclass(frozen=True)
class Focus:
    """A `place` ξ in a 2D domain where the data change at once.

    On a `face`, a layer or another face meets it there. Inside, a layer closes tightly round it,
    with principal axes whose normals are the columns of `axes`. `kind` and `thickness` are as for
    a DataLayer.
    """

    place: Array
    kind: str
    thickness: float
    face: str | None = None
    axes: Array = field(default_factory=lambda: np.eye(2))


@dataclass
class Layers:
    """The `contours` and `foci` of the data, and the `detail` in tables of several coordinates.

    Each detail comes with its function's label and face. `thinnest` is the least thickness of
    them all, with the label of its function.
    """

    contours: list[DataLayer] = field(default_factory=list)
    foci: list[Focus] = field(default_factory=list)
    detail: list[tuple[str, str | None, Detail]] = field(default_factory=list)
    thinnest: tuple[float, str] = (np.inf, "")

    @property
    def are_thin(self) -> bool:
        """Below 2% of the domain, a feature takes a global degree in the hundreds."""
        return self.thinnest[0] < 0.02

    @property
    def suit_one_basis(self) -> bool:
        """Whether polynomials over the whole domain can follow the data."""
        return not (self.first("jump", "kink") or self.foci or self.are_thin)

    def suit_degrees(self, most: int) -> bool:
        """The same for a basis that can take so high a degree along one axis at little cost."""
        return not (self.first("jump", "kink") or self.foci) and self.thinnest[0] * most > 2

    def first(self, *kinds: str) -> DataLayer | None:
        return next((layer for layer in self.contours if layer.kind in kinds), None)


@lru_cache(maxsize=4)
def find_layers(formulation: Formulation) -> Layers:
    equation, geometry, layers = formulation.equation, formulation.geometry, Layers()
    psi = equation.field.psi if isinstance(equation.field, FluxFunctionField) else None
    for function, face in (
        *((each, None) for each in equation.field.functions),
        *equation.functions(),
    ):
        for part in _structure(function):
            thicknesses = []
            if isinstance(part, GridValues):
                for detail in _detail(part, geometry):
                    layers.detail.append((function.label, face, detail))
                    thicknesses.append(_CELLS * detail.spacing.min() / geometry.extent[detail.axis])
            else:
                # Heat meets the resistance 1/κ, whose peak is far sharper than the dip in κ.
                resists = function is equation.conductivity and part.is_factor
                found, foci = _contours(function, part, geometry, face, resists, function is psi)
                layers.contours += found
                layers.foci += foci
                thicknesses += [layer.thickness for layer in found if layer.kind != "seam"]
            layers.thinnest = min([layers.thinnest, *((t, function.label) for t in thicknesses)])
    if geometry.dimension == 2:
        for face, _, point, _ in corner_jumps(formulation):
            layers.foci.append(Focus(geometry.to_reference(point[None])[0], "jump", 1.0, face))
    thinnest_first = sorted(layers.foci, key=lambda focus: focus.thickness)
    distinct = {tuple(focus.place.round(9)): focus for focus in reversed(thinnest_first)}
    layers.foci = list(distinct.values())
    return layers


# A fit asks again at every refinement, with the same functions.
@lru_cache(maxsize=32)
def _structure(function: Function) -> list[Ridge | GridValues]:
    return list(function.structure())


def _detail(table: GridValues, geometry: Geometry) -> list[Detail]:
    with warnings.catch_warnings(action="ignore"):
        return fine_detail(table, geometry.bounds)


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _contours(
    function: Function,
    ridge: Ridge,
    geometry: Geometry,
    face: str | None,
    reciprocal: bool,
    differentiated: bool,
) -> tuple[list[DataLayer], list[Focus]]:
    survey = _Survey(ridge, geometry, face)
    # These bounds on g are cheap and may be far too wide, but most data are cleared by them.
    low, high = ridge.span(geometry.bounds)
    if np.isfinite(high - low):
        divisions = divide(ridge, low, high, reciprocal) if high > low else []
        if all(each.kind == "steep" and survey.thickness(each) > BROAD for each in divisions):
            return [], []
    # In a torus, each sample is too dear for a search.
    if not (geometry.cylindrical and np.isfinite(high - low)):
        low, high = survey.span()
    if not high > low:
        return [], []
    layers, foci = [], []
    for division in divide(ridge, low, high, reciprocal):
        kind = "jump" if differentiated and division.kind == "kink" else division.kind
        if ridge.seam and not survey.jumps(function, division.place):
            kind = "seam"
        thickness = survey.thickness(division)
        if kind == "steep" and (thickness > BROAD or survey.is_outside(division)):
            continue
        saddles = [Focus(at, kind, thickness, axes=axes) for at, axes in survey.saddles(division)]
        rise = min(division.place - division.before, division.after - division.place)
        layers.append(
            DataLayer(
                function.label, kind, ridge.level, division.place, thickness, face, saddles, rise
            )
        )
        if geometry.dimension == 2 and face:
            kind = "steep" if kind == "seam" else kind
            foci += [Focus(at, kind, thickness, face) for at in survey.crossings(division.place)]
        elif geometry.dimension == 2:
            peaks = survey.peaks_within(division.place)
            foci += [Focus(at, "steep", thickness, axes=axes) for at, axes in peaks]
    return layers, foci


class _Survey:
    """The values and slopes of a ridge's g, over the domain or one face."""

    def __init__(self, ridge: Ridge, geometry: Geometry, face: str | None) -> None:
        self._ridge, self._geometry, self._face = ridge, geometry, face

    def span(self) -> tuple[float, float]:
        """The least and the greatest value of g."""
        bottoms, tops = (each.heights.max(initial=-np.inf) for each in self._peaks)
        return -float(bottoms), float(tops)

    def is_outside(self, division: Division) -> bool:
        """Whether both its pieces lie in the box round the domain, but not in the domain itself."""
        low, high = self._span_inside
        return division.after < low or division.before > high

    @cached_property
    def _span_inside(self) -> tuple[float, float]:
        """The least and the greatest g in the domain, which are on a wall or at a peak."""
        geometry = self._geometry
        if self._face or geometry.cylindrical or isinstance(geometry, BoxGeometry):
            return -np.inf, np.inf
        peaks = self._points(np.vstack([each.places for each in self._peaks]))
        points = [outermost_points(geometry, face) for face in geometry.faces]
        points += [peaks[geometry.contains(peaks)], scattered(geometry).points]
        levels = self._ridge.level(np.vstack(points))
        return float(np.nanmin(levels)), float(np.nanmax(levels))

    def thickness(self, division: Division) -> float:
        """Of the thinner piece, where g is steepest."""
        levels, slopes = self._slopes
        thicknesses = [np.inf]
        for low, high in ((division.before, division.place), (division.place, division.after)):
            first, last = np.searchsorted(levels, [low, high])
            steepest = slopes[max(first - 1, 0) : last + 1].max(initial=0)
            thicknesses.append((high - low) / steepest)
        return float(min(thicknesses))

    @cached_property
    def _peaks(self) -> tuple[Peaks, Peaks]:
        dimension = self._geometry.dimension
        pits = find_peaks(lambda even: -self._level(even), dimension)
        return pits, find_peaks(self._level, dimension)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Rising values of g, and |∇g| at each, in units of the domain's extent."""
        geometry, level = self._geometry, self._ridge.level
        even, shifts = scattered(geometry).reference, _STEP * np.eye(geometry.dimension)
        points = self._points(even)
        if geometry.cylindrical:
            rises = [2 * (level(self._points(even + each)) - level(points)) for each in shifts]
        else:
            rises = [
                level(points + each) - level(points - each) for each in shifts * geometry.extent
            ]
        levels, slopes = level(points), np.hypot.reduce(rises) / (2 * _STEP)
        is_usable = np.isfinite(levels + slopes)
        # An angle is steepest at its centre, which an annulus leaves out.
        if isinstance(geometry, AnnulusGeometry) and self._face is None:
            is_usable &= geometry.to_reference(points)[:, 0] >= 0
        usable = np.flatnonzero(is_usable)
        order = usable[np.argsort(levels[usable])]
        return levels[order], slopes[order]

    def peaks_within(self, value: float) -> Iterator[tuple[Array, Array]]:
        """The peaks and pits of g inside the domain that the contour circles closely."""
        for sign, peaks in zip((-1, 1), self._peaks, strict=True):
            for place, height, axes in zip(*peaks, strict=True):
                if place.min() > 0 and place.max() < 1:
                    around = (place + _SURROUNDINGS * np.vstack([axes.T, -axes.T])).clip(0, 1)
                    heights = sign * self._level(around)
                    tight = heights.max() < height and heights.min() < sign * value < height
                    if tight and not self._is_cliff(place, around):
                        yield from self._located(place, axes)

    def _is_cliff(self, place: Array, around: Array) -> bool:
        """An angle is greatest at its seam, where it drops at once and no contour closes."""
        beside = self._level(place + _STEP * (around - place))
        return bool(np.ptp(beside) > np.ptp(self.span()) / 4)

    def saddles(self, division: Division) -> Iterator[tuple[Array, Array]]:
        """Those of g inside a 2D domain that the contour passes closely."""
        if self._geometry.dimension == 2 and self._face is None:
            for place, hessian in zip(*self._saddles, strict=True):
                curvatures, axes = np.linalg.eigh(hessian)
                gap = abs(self._level(place[None])[0] - division.place)
                if gap < np.abs(curvatures).min() * BROAD**2 / 2:
                    yield from self._located(place, axes)

    @cached_property
    def _saddles(self) -> tuple[Array, Array]:
        return find_saddles(self._level)

    def _located(self, even: Array, axes: Array) -> Iterator[tuple[Array, Array]]:
        """The place as ξ, and the normals of its axes, unless it is outside or on a pole."""
        geometry, point = self._geometry, self._points(even[None])
        if geometry.contains(point)[0]:
            at = geometry.to_reference(point)
            if (geometry.off_pole(at, _STEP) == at).all():
                yield at[0], axes / geometry.extent[:, None]

    def crossings(self, value: float) -> Array:
        """The places ξ where the contour meets the face of a 2D domain."""
        peaks = [each.places.ravel() for each in self._peaks]
        along = np.unique(np.concatenate([np.linspace(0, 1, PROBES), *peaks]))
        even = np.stack([along, along], axis=1)
        above = self._level(even) > value
        changes = np.flatnonzero(np.diff(above))
        first, second = even[changes + ~above[changes]], even[changes + above[changes]]
        return self._geometry.spread(self._close_in(first, second, value)[0], self._face).reference

    def jumps(self, function: Function, value: float) -> bool:
        """Whether the whole function jumps across the contour, at a few points along it."""
        even = scattered(self._geometry).reference
        above = self._level(even) > value
        count = min(above.sum(), (~above).sum(), 64)
        first, second = self._close_in(even[above][:count], even[~above][:count], value, 36)
        try:
            *sides, usual = (function(self._points(each)) for each in (first, second, even))
        except InputError:
            return True
        # A few pairs may straddle the point round which the angle turns.
        return bool((np.ptp(sides, axis=0) > 1e-5 * np.abs(usual).max()).sum() > 3)

    def _close_in(
        self, above: Array, below: Array, value: float, halvings: int = 44
    ) -> tuple[Array, Array]:
        for _ in range(halvings):
            middle = (above + below) / 2
            higher = self._level(middle)[:, None] > value
            above, below = np.where(higher, middle, above), np.where(higher, below, middle)
        return above, below

    def _level(self, even: Array) -> Array:
        return self._ridge.level(self._points(even))

    def _points(self, even: Array) -> Array:
        """Inside, the box round the domain serves, since a chart would bend a straight valley."""
        geometry = self._geometry
        if self._face is None and not geometry.cylindrical:
            return np.asarray(geometry.bounds[0] * (1 - even) + geometry.bounds[1] * even)
        return geometry.to_points(geometry.spread(even, self._face).reference)
