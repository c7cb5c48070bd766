"""How the data vary in time, so that no step passes over a jump or a short pulse.

Time is searched as a coordinate is for layers. Each part of a formula that depends on t alone is
one signal, and each whole function at a few points is some more.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.layers import find_layers
from apfos_core.diagnostics.profiles import divide
from apfos_core.functions.base import TIME, Function, GridValues, Ridge
from apfos_core.functions.composite import Clock, Composite, Parameter
from apfos_core.functions.formula import Formula
from apfos_core.geometries.base import Axis
from apfos_core.geometries.polynomials import axis_rule
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.messages import InputError

# Of a callable, this many even samples are all that is known, at so many points.
_SAMPLES, _POINTS = 1025, 16
_SEEN = 0.05  # Of a signal's range: if a step's nodes miss less, its own estimate sees the rest.
# Steps that were planned for other values may miss this many times as much, and may each lose this
# share of the tolerance, before it counts. Or the least change would call for a new plan.
_LEEWAY, _LOST_IN_A_STEP = 2.0, 0.1
_TINY = 1e-300  # In place of the size of a signal that is zero.
_SHRINK = 1.5  # Of a step that misses part of a signal.
_SAME_TIME = 1e-11  # Of the whole run.
# No quadrature is sure to meet a narrower feature, and no mesh follows one that moves.
_THINNEST_MOVING = 0.004
#: From times (n,) to some signals (n, k).
Signal = Callable[[Array], Array]


class Signals:
    """`breaks` are the times of jumps and kinks. `unresolved` names a thin feature that moves."""

    @np.errstate(all="ignore")
    def __init__(self, formulation: Formulation) -> None:
        equation, self.unresolved = formulation.equation, ""
        assert equation.end
        self._end, self._signals = equation.end, list[Signal]()
        self._nodes, breaks = [np.linspace(0, self._end, _SAMPLES)], [self._end]
        self._last_limit = np.inf
        self._moving: set[str] = set()
        for function, face in equation.functions():
            if function.is_timed:
                probes = scattered(equation.geometry, PROBES, face=face)
                known = {k: float(np.mean(each)) for k, each in equation.known_at(probes).items()}
                points = [probes.points[:_POINTS]]
                for ridge, point in self._ridges(function, probes.points, known):
                    self._nodes.append(ridge.nodes(0, self._end))
                    self._signals.append(partial(_as_column, ridge))
                    divisions = divide(ridge, 0, self._end, False) if ridge.switches else []
                    breaks += [each.place for each in divisions if each.kind != "steep"] * (
                        not len(point)
                    )
                    points.append(point)
                self._signals.append(partial(_at_points, function, np.vstack(points), known))
                # φ changes as 1/capacity, whose peaks are far sharper than the capacity's dips.
                if function is equation.capacity:
                    self._signals.append(partial(_reciprocal, function, self._signals[-1]))
        self.nodes = np.unique(np.concatenate(self._nodes).clip(0, self._end))
        self.breaks = np.unique(breaks)
        if self._signals:
            values = self._values(self.nodes)
            self._ranges = np.ptp(values, axis=0) + _SAME_TIME * np.abs(values).max(axis=0)
            self._integrals = np.gradient(self.nodes) @ np.abs(values)
            self._sizes = np.hypot.reduce(
                values * np.sqrt(np.gradient(self.nodes) / self._end)[:, None]
            )
        if self._moving:
            self.unresolved = self._thin_and_moving(formulation)

    @property
    def has_moving_features(self) -> bool:
        """Whether the place or the width of some feature in space changes with time."""
        return bool(self._moving)

    def step_end(
        self, start: float, length: float, nodes: Array, basis: Signal, tolerance: float
    ) -> float:
        """For a step of about that length. `basis` interpolates from `nodes`, shares of it."""
        limit = float(
            self.breaks[np.searchsorted(self.breaks[:-1], start + _SAME_TIME * self._end)]
        )
        # Two even steps, or one a little longer, do better than a sliver.
        count = np.ceil((limit - start) / length - 0.15)
        end = limit if count <= 1 else start + ((limit - start) / 2 if count == 2 else length)
        is_limited = False
        while end - start > _SAME_TIME * self._end and not self._is_met(
            start, end, nodes, basis, tolerance
        ):
            # Where the signals limit step after step, the last length is a good place to start.
            shorter = min((end - start) / _SHRINK, _SHRINK * self._last_limit)
            end, is_limited = start + shorter, True
        self._last_limit = end - start if is_limited else np.inf
        return end

    def missed_share(
        self, ends: Sequence[float], nodes: Array, basis: Signal, tolerance: float
    ) -> float:
        """The share of any signal that steps with these `ends` pass over, beyond what they may.

        It stands for a relative error of φ that the steps' own estimates cannot see. φ adds up a
        signal where it is slow to respond and follows it where it is quick, so both the integral
        of what is missed and its root mean square count.
        """
        if not self._signals:
            return 0.0
        lost, squares = np.zeros((2, len(self._ranges)))
        for start, end in pairwise([0.0, *ends]):
            missed, weights = self._missed(start, end, nodes, basis)
            own = np.abs(weights @ missed) / self._integrals.clip(_TINY)
            lost += own * (own > _LOST_IN_A_STEP * tolerance)
            is_unseen = np.abs(missed).max(axis=0) > _LEEWAY * _SEEN * self._ranges
            squares += is_unseen * (weights @ (missed / self._sizes.clip(_TINY)) ** 2) / self._end
        return float(np.maximum(lost, np.sqrt(squares)).max())

    def _is_met(
        self, start: float, end: float, nodes: Array, basis: Signal, tolerance: float
    ) -> bool:
        if not self._signals:
            return True
        missed, weights = self._missed(start, end, nodes, basis)
        is_seen = np.abs(missed).max(axis=0) <= _SEEN * self._ranges
        return bool((is_seen & (np.abs(weights @ missed) <= tolerance * self._integrals)).all())

    @np.errstate(all="ignore")
    def _missed(self, start: float, end: float, nodes: Array, basis: Signal) -> tuple[Array, Array]:
        """Each signal less its interpolant, at n times in a step (n, k), and the times' weights."""
        inside = self.nodes[(self.nodes > start) & (self.nodes < end)]
        edges = np.union1d(np.linspace(start, end, 5), inside)
        shares, weights = axis_rule(Axis.BOUNDED, 4)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * shares).ravel()
        margin = min(_SAME_TIME * self._end, (end - start) / 100)
        times = times.clip(start + margin, end - margin)
        seen = self._values(np.minimum(start + (end - start) * nodes, end - margin))
        missed = self._values(times) - basis((times - start) / (end - start)) @ seen
        return missed, np.outer(np.diff(edges), weights).ravel()

    def _values(self, times: Array) -> Array:
        values = np.hstack([each(times) for each in self._signals])
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _ridges(
        self, function: Function, points: Array, known: dict[str, float]
    ) -> Iterator[tuple[Ridge, Array]]:
        """Its parts over t alone, and those over t at any point where it was held to find them."""
        for part in function.parts() if isinstance(function, Composite) else ():
            if not isinstance(part, Composite) or not any(
                isinstance(e, Clock) for e in part.inputs
            ):
                continue
            (axis,) = (k for k, each in enumerate(part.inputs) if isinstance(each, Clock))
            held = {
                k: e.value
                for k, e in enumerate(part.inputs)
                if isinstance(e, Parameter) and k != axis
            }
            outer = part.outer
            for each in outer.structure(held) if isinstance(outer, Formula) else outer.structure():
                if axis not in each.axes:
                    continue
                if isinstance(each, GridValues):
                    self._nodes.append(each.nodes[list(each.axes).index(axis)])
                elif list(each.axes) == [axis]:
                    yield each, points[:0]
                elif isinstance(outer, Formula):
                    self._moving.add(function.label)
                    inputs = np.column_stack(
                        [e.unchecked(points, known=known) for e in part.inputs]
                    )
                    inputs[:, axis] = self._end / 2
                    levels = np.nan_to_num(each.level(inputs))
                    for row in {int(levels.argmin()), int(levels.argmax())}:
                        others = {
                            k: value for k, value in enumerate(inputs[row].tolist()) if k != axis
                        }
                        yield from (
                            (ridge, points[row : row + 1]) for ridge in outer.structure(others)
                        )

    def _thin_and_moving(self, formulation: Formulation) -> str:
        """Judged at times that crowd where the data change."""
        for time in np.quantile(
            np.concatenate(self._nodes[1:] or self._nodes), [0.1, 0.3, 0.5, 0.7, 0.9]
        ):
            for layer in find_layers(formulation.at_time(time)).contours:
                if layer.label in self._moving and layer.thickness < _THINNEST_MOVING:
                    return (
                        f"{layer.label} has a feature that changes in time, and is only "
                        f"{layer.thickness:.1g} of the domain wide"
                    )
        return ""


def _reciprocal(capacity: Function, signal: Signal, times: Array) -> Array:
    values = signal(times)
    # One that depends on φ is sampled at values which the run may never reach.
    if values.min() < 0 and "phi" not in capacity.variables:
        when = times[(values < 0).any(axis=1)].min()
        raise InputError(f"{capacity.label}: it must be positive, but is not at t = {when:.3g}")
    return 1 / values


def _as_column(ridge: Ridge, times: Array) -> Array:
    return ridge.profile(times)[:, None]


def _at_points(function: Function, points: Array, known: dict[str, float], times: Array) -> Array:
    tiled = np.tile(points, (len(times), 1))
    # What depends on position alone is found once, since locating a point in a torus is costly.
    parts = function.parts() if isinstance(function, Composite) else []
    fixed = (each for each in parts if not (each.is_timed or each.variables))
    done = {(each, ()): np.tile(each.unchecked(points), len(times)) for each in fixed}
    with np.errstate(all="ignore"):
        values = function.within(tiled, (), known | {TIME: times.repeat(len(points))}, done)
    return np.broadcast_to(values, len(tiled)).reshape(len(times), -1)
