"""Chooses among the engines: which starts, when it hands over, and whose result is kept."""

from collections.abc import Sequence

from apfos_core.drivers.run import Effort, Run
from apfos_core.engines import engines
from apfos_core.engines.base import Engine, Estimate, Job
from apfos_core.support.clock import OutOfTimeError, interruptible, time_limit
from apfos_core.support.messages import InputError, NumericalError
from apfos_core.support.outcome import Status

# Another engine may mend these. Any other status ends the whole solve.
_WORTH_ANOTHER = (
    Status.STALLED,
    Status.MAX_MEMORY,
    Status.NO_STEADY_STATE,
    Status.UNRESOLVED,
    Status.MIN_EPSILON,
)
# No engine is likely to do better than one that round-off has stopped at this error.
_USUAL_ROUND_OFF = 1e-9
# An engine that was set aside, but is still ahead, goes on for this share of the other's effort.
_SHARE_WHILE_AHEAD = 0.25


def candidates(job: Job, model: str, basis: str = "auto") -> list[type[Engine]]:
    """The engines that the user's keys allow, that take the problem, and that are worth trying."""
    allowed = [each for each in engines() if each.model == model and basis in ("auto", each.basis)]
    if not (able := [each for each in allowed if not each.refusal(job.formulation)]):
        raise InputError(allowed[-1].refusal(job.formulation))
    return [each for each in able if len(able) == 1 or each.suits(job)] or able[-1:]


def adapt(job: Job, kinds: Sequence[type[Engine]], earlier: Engine | None = None) -> Estimate:
    """Refine until the job's goal is met, and give the best that these engines can do.

    Args:
        job: The problem and the goal.
        kinds: The engines to try, in order.
        earlier: An engine from another solve, whose resolution a cumulative one carries on from.
    """
    with time_limit(job.goal.seconds):
        return _best_of(job, kinds, earlier, Effort()).estimate()


def _best_of(
    job: Job,
    kinds: Sequence[type[Engine]],
    earlier: Engine | None,
    effort: Effort,
    aside: Run | None = None,
) -> Run:
    """Run the first engine, and then the others if it hands over. One may be waiting `aside`."""
    first, *others = kinds
    others = [each for each in others if each.basis != first.supersedes] or others
    try:
        run = Run(first(job, earlier if isinstance(earlier, first) else None), effort)
    except NumericalError:
        if not others:
            raise
        return _best_of(job, others, None, effort, aside)
    while not run.advance(may_hand_over=bool(others)):
        if aside and _has_its_turn(aside, run) and aside.advance() is Status.CONVERGED:
            return aside
    is_noisy = run.status is Status.ROUND_OFF and run.error > _USUAL_ROUND_OFF
    if not others or not (is_noisy or run.status in _WORTH_ANOTHER):
        return run
    try:
        with interruptible():
            other = _best_of(job, others, None, effort, run)
    except OutOfTimeError:
        run.status = Status.MAX_SECONDS
        return run
    except NumericalError:
        other = run
    if other is not run and other.status in (Status.CONVERGED, Status.NO_STEADY_STATE):
        return other
    # Where the second did far better, more of the first would be wasted.
    if run.is_set_aside and other.error > run.error / 10:
        while not run.advance():
            pass
    best = min(other, run, key=lambda each: (each.status is not Status.CONVERGED, each.error))
    if best.status is not Status.CONVERGED and Status.MAX_SECONDS in (other.status, run.status):
        best.status = Status.MAX_SECONDS
    return best


def _has_its_turn(aside: Run, run: Run) -> bool:
    """Whether an engine that handed over should take another step, since the next is no better."""
    next_cost = 3 * aside.engine.discretisation.cost
    is_cheap = aside.spent + next_cost < _SHARE_WHILE_AHEAD * run.spent
    return aside.is_set_aside and is_cheap and aside.error < run.error
