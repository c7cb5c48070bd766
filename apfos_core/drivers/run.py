"""One engine under the controller: solve, audit, and then refine, hand over, stop or give up.

A result is `converged` only here, and only when the engine's indicators, the changes between its
solves, Newton's last step and the audit are all within the tolerance.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from apfos_core.audit.examination import Audit
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.drivers.appraisal import Appraisal
from apfos_core.drivers.convergence import Convergence
from apfos_core.drivers.newton import Newton
from apfos_core.engines.base import Engine, Estimate, LinearSystem, Refinement, Report, Solved
from apfos_core.physics.first_guess import Guess
from apfos_core.support.clock import OutOfTimeError, interruptible, is_late, time_limit
from apfos_core.support.failures import factoring
from apfos_core.support.messages import NumericalError, warn
from apfos_core.support.outcome import Status

# A refinement aims at this share of the allowed error, so that one more is seldom needed.
_AIM = 1 / 3
# A doubt that so many refinements have not halved will not go away.
_MOST_OBJECTIONS = 5
# So many times, φ may be fine enough while Newton's method still has not settled.
_MOST_UNSETTLED = 3
# The flux is refined for as long as its error falls below this share of what it was.
_FLUX_GAIN = 0.8
# A solve of so many nominal seconds is worth an audit before the next, if it has gained little.
_COSTLY = 0.3
_NEXT_EFFORT = 1.5  # Of a solve, against the one before.
_FAR_BEYOND = 30.0  # Times the memory allowed; a user could not mend that by allowing more.
# Below this share of the memory allowed, the last factor is kept while the next is made.
_LITTLE_MEMORY = 0.25
_FLUX_CUT_SHORT = "phi is within the tolerance, but a limit cut short the refinement of the flux"


@dataclass
class Effort:
    """The nominal seconds that all the engines of one solve have `spent`."""

    spent: float = 0.0


class Run:
    """It makes the first solve at once. `status` is None for as long as it may go on.

    `spent` is its effort so far, in nominal seconds.
    """

    def __init__(self, engine: Engine, effort: Effort) -> None:
        self.engine, self.spent, job = engine, 0.0, engine.job
        self.status: Status | None = None
        self._effort, self._goal = effort, job.goal
        # An equation that is already linearised about a solution stays so.
        iterates = isinstance(job.formulation.equation.state, Guess) and not engine.is_nonlinear
        self._newton = Newton(job) if iterates else None
        # A job with a reference is judged by its distance from that, which has its own audit.
        self._audit = None if job.reference else Audit(job.formulation)
        self._convergence, self._objections, self._unsettled = Convergence(), list[float](), 0
        self._memory, self._was_cut_short = 0.0, False
        self._solve(np.inf)

    @property
    def is_set_aside(self) -> bool:
        """Whether it was stopped only for another engine's sake, and so may be carried on."""
        return self.status in (None, Status.STALLED) and not self._last.indication.ending

    @property
    def error(self) -> float:
        """The relative L2 error to report if the run ends now."""
        if self.status is Status.NO_STEADY_STATE:
            return NO_DIGIT
        return self._last.error if self.status is Status.CONVERGED else self._last.cautious_error

    def advance(self, may_hand_over: bool = False) -> Status | None:
        """Refine and solve once more, or else give the reason for stopping."""
        with interruptible(False):
            try:
                step = self._decide(may_hand_over)
                status = step if isinstance(step, Status) else None
                if isinstance(step, Refinement):
                    self._take(step)
            except OutOfTimeError:
                status = Status.MAX_SECONDS
            except MemoryError:
                status = Status.MAX_MEMORY
            except NumericalError:
                status = Status.ROUND_OFF
            self.status = status and self._true_reason(status)
        return self.status

    def estimate(self) -> Estimate:
        """Where the run has ended."""
        assert self.status
        last, residual = self._last, self._last.system.residual
        temperature = last.system.temperature
        return Estimate(
            self.engine,
            self._newton.final(temperature) if self._newton else temperature,
            self.error,
            self.status,
            cache(partial(self._conclude, self.status, self.error)),
            residual,
            last.absolute_error(self.error) / residual if residual else 1.0,
            self._effort.spent,
            last.cause,
        )

    def _decide(self, may_hand_over: bool) -> Refinement | Status:
        last, convergence, engine = self._last, self._convergence, self.engine
        if last.indication.ending:
            return last.indication.ending
        if self._newton and self._newton.has_failed(last.indicated_error):
            return Status.MAX_SECONDS if is_late() else Status.NO_STEADY_STATE
        if last.indication.obstacle:
            return Status.MAX_SECONDS if is_late() else Status.UNRESOLVED
        dimension = engine.job.formulation.geometry.dimension
        if last.seems_fine_enough:
            if not last.passes_audit:
                return self._afforded(self._answer_to_audit(may_hand_over), may_hand_over)
            if last.is_supported and (outcome := self._after_iteration()):
                return outcome
        elif self._is_in_vain():
            return Status.UNRESOLVED
        if convergence.is_at_round_off(last.allowed):
            return Status.ROUND_OFF
        if may_hand_over and convergence.is_hopeless(last.allowed, engine.affordable, dimension):
            return Status.STALLED
        # The indicators fall short of the estimate by this factor, so they must aim lower.
        own = last.indication.error
        shortfall = max(convergence.error / own, 1) if 0 < own < np.inf else 1
        step = engine.refinement(_AIM * last.allowed / shortfall)
        return self._afforded(step or Status.MAX_MEMORY, False)

    def _answer_to_audit(self, may_hand_over: bool) -> Refinement | Status:
        doubt = self._last.doubt
        earlier = self._objections[: 1 - _MOST_OBJECTIONS]
        if doubt.status is not Status.UNRESOLVED or doubt.error > min(earlier, default=np.inf) / 2:
            return doubt.status
        # No datum tells the engine what to resolve, so another is the likelier to succeed.
        if may_hand_over and doubt.misfit is None:
            return Status.STALLED
        step = self._remedy()
        return step._replace(take=partial(self._resolve, step)) if step else doubt.status

    def _remedy(self) -> Refinement | None:
        """The engine's answer to the audit's doubt, unless that is far beyond the memory."""
        last = self._last
        if demand := last.doubt.demand(_AIM * last.allowed):
            step = self.engine.resolving(demand)
        else:
            step = self.engine.refinement(_AIM * min(last.indication.error, last.allowed))
        return step if step and step.memory < _FAR_BEYOND * self._goal.memory else None

    def _is_in_vain(self) -> bool:
        """Whether costly solves gain little because of a datum that can never be resolved."""
        last = self._last
        if self.engine.discretisation.cost < _COSTLY or not self._convergence.is_slow:
            return False
        return not last.passes_audit and last.doubt.misfit is not None and self._remedy() is None

    def _resolve(self, step: Refinement) -> None:
        self._objections.append(self._last.doubt.error)
        self._convergence.discount(self._last.doubt.error)
        step.take()

    def _after_iteration(self) -> Status | None:
        """For a discretisation that is fine enough. None says to try a finer one all the same."""
        if newton := self._newton:
            if newton.is_rough(self._last.indicated_error):
                return self._iterate_further()
            with interruptible():
                newton.check(self.engine.discretisation, self._last.indicated_error)
            self._last.iteration_error = newton.error
        if self._last.error <= self._goal.tolerance:
            return Status.CONVERGED
        self._unsettled += 1
        if self._unsettled == 1 and self._last.iteration_error > self._last.indicated_error:
            return self._iterate_further()
        return Status.MAX_ITERATIONS if self._unsettled > _MOST_UNSETTLED else None

    def _iterate_further(self) -> Status | None:
        """Take Newton's method as far as the tolerance asks, on the same discretisation."""
        self._was_cut_short = True
        with interruptible():
            self._make_room(self._memory)
            self._solve(0.0, again=True)
        self._was_cut_short = False
        last = self._last
        is_met = last.seems_fine_enough and last.passes_audit and last.is_supported
        return self._after_iteration() if is_met else None

    def _afforded(self, step: Refinement | Status, may_hand_over: bool) -> Refinement | Status:
        # No result goes out without an error estimate, and an engine may need two solves for one.
        if isinstance(step, Status) or np.isinf(self._convergence.error):
            return step
        if may_hand_over and step.unknowns > 2 * self.engine.affordable:
            return Status.STALLED
        if step.memory > self._goal.memory:
            return Status.MAX_MEMORY
        is_spent = self._effort.spent + _NEXT_EFFORT * self._last_effort > self._goal.effort
        return Status.MAX_EFFORT if is_spent else step

    def _true_reason(self, status: Status) -> Status:
        """A run that had to stop may be good enough, or may have a graver fault than its limit."""
        last = self._last
        if status in (Status.NO_STEADY_STATE, Status.INTERRUPTED):
            return status
        if last.indication.ending:
            # An engine that stopped because it thought itself done is not taken at its word.
            own = Status.STALLED if status is Status.CONVERGED else status
            return Status.CONVERGED if last.error <= self._goal.tolerance else own
        if status is Status.CONVERGED:
            return status
        if status is not Status.STALLED and last.cautious_error <= self._goal.tolerance:
            return Status.CONVERGED
        is_limit = status in (Status.MAX_MEMORY, Status.ROUND_OFF)
        if is_limit and last.cause and not last.indication.obstacle:
            if last.doubt.status is Status.MIN_EPSILON:
                return Status.MIN_EPSILON
            if last.doubt.misfit and not self._was_cut_short and self._remedy() is None:
                return Status.UNRESOLVED
        return status

    def _take(self, step: Refinement) -> None:
        has_estimate, on = bool(np.isfinite(self._convergence.error)), self.engine.discretisation
        if has_estimate and is_late():
            raise OutOfTimeError
        try:
            if step.only_tests:
                step.take()
                self._appraise(self._last.system, again=True)
                return
            with interruptible(has_estimate), factoring():
                self._make_room(step.memory)
                step.take()
                self._solve(self._last.indicated_error)
        except (OutOfTimeError, MemoryError, NumericalError):
            self.engine.discretisation, self._was_cut_short = on, True
            raise

    def _make_room(self, memory: float) -> None:
        """The last solve is the result if the next one fails, and its audit needs its factor."""
        self._memory = memory
        if memory > _LITTLE_MEMORY * self._goal.memory:
            with interruptible(False):
                _ = self._last.doubt
            self._last.system.release()

    def _solve(self, known_error: float, again: bool = False) -> None:
        engine, on, newton = self.engine, self.engine.discretisation, self._newton
        steps = newton.steps if newton else 0
        system = newton.solve(on, known_error) if newton else on.assemble(engine.job.formulation)
        self._last_effort = on.cost * system.difficulty * (newton.steps - steps if newton else 1)
        self.spent += self._last_effort
        self._effort.spent += self._last_effort
        self._appraise(system, again)

    def _appraise(self, system: LinearSystem, again: bool) -> None:
        engine, newton = self.engine, self._newton
        with interruptible(False):
            indication = engine.assess(system)
            self._convergence.add(indication, system.temperature, again)
        self._last: Appraisal = Appraisal(
            system, indication, self._convergence, self._audit, self._goal.tolerance
        )
        self._last.iteration_error = newton.error if newton else 0.0
        error = self._last.indicated_error
        engine.job.progress(f"{indication.unknowns} unknowns, estimated error {error:.1e}")

    def _conclude(self, status: Status, error: float) -> Solved:
        report = self.engine.report()
        if status is Status.CONVERGED and self._was_cut_short:
            warn(_FLUX_CUT_SHORT)
        elif status is Status.CONVERGED:
            with time_limit(self._goal.seconds), interruptible(False):
                report, error = self._with_better_flux(report, error)
        elif self._last.cause:
            warn(self._last.cause)
        for message in report.warnings:
            warn(message)
        temperature, details = report.temperature, report.details
        if self._newton:
            temperature, details = self._newton.final(temperature), details | self._newton.details
        return Solved(temperature, status, error, report.heat_balance, details, report.history)

    def _with_better_flux(self, report: Report, error: float) -> tuple[Report, float]:
        """Refine for the heat flux alone. A finer solve is kept only if its φ is converged too."""
        need = self.engine.flux_need()
        gaps, least = [need.gap if need else 0.0], need.gap if need else 0.0
        while need and need.gap > need.wanted:
            # Where the flux is infinite, as at a jump in a wall's values, no refinement helps.
            gains = need.gap < _FLUX_GAIN * min(gaps[: -need.patience], default=np.inf)
            step = self.engine.flux_refinement() if gains else None
            try:
                if step is None or isinstance(self._afforded(step, False), Status):
                    break
                self._take(step)
                need = self.engine.flux_need()
                assert need
                gaps.append(need.gap)
                if need.gap <= max(least, need.usable) and self._is_still_converged():
                    report, error, least = self.engine.report(), self._last.error, need.gap
            except OutOfTimeError:
                warn(_FLUX_CUT_SHORT)
                break
            except (MemoryError, NumericalError):
                break
        return report, error

    def _is_still_converged(self) -> bool:
        last = self._last
        if self._newton and last.error <= self._goal.tolerance:
            with interruptible():
                self._newton.check(self.engine.discretisation, last.indicated_error)
            last.iteration_error = self._newton.error
        return last.error <= self._goal.tolerance
