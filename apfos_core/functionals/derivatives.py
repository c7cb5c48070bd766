"""The derivatives of a gauge in the parameters that are varied."""

from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array
from apfos_core.functionals.gauge import SOLVED, Gauge
from apfos_core.functionals.quest import Quest
from apfos_core.functions.base import TIME, Values
from apfos_core.functions.composite import Composite
from apfos_core.functions.formula import Formula
from apfos_core.residuals.temperature import Temperature


def has_moving_jump(quest: Quest) -> bool:
    """Whether the formula jumps at a place that the solution or a parameter moves.

    The slopes at fixed points miss all that such a move does to the output.
    """
    parts = quest.formula.parts() if isinstance(quest.formula, Composite) else []
    return any(
        part.outer.jumps_along(axis)
        for part in parts
        if isinstance(part, Composite) and isinstance(part.outer, Formula)
        for axis, each in enumerate(part.inputs)
        if each.variables & set(SOLVED) or each.parameters - {TIME}
    )


def is_of_phi_alone(gauge: Gauge) -> bool:
    """Whether the change in φ is all that its derivative needs from the solution."""
    return gauge.formula.variables <= {"phi"}


def with_solution_held(gauge: Gauge, temperature: Temperature, values: Values) -> Array:
    """The derivative in each number and each node through the formula alone."""
    return np.concatenate(
        [
            np.broadcast_to(gauge.own_slopes(temperature, name), np.shape(each)).ravel()
            for name, each in values.items()
        ]
    )


def along_tangents(
    gauge: Gauge, temperature: Temperature, tangents: Sequence[Temperature]
) -> Array:
    """The change in a gauge of φ alone that each of these changes in φ makes, exactly."""
    slopes = gauge.slopes(temperature)
    if not any(slopes):
        return np.zeros(len(tangents))
    return np.array(
        [
            sum(
                float(slope["phi"] @ change["phi"])
                for slope, change in zip(slopes, gauge.solved(each), strict=True)
            )
            for each in tangents
        ]
    )


def by_nudges(
    gauge: Gauge, temperature: Temperature, nudged: Sequence[Temperature], moved: Sequence[Values]
) -> Array:
    """The change in any gauge from a solution to each that was nudged to the `moved` values."""
    terms = gauge.terms(temperature)
    pairs = zip(nudged, moved, strict=True)
    return np.array([(gauge.with_values(own).terms(each) - terms).sum() for each, own in pairs])
