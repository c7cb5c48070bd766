"""A drawn problem with its independent answer, and the measure of a solution's error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import apfos
from drawn.formulas import Term

#: A result is wrong if its error is more than this many times what it claims.
MARGIN = 3
#: No reference claims to be better than this, which allows for round-off in its sums.
_ROUND_OFF = 1e-13
#: The error is measured at 2 to this power points, which share so many different times.
_POINTS_POWER, _TIMES = 14, 256


class Mark(NamedTuple):
    """A thin feature on an axis of the unit cube. Time is the axis after those of space."""

    axis: int
    place: float
    width: float


@dataclass
class Case:
    """A problem, and what it takes to judge a solution of it.

    Attributes:
        name: The features that were drawn, in words.
        tables: The tables of the problem file, in which a formula may be a Term.
        points: Shape (N, d). In a transient the time is one more column.
        weights: Shape (N,). They integrate over the volume and the run, up to a constant.
        answer: Given points and `fine`, φ with shape (N,). For a periodic state it has the shape
            (2, N), and holds the steady part and the complex wave. With `fine` false it must use
            a coarser discretisation, if it has any, so that the gap measures its accuracy.
        engines: The values of `solver.basis` that a sensible user might force.
        neglected: The relative size of any term of the equation that the answer leaves out.
        is_costly: Whether it repeats a large solve at many times, which is too slow for a test.
    """

    name: str
    tables: dict
    points: np.ndarray
    weights: np.ndarray
    answer: Callable
    engines: tuple = ()
    neglected: float = 0.0
    is_costly: bool = False

    @cached_property
    def written(self):
        """The tables with each formula as text, and with the parameters that those use."""
        parameters = {}

        def write(value):
            if isinstance(value, dict):
                return {key: write(each) for key, each in value.items()}
            if isinstance(value, list | tuple):
                return [write(each) for each in value]
            if isinstance(value, Term):
                parameters.update(value.parameters)
                return value.label if value.kind == "number" else str(value)
            return value.item() if isinstance(value, np.generic) else value

        tables = write(self.tables)
        return tables | ({"parameters": write(dict(parameters))} if parameters else {})

    @cached_property
    def problem(self):
        return apfos.Problem(**self.written)

    @cached_property
    def exact(self):
        return self.answer(self.points, True)

    @cached_property
    def accuracy(self):
        """The relative L2 error that the reference itself may have."""
        return self._gap(self.answer(self.points, False)) + self.neglected + _ROUND_OFF

    def error(self, solution):
        """The relative L2 error. Of a periodic state's two parts, the worse one counts.

        A transient that stopped early is judged up to the time that it reached, if any.
        """
        if "frequency" in self.tables.get("time", {}):
            wave = solution.wave(self.points)
            return self._gap(np.array([wave.steady, wave.amplitude * np.exp(-1j * wave.phase)]))
        kept = np.ones(len(self.points), bool)
        if "time" in self.tables and solution.status != "converged":
            kept = self.points[:, -1] <= solution.summary["time"]["end"]
        return self._gap(solution(self.points[kept]), kept) if kept.any() else 0.0

    def _gap(self, values, kept=slice(None)):
        exact, weights = self.exact[..., kept], self.weights[kept]
        squares = np.abs(values - exact) ** 2 @ weights / (np.abs(exact) ** 2 @ weights)
        return float(np.sqrt(squares.max()))


def is_understated(error, estimate, accuracy):
    """Whether an error is over three times both the claim and the reference's own accuracy."""
    return not error <= MARGIN * max(estimate, accuracy)


def sample(shape, marks, end=None):
    """Points and weights over a shape, and over a run if it has an `end`.

    They are Sobol's points. On an axis that has marks, half of them crowd towards those, and the
    weights make up for it. So a thin feature counts rightly, and no harmonic is aliased.
    """
    dimension = len(shape.coordinates)
    unit = qmc.Sobol(dimension + bool(end), seed=0).random_base2(_POINTS_POWER).T
    if end:
        unit[-1] = (np.floor(_TIMES * unit[-1]) + 0.5) / _TIMES
    weights = np.ones(unit.shape[1])
    for axis in {mark.axis for mark in marks}:
        own = [mark for mark in marks if mark.axis == axis]
        ends = panels(own, 16, ratio=1.3)
        middles, sizes = (ends[1:] + ends[:-1]) / 2, np.diff(ends)
        crowds = [sizes / (mark.width + np.abs(middles - mark.place)) for mark in own]
        shares = (sizes + np.mean([each / each.sum() for each in crowds], axis=0)) / 2
        before = np.append(0, np.cumsum(shares))
        weights *= (sizes / shares)[np.searchsorted(before[1:-1], unit[axis])]
        unit[axis] = np.interp(unit[axis], before, ends)
    points, volume = shape.place(*unit[:dimension])
    return np.column_stack([*points, *([end * unit[-1]] if end else [])]), weights * volume


def panels(marks, count, ratio=1.7):
    """The ends of panels on [0, 1]: `count` even ones, and others that close in on each mark."""
    ends = np.array([0.0, 1.0, *(mark.place for mark in marks)])
    for _, place, width in sorted(marks, key=lambda mark: mark.width):
        for step in width / 2 * ratio ** np.arange(np.log(4 / count / width) / np.log(ratio)):
            ends = _with_new(ends, place + np.array([-step, step]), step * (1 - 1 / ratio) / 2)
    return np.unique(_with_new(ends, np.linspace(0, 1, count + 1), 0.25 / count))


def _with_new(ends, new, gap):
    """Add the new ends that keep a gap from the old, since a sliver would bring in round-off."""
    is_clear = np.abs(new[:, None] - ends).min(axis=1) > gap
    return np.append(ends, new[is_clear & (new > 0) & (new < 1)])
