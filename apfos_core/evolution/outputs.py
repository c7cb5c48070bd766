"""Solves a problem for its outputs: ever more finely, until each has an error that will do.

The L2 norm of φ may hardly feel an output, so no engine's estimate speaks for one. The problem is
therefore always solved once more, with a lower tolerance and with the outputs guiding any local
refinement. An output's error comes from how far that moved it.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.drivers.parametric import state_of
from apfos_core.engines.base import Engine, Job, Solved
from apfos_core.evolution.models import Stepped
from apfos_core.evolution.solving import solve_problem
from apfos_core.evolution.store import StepJournal
from apfos_core.functionals.emphasis import Emphasis
from apfos_core.functionals.errors import REAL_FALL, Accuracy, error_of
from apfos_core.functionals.meter import Meter
from apfos_core.functionals.quest import Quest
from apfos_core.functionals.reading import Reading, read
from apfos_core.residuals.potential import FromPotential
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import OutOfTimeError, time_limit
from apfos_core.support.messages import InputError, NumericalError, quietly, warn
from apfos_core.support.outcome import Status

#: Each further solve aims to lower the L2 error by between these factors.
LEAST_GAIN, _MOST_GAIN = 5.0, 30.0
_FIRST_GAIN = 3.0  # The solve that only tests the outputs is just fine enough to count as finer.
# A solution with less error than this is left as it is, since round-off would stop a finer one.
_FINEST = 1e-12
_MOST_SOLVES = 10  # So many of even the least gain lower the error two million times.
# An output is given up once so many solves have not halved its relative error.
_PATIENCE = 3
# A solve that only tests the outputs may take so many times the effort of the first, or else so
# many nominal seconds.
_TIMES_THE_EFFORT, _LEAST_EFFORT = 8.0, 3.0
# A network is held against a reference that has this share of its tolerances, and of its time.
_FOR_THE_REFERENCE = 0.25
# A trace has at least so many times, and more if the formula itself may have features in time.
_LEAST_TIMES, _TIMES_FOR_A_CLOCK = 40, 256
# These say why a finer solve could not be had. Any other ending is put down to the output.
_LIMITS = Status.MAX_SECONDS, Status.MAX_MEMORY, Status.ROUND_OFF, Status.INTERRUPTED


@dataclass(frozen=True)
class Answer:
    """An output's `reading`, and the estimate of its absolute `error`."""

    quest: Quest
    reading: Reading
    error: float

    @property
    def excess(self) -> float:
        """The error over that which the output's tolerance allows, or zero if it has none."""
        return self._over_allowed(self.error)

    @property
    def is_beyond_the_rule(self) -> bool:
        """Whether the tolerance would be missed even if the solution were exact."""
        return self._over_allowed(self.reading.error) > 1

    @property
    def shortfall(self) -> str:
        """A warning that it misses its tolerance."""
        cause = "; no rule here follows its formula more closely" * self.is_beyond_the_rule
        return (
            f"outputs.{self.quest.name} has an estimated error of {self.error:.2g} in "
            f"{self.reading.size:.3g}, for a tolerance of {self.quest.tolerance:g}{cause}"
        )

    def _over_allowed(self, error: float) -> float:
        if self.quest.tolerance is None or not error:
            return 0.0
        return error / max(self.quest.tolerance * self.reading.size, error * 1e-30)


@dataclass
class _Level:
    """One solve, with its `warnings` and its outputs. It has no `answers` if it has no digit."""

    solved: Solved
    engine: Engine | None
    effort: float
    warnings: list[str]
    answers: list[Answer] = field(default_factory=list)

    @property
    def excess(self) -> float:
        return max((each.excess for each in self.answers), default=0.0)


def solve_for_outputs(
    job: Job, quests: Sequence[Quest], model: str, basis: str, journal: StepJournal | None = None
) -> tuple[Solved, list[Answer]]:
    """Solve with a spectral model. The status is `converged` only if every tolerance is met."""
    return _told(_refined(job, quests, model, basis, journal))


def train_for_outputs(
    job: Job, again: Job, reference: Job, quests: Sequence[Quest], models: tuple[str, str]
) -> tuple[Solved, list[Answer]]:
    """Solve with a model that cannot judge itself, and hold its outputs against a reference's.

    Args:
        job: The problem and the goal.
        again: The same without a checkpoint, for training afresh to a lower tolerance.
        reference: The same problem for the model that judges.
        quests: The outputs.
        models: The model that trains, and the one that judges.
    """
    deadline, goal, share = time.perf_counter() + job.goal.seconds, job.goal, _FOR_THE_REFERENCE
    stricter = [replace(q, tolerance=q.tolerance and share * q.tolerance) for q in quests]
    own = replace(goal, tolerance=share * goal.tolerance, seconds=share * goal.seconds)
    trusted = _refined(replace(reference, goal=own), stricter, models[1], "auto", None)
    meters, levels = _meters(job, quests), list[_Level]()

    def judge(meter: Meter, reading: Reading) -> float:
        (known,) = (each for each in trusted.answers if each.quest.name == meter.quest.name)
        gaps = (abs(each - known.reading.figures[key]) for key, each in reading.figures.items())
        return max(gaps) + known.error

    level = _solved(job, models[0], "auto", max(deadline - time.perf_counter(), own.seconds))
    while True:
        if trusted.answers and _end_of(trusted.solved) == _end_of(level.solved):
            times = course_of(trusted.solved.temperature)
            level.answers = _answers(level.solved.temperature, meters, times, judge)
        levels.append(level)
        if level.solved.status is not Status.CONVERGED or level.excess <= 1:
            break
        if _is_hopeless(levels) or (seconds := deadline - time.perf_counter()) <= 0:
            break
        tolerance = level.solved.error_estimate / float(np.clip(2 * level.excess, 3, _MOST_GAIN))
        finer = replace(again, goal=replace(goal, tolerance=tolerance))
        level = _solved(finer, models[0], "auto", seconds)
    ending = Status.MAX_SECONDS if time.perf_counter() > deadline else level.solved.status
    if not level.answers and level.solved.status is Status.CONVERGED:
        level.warnings.append("the outputs are not given, since the solve that checks them failed")
        level.solved = replace(level.solved, status=Status.UNMET_OUTPUT)
    if len(levels) > 1:
        usable = [each for each in levels if each.solved.error_estimate <= goal.tolerance]
        level = min(usable, key=lambda each: each.excess)
        level.solved = replace(level.solved, status=Status.CONVERGED)
    return _told(_with_true_status(level, ending))


def _refined(
    job: Job, quests: Sequence[Quest], model: str, basis: str, journal: StepJournal | None
) -> _Level:
    """The finest solve that was needed, or that could be had."""
    deadline, meters = time.perf_counter() + job.goal.seconds, _meters(job, quests)
    levels = [_solved(job, model, basis, job.goal.seconds, journal)]
    _judge(levels, meters)
    ending = levels[0].solved.status
    while ending is Status.CONVERGED and (last := levels[-1]).answers:
        error = last.solved.error_estimate
        is_tested = _is_really_finer(last.solved, levels[0].solved) or len(levels) > _PATIENCE
        if (is_tested and last.excess <= 1) or _is_hopeless(levels):
            break
        if error < _FINEST or (seconds := deadline - time.perf_counter()) <= 0:
            ending = Status.ROUND_OFF if error < _FINEST else Status.MAX_SECONDS
            break
        # In 3D a mode that the rougher solve left out of one shell could stay out unnoticed.
        earlier = last.engine if job.formulation.geometry.dimension == 2 else None
        last.engine = None
        try:
            finer = _solved(_finer(job, levels), model, basis, seconds, earlier=earlier)
        except (InputError, NumericalError, OutOfTimeError):
            ending = Status.MAX_SECONDS if time.perf_counter() > deadline else Status.UNMET_OUTPUT
            break
        ending = finer.solved.status
        if finer.solved.error_estimate >= error or _end_of(finer.solved) != _end_of(last.solved):
            break
        finer.solved = replace(finer.solved, status=Status.CONVERGED)
        levels.append(finer)
        _judge(levels, meters)
    return _with_true_status(levels[-1], ending)


def _finer(job: Job, levels: list[_Level]) -> Job:
    """The job for the next solve, which is steered by the outputs that are still short."""
    last, goal = levels[-1], job.goal
    gain = np.clip(2 * last.excess**1.5, LEAST_GAIN, _MOST_GAIN) if levels[1:] else _FIRST_GAIN
    goal = replace(goal, tolerance=last.solved.error_estimate / float(gain))
    if last.excess <= 1:
        goal = replace(goal, effort=max(_TIMES_THE_EFFORT * levels[0].effort, _LEAST_EFFORT))
    unmet = [each for each in last.answers if each.excess > 1 and levels[1:]]
    temperature = last.solved.temperature
    gauges = [part.gauge for each in unmet or last.answers for part in each.reading.parts[:3]]
    start = None if job.formulation.equation.span else state_of(temperature)
    return replace(job, goal=goal, start=start, emphasis=Emphasis(gauges, temperature))


def _solved(
    job: Job,
    model: str,
    basis: str,
    seconds: float,
    journal: StepJournal | None = None,
    earlier: Engine | None = None,
) -> _Level:
    """Its warnings are held back, since a later solve may take its place."""
    with quietly() as warnings, time_limit(seconds):
        estimate = solve_problem(job, model, basis, journal, earlier)
        return _Level(estimate.conclude(), estimate.engine, estimate.effort, warnings)


def _meters(job: Job, quests: Sequence[Quest]) -> list[Meter]:
    return [Meter(each, job.formulation, job.goal.tolerance) for each in quests]


def _judge(levels: list[_Level], meters: list[Meter]) -> None:
    """Give the last level its answers, against the latest one that was really coarser."""
    fine, coarser = levels[-1].solved, [each.solved for each in levels[:-1]]
    if fine.error_estimate >= 1:
        return
    real = [each for each in coarser if _is_really_finer(fine, each)]
    coarse, untested = next(iter((*real[-1:], *coarser)), None), fine.error_estimate
    if real:
        pairs = zip(_parts_of_error(fine), _parts_of_error(real[-1]), strict=True)
        untested = max((now for now, then in pairs if now > REAL_FALL * then), default=0.0)
    earlier = (coarse.temperature, coarse.error_estimate) if coarse else None
    own = fine.temperature, fine.error_estimate
    levels[-1].answers = answers_against(meters, own, earlier, untested)


def answers_against(
    meters: list[Meter],
    fine: tuple[Temperature, float],
    coarse: tuple[Temperature, float] | None,
    untested: float = 0.0,
) -> list[Answer]:
    """Read the outputs off one solution, with errors from how far they are from a coarser one's.

    Each solution comes with its relative L2 error. `untested` is any part of the finer one's that
    is known not to have fallen.
    """
    (temperature, error), (earlier, before) = fine, coarse or (None, 0.0)
    fall = error / before if error < before else 1.0
    accuracy = Accuracy(error, fall, untested if fall <= REAL_FALL else error)

    def judge(_: Meter, reading: Reading) -> float:
        return error_of(reading, temperature, earlier, accuracy)

    return _answers(temperature, meters, course_of(temperature), judge)


def _answers(
    temperature: Temperature,
    meters: list[Meter],
    times: Array | None,
    judge: Callable[[Meter, Reading], float],
) -> list[Answer]:
    """`judge` gives the error that the solution puts into a reading."""
    answers = []
    for meter in meters:
        own = times
        if times is not None and meter.quest.formula.is_timed:
            own = np.union1d(times, np.linspace(0, times[-1], _TIMES_FOR_A_CLOCK + 1))
        reading = read(meter, temperature, own)
        answers.append(Answer(meter.quest, reading, reading.error + judge(meter, reading)))
    return answers


def _is_really_finer(fine: Solved, coarse: Solved) -> bool:
    """An estimate can fall with no more unknowns, as when the audit's doubt was settled."""
    is_same = "time" not in fine.details and fine.details["unknowns"] == coarse.details["unknowns"]
    return fine.error_estimate <= REAL_FALL * coarse.error_estimate and not is_same


def _parts_of_error(solved: Solved) -> list[float]:
    """A transient's errors in time and in space, of which a finer solve may lower only one."""
    details = solved.details.get("time", {})
    return [details[key] for key in ("error_in_time", "error_in_space") if key in details]


def _end_of(solved: Solved) -> float | None:
    end: float | None = solved.details.get("time", {}).get("end")
    return end


def course_of(temperature: Temperature) -> Array | None:
    """Times that follow a transient's course, several to each step, or None if it is not one."""
    model, end = temperature.model, temperature.formulation.equation.end
    if not end:
        return None
    model = model.theta.model if isinstance(model, FromPotential) else model
    ends = np.append(0, model.steps.ends if isinstance(model, Stepped) else end)
    count = max(-(-_LEAST_TIMES // (len(ends) - 1)), 2)
    return np.unique(np.linspace(ends[:-1], ends[1:], count + 1))


def _is_hopeless(levels: list[_Level]) -> bool:
    """Whether no output that is short of its tolerance is likely to gain from another solve."""
    short = [k for k, each in enumerate(levels[-1].answers) if each.excess > 1]
    # The first level's errors are only a cautious guess, so they show no trend.
    before = [each.answers for each in levels[1:-_PATIENCE]]

    def is_stuck(k: int) -> bool:
        answer, least = levels[-1].answers[k], min((a[k].excess for a in before), default=np.inf)
        return (answer.is_beyond_the_rule and len(levels) > 1) or answer.excess > least / 2

    return len(levels) >= _MOST_SOLVES or (bool(short) and all(map(is_stuck, short)))


def _with_true_status(level: _Level, ending: Status) -> _Level:
    """A level whose φ has converged is still not `converged` if an output is short."""
    short = [each for each in level.answers if each.excess > 1]
    if short and level.solved.status is Status.CONVERGED:
        status = ending if ending in _LIMITS else Status.UNMET_OUTPUT
        level.solved = replace(level.solved, status=status)
    level.warnings += [each.shortfall for each in short]
    return level


def _told(level: _Level) -> tuple[Solved, list[Answer]]:
    for message in level.warnings:
        warn(message)
    return level.solved, level.answers
