"""Coordinates η in which one axis runs along the field lines, and the others label them.

Where B crosses the domain along the axis s of its own chart ξ, and lies in the other walls, each
line is the solution of dξ/ds = B^ξ/B^s. Picard's iteration finds all the lines at once, as series.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Derivative, inverses
from apfos_core.fields.magnetic import MagneticField
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.polynomials import axis_functions, axis_rule
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.geometries.tensors import (
    at_points,
    differentiated,
    interpolated,
    node_counts,
    on_product,
    plain_axes,
    to_series,
)

# A line's slope in ξ: one that is round-off, and one at which it nearly turns back.
_PARALLEL, _STEEPEST = 1e-12, 30.0
# By dimension: the nodes along each axis at first, and the most in all.
_FIRST_NODES, _MOST_IN_ALL = {2: 24, 3: 14}, {2: 140**2, 3: 90**3}
# The most nodes along one axis, which hold a ripple of order 100, and their growth in one step.
_MOST_NODES, _GROWTH = 800, 2.0
_MOST_STEPS = 100  # The iteration settles in about e times the lines' rate of divergence.
_FINEST = 1e-14  # Round-off in a line's place.


@dataclass(frozen=True, eq=False)
class FieldChart:
    """ξ = η + `shifts`(η), as d series, of which that on the axis `along` is zero.

    `error` is how far in ξ its lines may be from the true ones.
    """

    axes: tuple[Axis, ...]
    along: int
    shifts: Array
    error: float = 0.0

    @property
    def is_identity(self) -> bool:
        return self.shifts.size == len(self.axes)

    def on_product(self, nodes: Sequence[Array]) -> tuple[Array, Array]:
        """ξ (N, d), and ∂ξ/∂η (d, d, N)."""
        labels = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), -1)
        reference = _wrapped((labels + on_product(self.shifts, self.axes, nodes)).T, self.axes)
        return reference, self._jacobian(partial(on_product, self.shifts, self.axes, nodes))

    def jacobian(self, labels: Array) -> Array:
        """∂ξ/∂η at points η."""
        return self._jacobian(partial(at_points, self.shifts, self.axes, labels))

    def labels(self, reference: Array) -> Array:
        """η from ξ, by Newton's method."""
        labels, moving = reference.copy(), np.arange(len(reference) * (not self.is_identity))
        across = [k for k in range(len(self.axes)) if k != self.along]
        shifts, bounded = self.shifts[across], np.array(self.axes)[across] == Axis.BOUNDED
        jets = np.concatenate([shifts, *(differentiated(shifts, self.axes, k) for k in across)])
        for attempt in range(_MOST_STEPS):
            if not len(moving):
                break
            now, own = labels[moving], (moving[:, None], across)
            found = at_points(jets, self.axes, now).reshape(-1, len(across), len(now))
            gaps, slopes = (labels[own] - reference[own]).T + found[0], found[1:].swapaxes(0, 1)
            steps = (inverses(np.eye(len(across))[..., None] + slopes) * gaps).sum(axis=1).T
            # A step that is too long may start a cycle, which a shrinking limit breaks.
            moved = labels[own] - steps.clip(-1 / (3 + attempt), 1 / (3 + attempt))
            labels[own] = np.where(bounded, moved.clip(0, 1), moved)
            # The method squares the error, so a step this small was the last one needed.
            last = max(self.error, _FINEST) ** 0.5 / 10
            moving = moving[np.abs(labels[moving] - now).max(axis=1) > last]
        return labels

    def _jacobian(self, slope: Callable[[Derivative], Array]) -> Array:
        slopes = np.stack([slope((k,)) for k in range(len(self.axes))], axis=1)
        return np.asarray(np.eye(len(self.axes))[..., None] + slopes)


@lru_cache(maxsize=4)
def along_axis(field: MagneticField, geometry: Geometry) -> int | None:
    """The axis of the chart along which every line runs, if there is one."""
    if geometry.is_toroidal or geometry.cylindrical or not geometry.fills_chart:
        return None
    if geometry.follows_field:
        return 1
    inside = _in_chart(field, scattered(geometry, PROBES // 4))
    for axis, speeds in enumerate(inside):
        is_polar = Axis.RADIAL in geometry.axes
        steepest = np.abs(np.delete(inside, axis, 0)) / (_PARALLEL if is_polar else _STEEPEST)
        if not (speeds * np.sign(speeds[0]) > steepest).all() or geometry.axes[axis] is Axis.RADIAL:
            continue
        walls = (
            (across, _in_chart(field, scattered(geometry, PROBES // 32, face=name)))
            for name, (across, _) in geometry.faces.items()
            if across != axis
        )
        if all((np.abs(on[across]) < _PARALLEL * np.abs(on[axis])).all() for across, on in walls):
            return axis
    return None


@lru_cache(maxsize=4)
def trace_lines(
    field: MagneticField, geometry: Geometry, accuracy: float, least: tuple[int, ...] = (0,)
) -> FieldChart:
    """The chart to that accuracy, from at `least` so many nodes on each axis.

    Its `error` is infinite if the lines turn back, or do not close round a periodic axis.
    """
    axes, along, dimension = plain_axes(geometry), along_axis(field, geometry), geometry.dimension
    assert along is not None
    chart = FieldChart(axes, along, np.zeros((dimension, *[1] * dimension)))
    if Axis.RADIAL in geometry.axes:
        return chart
    # At tiny ε, a line that fails to close by very little still carries heat across the rest.
    accuracy = _FINEST if axes[along] is Axis.PERIODIC else max(accuracy, _FINEST)
    counts = np.maximum(np.full(dimension, float(_FIRST_NODES[dimension])), least)
    while True:
        shifts, drift = _iterate(field, geometry, chart, node_counts(axes, counts), accuracy)
        if np.abs(shifts).max() < _FINEST and drift < _PARALLEL:
            return chart
        sizes = [np.abs(shifts).swapaxes(0, 1 + k) for k in range(dimension)]
        tails = np.array([each[-3:].max() for each in sizes]).clip(_FINEST / 10)
        needed = counts * np.log(accuracy) / np.log(tails.clip(max=0.1))
        wanted = np.minimum(needed.clip(1.2 * counts, _GROWTH * counts), _MOST_NODES)
        wanted = np.where(tails > accuracy, wanted, counts)
        room = (_MOST_IN_ALL[dimension] / wanted.prod()) ** (1 / max((wanted > counts).sum(), 1))
        wanted = np.maximum(wanted * min(room, 1), counts)
        is_last = (wanted < counts + 1).all() or not np.isfinite(drift)
        error = np.inf if drift > _PARALLEL else float(tails.max())
        chart, counts = FieldChart(axes, along, shifts, error), wanted
        if is_last:
            return chart


def _iterate(
    field: MagneticField,
    geometry: Geometry,
    start: FieldChart,
    counts: tuple[int, ...],
    accuracy: float,
) -> tuple[Array, float]:
    """The shifts, and how far a line drifts in a turn. That is infinite if they never settle."""
    axes, along = start.axes, start.along
    nodes = [axis_rule(*pair)[0] for pair in zip(axes, counts, strict=True)]
    labels = np.stack(np.meshgrid(*nodes, indexing="ij"))
    shifts = on_product(start.shifts, axes, nodes).reshape(labels.shape)
    integral = _from_middle(axes[along], counts[along])
    for _ in range(_MOST_STEPS):
        reference = _wrapped((labels + shifts).reshape(len(axes), -1).T, axes)
        reference = geometry.off_pole(reference, _PARALLEL)
        speeds = _in_chart(field, Quadrature(geometry, reference, np.ones(len(reference))))
        if not (speeds[along] * speeds[along, 0] > 0).all():
            break
        slopes = (speeds / speeds[along]).reshape(labels.shape).swapaxes(1 + along, -1)
        slopes[along] = 0
        earlier, shifts = shifts, (slopes @ integral).swapaxes(1 + along, -1)
        if np.abs(shifts - earlier).max() <= 3 * accuracy:
            drift = np.abs(slopes.mean(axis=-1)).max() * (axes[along] is Axis.PERIODIC)
            return interpolated(shifts, axes), float(drift)
    return interpolated(shifts, axes), np.inf


@cache
def _from_middle(axis: Axis, count: int) -> Array:
    """From a row of values at the nodes to their integral from 1/2. Waves lose their mean."""
    places = np.append(axis_rule(axis, count)[0], 0.5)
    if axis is Axis.PERIODIC:
        rates = 2 * np.pi * ((np.arange(count) + 1) // 2).clip(1)
        table = -axis_functions(axis, count - 1, places, 1) / rates**2
    else:
        table = legendre.legvander(2 * places - 1, count) @ legendre.legint(np.eye(count), scl=0.5)
    return np.asarray(to_series(axis, count) @ (table[:-1] - table[-1]).T)


def _in_chart(field: MagneticField, quadrature: Quadrature) -> Array:
    """B·∇ξ; shape (d, N)."""
    gradients = quadrature.chart_derivatives[0]
    return np.asarray((gradients * field.vector(quadrature.points)).sum(axis=1))


def _wrapped(reference: Array, axes: Sequence[Axis]) -> Array:
    for k, axis in enumerate(axes):
        reference[:, k] = (
            reference[:, k] % 1 if axis is Axis.PERIODIC else reference[:, k].clip(0, 1)
        )
    return reference
