"""Reads an output off a solution at one time, by placing a gauge to suit it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.layers import Layers, find_layers
from apfos_core.functionals.cells import Region
from apfos_core.functionals.cubature import climb, integrate
from apfos_core.functionals.gauge import Gauge, Stations, formula_at
from apfos_core.functionals.quest import Quest
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Neumann
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import Temperature

# The points that a rule may use: as a matter of course, and where a tolerance needs more. A
# solution in time is read at many times, so each of those may use fewer.
_POINTS, _POINTS_IN_TIME = (40_000, 1_000_000), (6_000, 100_000)
_OF_THE_SOLVER = 0.1  # A rule's own error aims at this share of the tolerance on φ.
_SHARE_OF_TOLERANCE = 0.3  # What the rule's own error may use up.
# A rule that integrates a formula to this share has nodes on every peak that it has met.
_TO_FIND_PEAKS = 1e-3


class Measured(NamedTuple):
    """A `gauge` that was placed to suit one solution, with its `value` there.

    `error` is that of the rule or the search alone, as if the solution were exact.
    """

    gauge: Gauge
    value: float
    error: float


class Meter:
    """Reads one output off any solution of a formulation, which is solved to this `tolerance`.

    `precision` is the relative error at which its rules and searches aim.
    """

    def __init__(self, quest: Quest, formulation: Formulation, tolerance: float) -> None:
        self.quest = quest
        self.precision = min(
            _OF_THE_SOLVER * tolerance, _SHARE_OF_TOLERANCE * (quest.tolerance or np.inf)
        )
        self._regions = [
            Region(formulation.geometry, face, _layers(quest, formulation, face))
            for face in (quest.faces if quest.point is None else ())
        ]

    def measure(
        self, temperature: Temperature, time: float | None = None, size: float = 0.0
    ) -> Measured:
        """The output at one `time`. Its error counts against its value, or a greater `size`."""
        quest, frozen = self.quest, temperature if time is None else snapshot(temperature, time)
        if quest.point is not None:
            gauge = Gauge(quest.formula, [Stations(quest.point, np.ones(1))], time)
            return Measured(gauge, gauge.value(temperature), 0.0)
        sign = -1.0 if quest.kind == "minimum" else 1.0
        budget = _POINTS if time is None else _POINTS_IN_TIME

        def integrand(at: Quadrature) -> Array:
            return sign * formula_at(quest.formula, frozen, at)

        is_enough = partial(self._is_enough, *budget, size)
        rules = [(region, integrate(region, integrand, is_enough)) for region in self._regions]
        if quest.kind == "integral":
            return Measured(
                Gauge(quest.formula, [rule.site(region) for region, rule in rules], time),
                sum(rule.integral for _, rule in rules),
                sum(float(rule.errors.sum()) for _, rule in rules),
            )
        summits = [climb(region, integrand, rule, self.precision) for region, rule in rules]
        top = max(summits, key=lambda each: each.value)
        error = max(each.value + each.error for each in summits) - top.value
        gauge = Gauge(quest.formula, [Stations(top.at, np.ones(1))], time)
        return Measured(gauge, sign * top.value, error)

    def _is_enough(
        self,
        usual: int,
        most: int,
        size: float,
        integral: float,
        error: float,
        whole: float,
        used: int,
    ) -> bool:
        if self.quest.kind != "integral":
            return error <= _TO_FIND_PEAKS * whole or used > usual
        share = _SHARE_OF_TOLERANCE / len(self._regions)
        if self.quest.tolerance and error > share * self.quest.tolerance * max(abs(integral), size):
            # An integral that cancels to round-off can meet no relative tolerance.
            return used > most or error < 1e-14 * whole
        return error <= self.precision * max(whole, size) or used > usual


def _layers(quest: Quest, formulation: Formulation, face: str | None) -> Layers:
    """The formula's jumps and narrow features, which are found as those of a datum would be.

    The solution may peak at a narrow feature of the data, so a search for an extreme has those too.
    """
    equation = formulation.equation
    if face is None:
        equation = replace(equation, reaction=quest.formula)
    else:
        equation = replace(equation, boundary=equation.boundary | {face: Neumann(quest.formula)})
    searched = [find_layers(replace(formulation, equation=equation))]
    is_wide = quest.kind != "integral" or "load" in quest.formula.variables
    searched += [find_layers(formulation)] if face else []

    def counts(label: str, own_face: str | None) -> bool:
        return own_face == face and (is_wide or label == quest.formula.label)

    contours = {
        (each.level, each.value): each
        for layers in searched
        for each in layers.contours
        if counts(each.label, each.face)
    }
    detail = [each for each in searched[0].detail if counts(*each[:2])]
    return Layers(list(contours.values()), [], detail)
