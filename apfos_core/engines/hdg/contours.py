"""Cuts a mesh along the contour of a function."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.engines.hdg import curves
from apfos_core.engines.hdg.mesh import Mesh, Place, Side, nodes_of, sign_changes
from apfos_core.geometries.base import Geometry
from apfos_core.support.clock import is_overdue

# A point this close to the contour, in ξ, is on it. A new side follows it as closely.
_ON_CONTOUR = 2e-11
# Shorter than that, so that a point where the function itself jumps through zero is on it too.
_STEP = 1e-11
# A chart built on a table is not smooth, so each halving of a side accepts more, up to a limit.
_RELAXATION, _LOOSEST = 10.0, 1e-7
# Every angle meets at a pole, and this far from it they are still told apart.
_OFF_POLE = 1e-7
# At a saddle the function has no slope, and only its round-off says what is on the contour.
_ROUND_OFF = 1e-14
_SAMPLES = np.linspace(0, 1, 9)  # Along a side; its peaks are sought apart.
# Each zoom shrinks a bracket fourfold round a peak, and eightfold round a root.
_ZOOMS, _NEWTON_STEPS, _RESPACINGS = 11, 5, 2
# Enough halvings to take a side from the size of a first element to the thinnest element.
_MOST_PASSES = 30
# The cosine of the greatest turn for which an arc is halved square to its chord.
_STRAIGHT = 0.7
_BETWEEN_NODES = curves.interpolation((curves.NODES[1:] + curves.NODES[:-1]) / 2)


class _Arc(NamedTuple):
    """The contour's way through one element. The function has this `sign` on its right."""

    start: Place
    end: Place
    ends: Array
    sign: float
    is_only: bool


class Contour:
    """Where `level`, a function of points that is smooth inside each element, has this `value`."""

    def __init__(self, geometry: Geometry, level: Callable[[Array], Array], value: float) -> None:
        self._geometry, self._level, self._value = geometry, level, value

    @np.errstate(all="ignore")
    def cut(
        self,
        mesh: Mesh,
        most_elements: int,
        among: Iterable[int] | None = None,
        leeway: float = 0.0,
    ) -> bool:
        """Cut every element that it crosses, or only some. False if that failed.

        The sides may miss it by the `leeway`, in ξ, which takes fewer of them.
        """
        elements = list(range(len(mesh)) if among is None else among)
        for attempt in range(_MOST_PASSES):
            if is_overdue():
                return False
            arcs = self._arcs(mesh, elements) if elements else []
            if not arcs or len(mesh) + len(arcs) > most_elements:
                return not arcs
            ends = np.array([arc.ends for arc in arcs])
            nodes, misses, signs = self._trace(ends)
            allowed = min(_ON_CONTOUR * _RELAXATION**attempt, _LOOSEST)
            elements = []
            for arc, curve, miss, sign in zip(arcs, nodes, misses, signs, strict=True):
                element, length = arc.start.side.element, math.dist(*arc.ends)
                if (
                    miss <= max(_ON_CONTOUR, leeway, min(allowed, 1e-5 * length))
                    and sign == arc.sign
                ):
                    slack = max(4 * miss, _ON_CONTOUR)
                    again = mesh.divide(arc.start, arc.end, curve, slack) and not arc.is_only
                else:
                    again = mesh.cut(element, arc.ends.mean(axis=0), self._bisector(arc.ends))
                    if not again and length > _LOOSEST:
                        return False
                elements += [element, len(mesh) - 1] * again
        return False

    def _arcs(self, mesh: Mesh, elements: list[int]) -> list[_Arc]:
        """For each element that is crossed, the two neighbouring crossings that are closest."""
        outlines = self._within_reach([mesh.outlines[k] for k in elements])
        sides = [side for outline in outlines for side in outline]
        if not sides:
            return []
        nodes = nodes_of(sides)
        shares = np.tile(_SAMPLES[:-1], (len(sides), 1))
        # A contour that grazes a side may go in and out between two even samples.
        peaks = [self._peak(nodes, sign)[:, None] for sign in (1, -1)]
        shares = np.sort(np.hstack([shares, *peaks]) % 1)
        points = curves.interpolation(shares) @ nodes
        heights, slopes = self._at(points), np.linalg.norm(self._gradient(points), axis=-1)
        slack = np.repeat(
            [max(_ON_CONTOUR, *(side.slack for side in each)) for each in outlines],
            [len(each) for each in outlines],
        )
        noise = _ROUND_OFF * np.fmax.reduce(np.abs(heights), None, initial=abs(self._value))
        heights = np.where(np.abs(heights) > slack[:, None] * slopes + noise, heights, 0)
        rows = iter(zip(shares.tolist(), heights.tolist(), strict=True))
        changes, senses = [], []
        for outline in outlines:
            samples = [(side, *each) for side in outline for each in zip(*next(rows), strict=True)]
            changes.append(sign_changes(samples))
            senses.append(-np.sign(next((value for *_, value in samples if value), 0)))
        brackets = [bracket for each in changes for bracket in each]
        roots = iter(self._roots(brackets) if brackets else ())
        arcs = []
        for each, sense in zip(changes, senses, strict=True):
            if crossings := [(side, next(roots)) for side, _, _ in each]:
                ends = np.array([side.at(share) for side, share in crossings * 2])
                k = int(np.linalg.norm(np.diff(ends, axis=0), axis=1)[: len(each)].argmin())
                start, end = (side.place(share) for side, share in (crossings * 2)[k : k + 2])
                if np.ptp(ends[k : k + 2], axis=0).max() > _ON_CONTOUR:
                    sign = sense * (-1) ** k
                    arcs.append(_Arc(start, end, ends[k : k + 2], sign, len(each) == 2))
        return arcs

    def _within_reach(self, outlines: list[list[Side]]) -> list[list[Side]]:
        """Those where the function's variation could take it to zero."""
        nodes = nodes_of([side for outline in outlines for side in outline])
        heights = self._at(nodes[:, [0, 3, 5, 7]])
        starts: Indices = np.cumsum([0] + [len(outline) for outline in outlines[:-1]])
        low = np.fmin.reduceat(np.fmin.reduce(heights, axis=1), starts)
        high = np.fmax.reduceat(np.fmax.reduce(heights, axis=1), starts)
        near: Mask = np.maximum(low, -high) <= high - low
        return [outlines[k] for k in np.flatnonzero(near)]

    def _peak(self, nodes: Array, sign: int) -> Array:
        """How far along each side the function is greatest, or least."""
        low, high, rows = np.zeros(len(nodes)), np.ones(len(nodes)), np.arange(len(nodes))
        for _ in range(_ZOOMS):
            shares = np.linspace(low, high, len(_SAMPLES), axis=1)
            heights = sign * self._at(curves.interpolation(shares) @ nodes)
            best = np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)
            low, high = (shares[rows, (best + k).clip(0, len(_SAMPLES) - 1)] for k in (-1, 1))
        return np.asarray(shares[rows, best])

    def _roots(self, brackets: list[tuple[Side, float, float]]) -> list[float]:
        nodes, rows = nodes_of([side for side, _, _ in brackets]), np.arange(len(brackets))
        low, high = np.array([bracket[1:] for bracket in brackets]).T
        for _ in range(_ZOOMS):
            shares = np.linspace(low, high, len(_SAMPLES), axis=1)
            heights = self._at(curves.interpolation(shares) @ nodes)
            past = (heights[:, 1:] * heights[:, :1] <= 0).argmax(axis=1)
            low, high = shares[rows, past], shares[rows, past + 1]
        before, after = heights[rows, past], heights[rows, past + 1]
        share = np.nan_to_num(before / (before - after)).clip(0, 1)
        return list((low + share * (high - low)).tolist())

    def _trace(self, ends: Array) -> tuple[Array, Array, Array]:
        """Curves between the ends (A, 2, 2), how far each misses, and the sign on its right."""
        nodes = curves.chords(ends[:, 0], ends[:, 1])
        for respacing in range(_RESPACINGS + 1):
            if respacing:
                # A curve is smoothest as a function of its own length.
                lengths = np.linalg.norm(curves.DERIVATIVE @ nodes, axis=-1) @ curves.INTEGRAL.T
                lag = np.nan_to_num(curves.NODES - lengths / lengths[:, -1:])
                nodes = curves.interpolation((curves.NODES + lag).clip(0, 1)) @ nodes
            for _ in range(_NEWTON_STEPS):
                nodes[:, 1:-1] -= self._offsets(nodes[:, 1:-1]).clip(-0.1, 0.1)
        between = _BETWEEN_NODES @ nodes
        misses = np.linalg.norm(self._offsets(between), axis=-1).max(axis=1)
        tangents = _BETWEEN_NODES @ curves.DERIVATIVE @ nodes
        # The mean is a whole sign only if the curve never doubles back.
        return nodes, misses, np.sign(curves.cross(self._gradient(between), tangents)).mean(axis=1)

    def _bisector(self, ends: Array) -> Array:
        """The normal of a cut that halves an arc, even round the tip of a long, thin ellipse."""
        first, second = self._gradient(ends)
        turns = first @ second < _STRAIGHT * np.linalg.norm(first) * np.linalg.norm(second)
        normal = second - first if turns else ends[1] - ends[0]
        return np.asarray(normal / np.linalg.norm(normal))

    def _offsets(self, points: Array) -> Array:
        """From the contour to the points, by Newton's method."""
        gradient = self._gradient(points)
        offsets = gradient * (self._at(points) / (gradient**2).sum(axis=-1))[..., None]
        return np.asarray(np.nan_to_num(offsets, nan=1.0, posinf=1.0, neginf=1.0))

    def _gradient(self, points: Array) -> Array:
        around = self._at(points[..., None, None, :] + _STEP * np.eye(2)[:, None] * [[1], [-1]])
        return np.asarray((around[..., 0] - around[..., 1]) / (2 * _STEP))

    def _at(self, points: Array) -> Array:
        reference = self._geometry.off_pole(points.reshape(-1, 2), _OFF_POLE)
        heights = self._level(self._geometry.to_points(reference)) - self._value
        return heights.reshape(points.shape[:-1])
