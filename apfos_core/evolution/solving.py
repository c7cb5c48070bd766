"""The one place that tells a steady problem from a transient and from a periodic one."""

from functools import partial
from itertools import count

from apfos_core.backend import Backend
from apfos_core.drivers.controller import adapt, candidates
from apfos_core.engines.base import Engine, Estimate, Job
from apfos_core.evolution.continuation import solve_with_continuation
from apfos_core.evolution.periodic import solve_periodic
from apfos_core.evolution.store import STATED, StepJournal
from apfos_core.evolution.transformed import solve_with_transform
from apfos_core.evolution.transient import Transient
from apfos_core.residuals.catalogue import is_built_in
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.clock import time_limit
from apfos_core.support.outcome import Goal


def solve_problem(
    job: Job,
    model: str,
    basis: str = "auto",
    journal: StepJournal | None = None,
    earlier: Engine | None = None,
) -> Estimate:
    """Solve with the engines that these keys allow, and with help for any sharp band in φ.

    A steady problem carries on from the resolution of an `earlier` engine, if one is given.
    """
    equation, kinds = job.formulation.equation, candidates(job, model, basis)
    if not equation.is_nonlinear or equation.frequency or kinds[0].is_nonlinear:
        return solve_job(job, kinds, journal, earlier)
    if not is_built_in(job.formulation.scheme):
        return solve_job(job, kinds, journal, earlier)
    numbers = count()

    def solve(own: Job) -> Estimate:
        name, is_stated = f"solve {next(numbers)}", own.formulation is job.formulation
        able = kinds if is_stated else candidates(own, model, basis)
        kept = journal and journal.for_solve(STATED if is_stated else name)
        return solve_job(own, able, kept, earlier)

    with time_limit(job.goal.seconds):
        return solve_with_continuation(job, partial(solve_with_transform, solve=solve))


def solve_job(
    job: Job,
    kinds: list[type[Engine]],
    journal: StepJournal | None = None,
    earlier: Engine | None = None,
) -> Estimate:
    equation = job.formulation.equation
    if equation.frequency:
        return solve_periodic(job, kinds)
    if equation.end and not kinds[0].spans_time:
        return Transient(job, kinds, journal).run()
    first = next((k for k, kind in enumerate(kinds) if isinstance(earlier, kind)), 0)
    return adapt(job, kinds[first:], earlier)


def solve_reference(model: str, backend: Backend, formulation: Formulation, goal: Goal) -> Estimate:
    """For `Job.reference`."""
    return solve_problem(Job(formulation, goal, backend), model)
