"""Solves a problem that has outputs, and gives them as a summary's entries or as traces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from apfos._job import chosen_backend
from apfos._spec.solver import Solver
from apfos_core.arrays import Array
from apfos_core.engines.base import Job, Solved
from apfos_core.engines.mlp.estimate import independent
from apfos_core.evolution.outputs import Answer, course_of, solve_for_outputs, train_for_outputs
from apfos_core.evolution.store import StepJournal
from apfos_core.functionals.meter import Meter
from apfos_core.functionals.quest import Quest
from apfos_core.functionals.reading import trace
from apfos_core.physics.equation import HeatEquation
from apfos_core.residuals.temperature import Temperature

#: By name, what the summary says of each output.
Entries: TypeAlias = dict[str, dict[str, Any]]


def solve_with_outputs(
    job: Job, solver: Solver, quests: Sequence[Quest], journal: StepJournal | None = None
) -> tuple[Solved, Entries]:
    """Solve a job that `make_job` made, as finely as φ and each output need."""
    if solver.uses_network:
        again, plain = replace(job, settings=job.settings._replace(checkpoint=None)), Solver()
        reference = Job(independent(job.formulation), job.goal, chosen_backend(plain))
        found = train_for_outputs(job, again, reference, quests, (solver.model, plain.model))
    else:
        found = solve_for_outputs(job, quests, solver.model, solver.basis, journal)
    return found[0], entries(quests, found[1], job.formulation.equation)


def entries(quests: Sequence[Quest], answers: Sequence[Answer], equation: HeatEquation) -> Entries:
    """An entry for each output. A solve with no correct digit has no answers, and gives None."""
    more = ("amplitude", "phase") if equation.frequency else ("greatest", "least")
    blank = dict.fromkeys(("value", *(more if equation.span else ()), "error"))
    found = {each.quest.name: each.reading.figures | {"error": each.error} for each in answers}
    return {each.name: blank | found.get(each.name, {}) for each in quests}


def traces(
    quests: Sequence[Quest], temperature: Temperature, tolerance: float, times: Array, or_own: bool
) -> dict[str, Any]:
    """The column `t`, and one for each output, whose rules suit the solver's `tolerance`.

    With `or_own`, a transient is read at times that follow its own steps instead.
    """
    if or_own and (own := course_of(temperature)) is not None:
        times = own
    meters = (Meter(each, temperature.formulation, tolerance) for each in quests)
    return {"t": times} | {
        meter.quest.name: [each.value for each in trace(meter, temperature, times)]
        for meter in meters
    }
