"""Checks the error in space of a transient that takes planned steps at other values.

To check a step costs a factor. So only those steps are checked that would show a fault most.
"""

from itertools import groupby

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.examination import Audit
from apfos_core.evolution.models import Step
from apfos_core.evolution.stepping import initial_field, reconstructed
from apfos_core.functions.base import TIME
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.residuals.scheme import Formulation


def telling_steps(steps: list[Step], formulation: Formulation) -> list[int]:
    """The indices of the steps to check.

    The first step shows the initial value. On each discretisation, the last step shows the data
    that are always there, and those at which the parameters act most show any that come and go.
    """
    times = np.array([each.stages[-1].formulation.equation.time for each in steps])
    chosen, strengths = {0}, _strengths(formulation, times)
    for _, group in groupby(range(len(steps)), key=lambda k: id(steps[k].on)):
        own = list(group)
        chosen |= {
            own[-1],
            *(own[int(each[own].argmax())] for each in strengths if each[own].any()),
        }
    return sorted(chosen)


def examined(
    steps: list[Step], index: int, formulation: Formulation, negligible: float
) -> tuple[float, float]:
    """The residual of one step, and the error of φ̂ that the audit cannot rule out there."""
    step = steps[index]
    assert step.on
    first = steps[index - 1].stages[-1].phi_at if index else initial_field(formulation)
    steady = reconstructed(step, first)
    system = step.on.assemble(steady)
    return system.residual, Audit(steady).examine(system, negligible).error


def _strengths(formulation: Formulation, times: Array) -> list[Array]:
    """For each parameter of each function of time, the largest slope in it at each of the times.

    Unlike a value, a slope has no other terms to hide the far tail of a narrow feature.
    """
    equation, found = formulation.equation, list[Array]()
    for function, face in equation.functions():
        if function.is_timed and len(function.parameters) > 1:
            probes = scattered(equation.geometry, PROBES // 4, face=face)
            points = np.tile(probes.points, (len(times), 1))
            known = {k: np.tile(v, len(times)) for k, v in equation.known_at(probes).items()}
            known[TIME] = times.repeat(len(probes.weights))
            with np.errstate(all="ignore"):
                slopes = dict(function.parameter_slopes(points, known, {}))
            del slopes[TIME]
            for each in slopes.values():
                sizes = np.nan_to_num(np.abs(np.broadcast_to(each, len(points))))
                found.append(sizes.reshape(len(times), -1).max(axis=1))
    return found
