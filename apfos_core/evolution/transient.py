"""Solves a transient to one tolerance on its error over space and time.

A pilot with long steps finds the size of φ. One pass then mostly meets the tolerance. Where the
equation can amplify an error, local estimates are not enough, and two passes must also agree.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.diagnostics.signals import Signals
from apfos_core.engines.base import Engine, Estimate, Job, Solved
from apfos_core.evolution.march import March, Tally
from apfos_core.evolution.models import Stepped
from apfos_core.evolution.resolution import Resolution
from apfos_core.evolution.stepping import Stepper, initial_field
from apfos_core.evolution.store import StepJournal, StepList, StepSpool
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.physics.equation import Inertia, probes_of
from apfos_core.physics.heat import EnergyLedger
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.state import Given, at_own_phi
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import OutOfTimeError, time_limit
from apfos_core.support.messages import InputError, warn
from apfos_core.support.outcome import Status

_PILOT = 0.1  # Its tolerance, which matters only to its iteration and where errors grow.
# A pilot that needs more steps is held back by the data's changes, and would cost as much as a
# pass. The size so far then serves, and the pass itself mends it.
_MOST_PILOT_STEPS = 12
_FIRST_STEP = 1 / 8  # Of the run.
_SOLVES_PER_FACTOR = 20  # So many solves with a factor in hand take as long as making it.
_MOST_PASSES = 5  # Each after the first is several times more careful.


def stepped(
    formulation: Formulation, steps: StepList, bounds: tuple[float, float] | None
) -> Temperature:
    return at_own_phi(Temperature(replace(formulation, scheme=FluxForm()), Stepped(steps)), bounds)


def first_step(job: Job) -> Job:
    """A steady problem like those of the steps, by which an engine is chosen and makes its mesh."""
    formulation, end = job.formulation, job.formulation.equation.end
    assert end
    first, bounds = initial_field(formulation), Stepper(formulation, job.goal.tolerance).bounds
    if bounds:
        _require_in_range(formulation, bounds)
        formulation = formulation.linearised(Given(first, bounds))
    inertia = Inertia(1 / end, lambda at: -first(at) / end)
    return replace(job, formulation=formulation.with_inertia(inertia))


def _require_in_range(formulation: Formulation, bounds: tuple[float, float]) -> None:
    values = initial_field(formulation)(scattered(formulation.geometry))
    outside = np.abs(values - values.clip(*bounds))
    if outside.max() > _PILOT / 10 * (np.abs(values).max() or np.inf):
        raise InputError(
            f"initial.value: it reaches {values[outside.argmax()]:.3g}, where a formula has no "
            "value or a conductivity or the capacity is not positive"
        )


class Transient:
    """With `in_memory`, the steps keep their discretisations, so that a fit can take them again."""

    def __init__(
        self,
        job: Job,
        kinds: Sequence[type[Engine]],
        journal: StepJournal | None = None,
        in_memory: bool = False,
    ) -> None:
        self._job, self._journal, self._in_memory = job, journal, in_memory
        self._kinds, self._stepping, equation = kinds, 0.0, job.formulation.equation
        self._signals = Signals(job.formulation)
        self._probes = probes_of(equation, PROBES // 2)
        # What the passes so far have shown: φ̂ at the probes, and the work that they took.
        self._record: dict[str, Any] = {"passes": 0, "before": None, "factors": 0, "solves": 0}

    def run(self) -> Estimate:
        """Take passes over the whole run until one meets the tolerance, or a limit ends them."""
        with time_limit(self._job.goal.seconds):
            moves = self._signals.has_moving_features
            self._resolution = Resolution(first_step(self._job), self._kinds, moves)
            return self._passes()

    @property
    def _effort(self) -> float:
        return self._stepping + self._resolution.effort

    def _passes(self) -> Estimate:
        tolerance, record, best = self._job.goal.tolerance, self._record, None
        march = self._resumed() or self._piloted()
        while True:
            status = self._finish(march, self._journal)
            if status is Status.MAX_SECONDS and not march.steps.ends:
                return self._estimate(*best or self._pilot_alone(), status)
            if not march.steps.ends:
                raise InputError(
                    f"not even a first step in time could be taken. {Status.BREAKDOWN.advice}"
                )
            temperature = stepped(self._job.formulation, march.steps, march.stepper.bounds)
            error = float(np.hypot(*march.errors))
            size = march.sizes(march.tally.sums, march.tally.time)
            if status:
                if best and status is not Status.BREAKDOWN:
                    march, temperature, error = best
                return self._estimate(march, temperature, error, status)
            record["passes"] += 1
            if march.tally.amplifies:
                phi, before = temperature.scaled_phi(self._probes), record["before"]
                gap = self._probes.norm(phi - before) / (size[1] or 1) if before else NO_DIGIT
                error, record["before"] = max(error, gap), phi.tolist()
            shortfall = self._resolution.shortfall or (
                Status.UNRESOLVED if self._signals.unresolved else None
            )
            if error <= tolerance or shortfall or record["passes"] == _MOST_PASSES:
                status = (
                    Status.CONVERGED if error <= tolerance else shortfall or Status.MAX_ITERATIONS
                )
                return self._estimate(march, temperature, error, status)
            best = march, temperature, error
            gain = 10 if error >= NO_DIGIT else np.clip(2 * error / tolerance, 3, 30)
            march = self._march(size[0], march.tally.tolerance / gain, march.tally.amplifies)

    def _piloted(self) -> March:
        pilot = self._pilot = self._march(None, _PILOT)
        self._finish(pilot, None)
        tally = pilot.tally
        size = pilot.sizes(tally.sums, tally.time)[0] if tally.time else 0.0
        return self._march(size, self._job.goal.tolerance, tally.amplifies)

    def _pilot_alone(self) -> tuple[March, Temperature, float]:
        """The result if the time ran out before any step had its error estimated."""
        pilot = self._pilot
        if not pilot.steps.ends:
            raise InputError(
                f"not even a first step in time was taken. {Status.MAX_SECONDS.advice}"
            )
        return pilot, stepped(self._job.formulation, pilot.steps, pilot.stepper.bounds), NO_DIGIT

    def _march(self, size: float | None, tolerance: float, amplifies: bool = False) -> March:
        equation = self._job.formulation.equation
        assert equation.end
        length = equation.end * (1 if size is None else _FIRST_STEP)
        tally = Tally(tolerance, size, length, amplifies=amplifies)
        steps = StepList() if self._in_memory else StepSpool(equation)
        return March(self._job, self._resolution, self._signals, tally, steps)

    def _resumed(self) -> March | None:
        if not (self._journal and self._journal.resume and (saved := self._journal.record())):
            return None
        self._record.update({key: saved[key] for key in self._record})
        tally = Tally(**saved["tally"] | {"energy": EnergyLedger(**saved["tally"]["energy"])})
        steps = StepSpool(self._job.formulation.equation, self._journal.packets())
        return March(self._job, self._resolution, self._signals, tally, steps)

    def _finish(self, march: March, journal: StepJournal | None) -> Status | None:
        status, record = None, self._record
        try:
            while march.tally.time < march.end and not (status := march.advance()):
                work = {key: march.stepper.work.pop(key, 0) for key in ("factors", "solves")}
                for key, count in work.items():
                    record[key] += count
                factors = 1 + work["factors"] + work["solves"] / _SOLVES_PER_FACTOR
                self._stepping += factors * self._resolution.on.cost
                if journal:
                    journal.save(
                        march.steps, record | {"tally": asdict(march.tally)}, finished=False
                    )
                if march.tally.size is None and len(march.steps.ends) == _MOST_PILOT_STEPS:
                    break
                if self._effort > self._job.goal.effort and march.tally.time < march.end:
                    return Status.MAX_EFFORT
        except OutOfTimeError:
            status = Status.MAX_SECONDS
        except KeyboardInterrupt:
            if not (march.steps.ends and march.tally.size is not None):
                raise
            status = Status.INTERRUPTED
        return status

    def _estimate(
        self, march: March, temperature: Temperature, error: float, status: Status
    ) -> Estimate:
        self.errors = march.errors
        if self._signals.unresolved:
            error, status = NO_DIGIT, Status.UNRESOLVED
        if self._journal and status not in (Status.INTERRUPTED, Status.MAX_SECONDS):
            self._journal.save(
                march.steps, self._record | {"tally": asdict(march.tally)}, finished=True
            )
        conclude = partial(self._conclude, march, temperature, error, status)
        return Estimate(
            self._resolution.engine, temperature, error, status, conclude, effort=self._effort
        )

    def _conclude(
        self, march: March, temperature: Temperature, error: float, status: Status
    ) -> Solved:
        if self._signals.unresolved:
            warn(f"{self._signals.unresolved}, which no mesh follows")
        if march.steps.ends[-1] < march.end:
            warn(f"the run reached only t = {march.steps.ends[-1]:.6g} of {march.end:.6g}")
        in_time, in_space = march.errors
        details = self._resolution.details() | {
            "time": {
                "end": march.steps.ends[-1],
                "steps": len(march.steps.ends),
                "stages": len(march.steps[-1].stages),
                "rejected_steps": march.tally.rejected,
                "factors": self._record["factors"],
                "solves": self._record["solves"],
                "error_in_time": in_time,
                "error_in_space": in_space,
            }
        }
        return Solved(temperature, status, error, march.tally.energy.balance, details)
