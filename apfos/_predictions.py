"""A fit's outputs: their values at the best fit, and the 95% interval of each."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from apfos._job import make_job
from apfos._outputs import Entries, solve_with_outputs
from apfos._spec.build import Built
from apfos._spec.solver import Solver
from apfos_core.backend import Backend
from apfos_core.drivers.parametric import NUDGE, state_of
from apfos_core.evolution.outputs import course_of
from apfos_core.functionals.derivatives import by_nudges, has_moving_jump
from apfos_core.functionals.meter import Meter
from apfos_core.functionals.quest import Quest
from apfos_core.functionals.reading import Reading, read
from apfos_core.functions.base import Values
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.messages import InputError, NumericalError, warn
from apfos_core.support.outcome import Progress, Status
from apfos_inverse.result import Verdict
from apfos_inverse.transport.inference import Inference


def predicted_outputs(
    inference: Inference, built: Built, solver: Solver, backend: Backend, progress: Progress
) -> tuple[Entries, Status]:
    """The summary's entries, and the status of the solve that gave their values.

    `built` has the unknowns open to change. That solve is as fine as the fit's own model was, or
    as an output's tolerance needs.
    """
    inferred = inference.inferred
    values, tangents = inferred.values, inferred.best.tangents
    formulation = formulate(built.equation.with_values(values), built.guess)
    job = make_job(formulation, solver, backend, progress)
    goal = replace(job.goal, tolerance=max(job.goal.tolerance, inference.model.tolerance))
    start = None if built.equation.span else state_of(tangents.temperature)
    quests = [each.with_values(values) for each in built.outputs]
    solved, entries = solve_with_outputs(replace(job, goal=goal, start=start), solver, quests)
    loose = [
        each.sought.name for each in inferred.findings if each.verdict is not Verdict.IDENTIFIED
    ]
    if loose:
        warn(f"the outputs have no intervals, since the data do not fix {' and '.join(loose)}")
    for quest in built.outputs:
        entry = entries[quest.name]
        entry["interval"] = [None, None]
        if not loose and entry["value"] is not None:
            if moves := _moves(inference, quest):
                # The model's own error counts as more noise, as it does for the unknowns.
                below, above = np.hypot(moves, entry["error"]).tolist()
                entry["interval"] = [entry["value"] - below, entry["value"] + above]
            else:
                warn(f"outputs.{quest.name} has no interval: it jumps, or a solve for it failed")
    return entries, solved.status


def _moves(inference: Inference, quest: Quest) -> tuple[float, float] | None:
    """How far the output's value falls and rises within the unknowns' 95% region.

    To first order it is least and greatest at two points on the rim of that region. It is solved
    for at both, so the interval follows an output that is far from linear.
    """
    if has_moving_jump(quest):
        return None
    best, posterior, model = inference.inferred.best, inference.inferred.posterior, inference.model
    space, tangents = posterior.space, best.tangents
    # The slope at an extreme errs as much as its place does, and the value by the square of that.
    precision = model.tolerance ** (1 if quest.kind == "integral" else 2)

    def reading(values: Values, temperature: Temperature) -> Reading:
        meter = Meter(quest.with_values(values), temperature.formulation, precision)
        return read(meter, temperature, course_of(temperature))

    middle = reading(space.values(tangents.x), tangents.temperature)
    moved = [space.values(tangents.x + NUDGE * axis) for axis in np.eye(len(best.x))]
    slopes = sum(
        weight * by_nudges(gauge, tangents.temperature, tangents.nudged, moved) / NUDGE
        for weight, gauge in middle.gauges_of("value")
    )
    direction = posterior.covariance(best) @ slopes
    if not (variance := float(direction @ slopes)) > 0:
        return 0.0, 0.0
    step, found = direction * np.sqrt(posterior.threshold / variance), [0.0]
    with suppress(InputError, NumericalError):
        for side in (-1, 1):
            values = space.values((tangents.x + side * step).clip(space.low, space.high))
            if (trial := model.solve(values, state_of(tangents.temperature))).error >= 1:
                return None
            there = reading(values, trial.temperature)
            found.append(there.figures["value"] - middle.figures["value"])
        return -min(found), max(found)
    return None
