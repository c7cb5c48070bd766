"""One pass over a transient, with its steps and its discretisation adapted as it goes."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.signals import Signals
from apfos_core.engines.base import Job
from apfos_core.evolution.crossing import Missed
from apfos_core.evolution.enthalpy import Field
from apfos_core.evolution.radau import radau_for
from apfos_core.evolution.resolution import Resolution
from apfos_core.evolution.stepping import Attempt, Stepper, initial_field
from apfos_core.evolution.store import StepList
from apfos_core.physics.heat import EnergyLedger
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.clock import interruptible, is_late
from apfos_core.support.messages import InputError
from apfos_core.support.outcome import Status

# Shares of the allowed error: in time, in space, and for the iteration that solves a step.
_IN_TIME, _IN_SPACE, _IN_ITERATION = 0.5, 0.75, 0.03
# Of the squared error, this share is spread evenly over time. The rest goes to the steps in turn,
# about so many at first, so that a short one after a rough start may err by more.
_EVEN, _EARLY_STEPS = 0.4, 3
_FOR_MISSED = 0.1  # The share for the heat that one step misses in a band.
_MOST_STRICTNESS = 100.0  # Or a φ that hardly varies would leave no room for round-off.
_ROUGHEST = 0.1  # Of φ's size, however short the step.
# A step's length changes by a factor between these, and aims this far below its allowance.
_SHRINK, _GROW, _SAFETY = 0.03, 4.0, 0.9
# Where a disturbance may grow by e to this power, a step may err by so many times the tolerance on
# its own change, but need not follow a change below this share of φ̂.
_MANY_FOLDS, _OVER_CHANGE, _FAINTEST = 3.0, 3.0, 1e-8
_SHORTEST = 1e-10  # Of the run; times closer than this are one.
_MOST_REFINEMENTS = 4  # Of one step. Each goes by the solution before it, and two mostly do.
_STEPS_TO_COARSEN = 6  # At first; each try that fails doubles the wait.


@dataclass
class Tally:
    """All that a pass needs to carry on, fit for JSON.

    It aims at a `tolerance` on the `size` that φ̂ is expected to have, which a pilot does not
    know. The sums are integrals over time: of φ̂, of its square, and of the squared errors.
    """

    tolerance: float
    size: float | None
    length: float
    time: float = 0.0
    sums: list[float] = field(default_factory=lambda: [0.0] * 4)
    amplifies: bool = False
    rejected: int = 0
    #: The error of φ̂ from the heat that the steps so far have missed in bands.
    missed: float = 0.0
    energy: EnergyLedger = field(default_factory=EnergyLedger)


class March:
    def __init__(
        self,
        job: Job,
        resolution: Resolution,
        signals: Signals,
        tally: Tally,
        steps: StepList,
    ) -> None:
        self._job = job
        self._resolution = resolution
        self._signals = signals
        self.tally, self.steps, self._method = tally, steps, radau_for(tally.tolerance)
        self.stepper = Stepper(job.formulation, job.goal.tolerance)
        self._first: Field = (
            steps[-1].stages[-1].phi_at if steps.ends else initial_field(job.formulation)
        )
        self.end = float(job.formulation.equation.end or 0)
        self._offset = job.formulation.scales.offset / job.formulation.scales.temperature
        self._wait = self._waited = _STEPS_TO_COARSEN // 2
        self._fresh_cost: float | None = None

    def sizes(self, sums: list[float] | Array, duration: float) -> tuple[float, float]:
        """The size on which the tolerance is taken, and that of φ itself, both in units of φ̂.

        Under a large offset, the error must still be within the tolerance's root of φ's variation.
        """
        mean, square = sums[0] / duration, sums[1] / duration
        variance = max(square - mean**2, 0)
        whole = float(np.sqrt(variance + (mean + self._offset) ** 2))
        varying = float(np.sqrt(variance / self._job.goal.tolerance))
        return float(np.clip(varying, whole / _MOST_STRICTNESS, whole)), whole

    @property
    def errors(self) -> tuple[float, float]:
        """In time and in space so far, relative to φ."""
        tally = self.tally
        whole = self.sizes(tally.sums, tally.time)[1] or np.inf
        in_time, in_space = np.sqrt(np.array(tally.sums[2:]) / tally.time) / whole
        return float(in_time), float(in_space)

    def advance(self) -> Status | None:
        """Take one step, or say why not. The pilot's first is taken however late it is."""
        tally, refinements, missed = self.tally, 0, None
        fault: InputError | None = None
        while tally.length > _SHORTEST * self.end:
            if tally.time and is_late():
                return Status.MAX_SECONDS
            method = self._method
            end = self._signals.step_end(
                tally.time, tally.length, method.nodes, method.basis, tally.tolerance / 30
            )
            length, tally.rejected = end - tally.time, tally.rejected + 1
            try:
                attempt = self._attempt(end)
            except InputError as error:
                # An iteration that strays may reach a φ at which a formula overflows.
                if not self.stepper.bounds:
                    raise
                fault, tally.length = error, length / 10
                continue
            allowed, base = self._allowed(attempt)
            excess = np.inf
            if attempt.settled.is_met:
                in_time = _IN_TIME * min(allowed, self._allowed_in_growth(attempt))
                excess = attempt.error / (in_time or np.inf)
            if tally.size is not None and attempt.missed.change:
                excess = max(excess, self._excess_of_missed(attempt.missed, base))
            if not excess <= 1:
                tally.length, missed = (
                    length * self._factor(excess, length, missed),
                    (excess, length),
                )
                continue
            steady, in_space = attempt.steady, 0.0
            if tally.size is not None:
                limit = _IN_SPACE * allowed if refinements < _MOST_REFINEMENTS else np.inf
                with self._abandonable():
                    last = attempt.step.stages[-1]
                    found = self._resolution.error(steady, last, limit, attempt.solves_steady)
                if found is None:
                    refinements, tally.length = refinements + 1, length
                    continue
                in_space = found
                if self._beyond_range(attempt) > 3 * (base + in_space):
                    if length < self.end / 100:
                        return Status.BREAKDOWN
                    tally.length = length / 4
                    continue
            self._accept(attempt, in_space)
            grown = length * self._factor(excess, length, None)
            # A step that was cut short at a jump in the data says little of the next.
            tally.length = (
                min(grown, length) if missed else max(grown, tally.length * (excess < 0.1))
            )
            if tally.size is not None and not attempt.meets_band:
                self._coarsen(
                    attempt, steady, in_space / (_IN_SPACE * allowed or 1), _IN_SPACE * base
                )
            return None
        if fault:
            raise fault
        return Status.BREAKDOWN

    def _abandonable(self) -> AbstractContextManager[None]:
        """The clock may end a step if there is an earlier one, or else the pilot's, to return."""
        is_first = not self.tally.time
        return interruptible(not is_first or self.tally.size is not None, when_overdue=is_first)

    def _attempt(self, end: float) -> Attempt:
        tally, resolution = self.tally, self._resolution
        share = (
            _IN_ITERATION * tally.tolerance * math.sqrt(max((end - tally.time) / self.end, 0.02))
        )

        def allowed(size: Array) -> Array | float:
            if tally.size is None:
                return share * size
            if tally.amplifies:
                return share * np.minimum(size, tally.size)
            return float(share * max(tally.size, size.max() / 100))

        with np.errstate(all="ignore"), self._abandonable():
            return self.stepper.attempt(
                resolution.on,
                str(resolution.engine.basis),
                self._method,
                (tally.time, end),
                self._first,
                allowed,
            )

    def _sums(self, attempt: Attempt) -> Array:
        """Of φ̂ and its square over the step."""
        means = [attempt.values**power @ attempt.held.weights for power in (1, 2)]
        return np.asarray(
            (attempt.step.end - attempt.step.start) * np.array(means) @ self._method.weights
        )

    def _allowed(self, attempt: Attempt) -> tuple[float, float]:
        """The error of this step, and that of a step which covered the whole run."""
        tally, step = self.tally, attempt.step
        if not attempt.settled.is_met:
            return 0.0, 0.0
        sums, length = self._sums(attempt), step.end - step.start
        own = self.sizes(sums, length)[0]
        least = self.sizes(sums + tally.sums[:2], step.end)[0] * np.sqrt(step.end / self.end)
        # Where heating grows with φ, an early error grows with it.
        last = step.stages[-1].formulation
        inside, *walls = attempt.held.coefficients(last)
        rates = inside.reaction, *(each.wall.transfer for each in walls if each.wall)
        tally.amplifies |= any(bool(np.min(each) < 0) for each in rates)
        size = np.inf if tally.size is None else max(tally.size, least)
        if tally.amplifies:
            return (tally.tolerance * min(size, own),) * 2
        turn = len(self.steps.ends) + _EARLY_STEPS
        share = _EVEN + (1 - _EVEN) * _EARLY_STEPS / (turn * (turn + 1)) * self.end / length
        base = tally.tolerance * size
        return min(base * float(np.sqrt(share)), max(_ROUGHEST * own, base)), base

    def _allowed_in_growth(self, attempt: Attempt) -> float:
        """The error of a step, if a faint disturbance may grow manyfold in the rest of the run.

        A long implicit step would damp it. So the step must follow its own change, however small.
        """
        tally, step, weights = self.tally, attempt.step, attempt.held.weights
        if not tally.amplifies:
            return np.inf
        inside = attempt.held.coefficients(step.stages[-1].formulation)[0]
        growth = np.maximum(-inside.reaction / inside.capacity, 0) @ weights
        if growth * (self.end - step.start) < _MANY_FOLDS:
            return np.inf
        change, size = (
            np.sqrt(each**2 @ weights)
            for each in (attempt.values[-1] - attempt.values[0], attempt.values[-1])
        )
        return float(
            _OVER_CHANGE * tally.tolerance * change + 3 * attempt.settled.change + _FAINTEST * size
        )

    def _excess_of_missed(self, missed: Missed, base: float) -> float:
        """Heat that a step misses is missing for the rest of the run, however short the step.

        And unless it is small beside the band, φ might have come to rest in the band.
        """
        return missed.change / (_FOR_MISSED * min(base, missed.width) or np.inf)

    def _factor(self, excess: float, length: float, missed: tuple[float, float] | None) -> float:
        """On the step's length. After a rough start the order is low, as two misses show."""
        if not np.isfinite(excess):
            return 0.25
        order = float(len(self._method))
        if missed and np.isfinite(missed[0]) and length < missed[1]:
            order = float(
                np.clip(np.log(missed[0] / excess) / np.log(missed[1] / length), 0.5, order)
            )
        return float(
            np.clip(
                (_SAFETY**order / max(excess, 1e-30)) ** (1 / order) * (0.7 if missed else 1),
                _SHRINK,
                _GROW,
            )
        )

    def _beyond_range(self, attempt: Attempt) -> float:
        bounds, scales = self.stepper.bounds, self._job.formulation.scales
        last = attempt.values[-1]
        inside = last.clip(*scales.level(np.array(bounds))) if bounds else last
        return float(np.sqrt((last - inside) ** 2 @ attempt.held.weights))

    def _accept(self, attempt: Attempt, in_space: float) -> None:
        tally, step = self.tally, attempt.step
        tally.missed = math.hypot(tally.missed, attempt.missed.change)
        in_time = attempt.error + tally.missed
        squares = (step.end - step.start) * np.square([in_time, in_space])
        tally.sums = (tally.sums + np.append(self._sums(attempt), squares)).tolist()
        if tally.size is not None:
            attempt.enter(tally.energy)
        self.steps.append(step)
        self.stepper.accept(attempt)
        self._first, tally.time, tally.rejected = (
            step.stages[-1].phi_at,
            step.end,
            tally.rejected - 1,
        )
        error = "" if tally.size is None else f", estimated error {np.hypot(*self.errors):.1e}"
        self._job.progress(
            f"t = {tally.time:.4g} of {self.end:.4g}, step {len(self.steps.ends)}{error}"
        )

    def _coarsen(self, attempt: Attempt, steady: Formulation, used: float, allowed: float) -> None:
        """Once a feature has moved on or faded, if enough of the run is left to repay it."""
        resolution, tally = self._resolution, self.tally
        self._fresh_cost, self._waited = self._fresh_cost or resolution.on.cost, self._waited - 1
        is_idle = (
            used < 0.03 and resolution.on.cost > 1.5 * resolution.first_cost
        ) or resolution.on.cost > 2 * self._fresh_cost
        if (
            is_idle
            and self._waited <= 0
            and self.end - tally.time > _STEPS_TO_COARSEN * tally.length
        ):
            inside = attempt.held.quadratures[0]
            changed = resolution.coarsen(steady, attempt.step.stages[-1], inside, allowed)
            self._wait = self._waited = _STEPS_TO_COARSEN if changed else 2 * self._wait
            self._fresh_cost = resolution.on.cost
