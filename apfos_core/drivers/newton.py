"""Newton's method for coefficients that depend on φ, on whatever discretisation an engine has.

Each step is one linear solve, as `Coefficients` describes. The state carries over to a finer
discretisation, which then needs only a step or two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.engines.base import Discretisation, Job, LinearSystem
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import State
from apfos_core.physics.first_guess import Guess
from apfos_core.residuals.state import Computed, about_itself
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import is_late

# From a uniform start, ten to twenty do. From the discretisation before, a few do.
_MOST_STEPS, _MOST_LATER_STEPS = 40, 15
# An iteration that fails on so many discretisations in a row does not fail for want of resolution.
_MOST_FAILURES = 3
# φ has run away, or collapsed, once its size has changed by this factor.
_RUNAWAY = 1e12
# A change counts against φ at the point, plus this share of its size overall.
_SMALL_PHI = 0.01
# Sketches serve until a step is this small.
_ROUGHLY = 1e-2
_CHATTER = 0.05  # Of φ; a larger change is no fault of the mesh.


class Newton:
    """`error` is the relative L2 error that the iteration may have left in the last solution."""

    def __init__(self, job: Job) -> None:
        guess = job.formulation.equation.state
        assert isinstance(guess, Guess)
        self._job, self._guess, self._size = job, guess, abs(guess.level)
        self._state: State = job.start or guess
        #: The relative L2 size of each step, and of the last on each discretisation that failed.
        self._changes: list[float] = []
        self._failures: list[float] = []
        self.error, self._deficit, self._target = np.inf, 0.0, np.inf

    def solve(self, on: Discretisation, known_error: float) -> LinearSystem:
        """Iterate until the step to come is small beside the engine's last `known_error`."""
        self._target = max(min(known_error / 30, _ROUGHLY), self._job.goal.tolerance / 10)
        return self.iterate(on, self._target, is_late)

    def is_rough(self, error: float) -> bool:
        """Whether it stopped too soon for a discretisation that turned out to have this error."""
        tolerance = self._job.goal.tolerance
        return self._target > tolerance / 10 and self.error > max(error / 3, tolerance / 10)

    def iterate(
        self, on: Discretisation, target: float, is_late: Callable[[], bool], foresee: bool = True
    ) -> LinearSystem:
        """Without `foresee`, the system is linearised within the target of its own solution."""
        sketching, system, steps = isinstance(self._state, Guess), None, list[float]()
        most = _MOST_LATER_STEPS if self._changes else _MOST_STEPS
        while True:
            formulation = self._job.formulation.linearised(self._state)
            is_last = (
                len(steps) == most or self._has_run_away or is_late() or self._has_stalled(steps)
            )
            if sketching and not is_last:
                steps.append(self._advance(*on.sketch(formulation)))
                sketching = steps[-1] > _ROUGHLY
                continue
            del system  # Or two factors would be in memory at once.
            system = on.assemble(formulation)
            steps.append(self._advance(system.temperature, system.quadratures))
            is_slow = len(steps) > 1 and steps[-1] > steps[-2] / 4
            settled = (foresee and steps[-1] <= target) or (
                (is_slow or not foresee) and self._changes[-1] <= target
            )
            if settled or is_last:
                break
        swing = 0.0 if settled else max(self._changes[-3:])
        self.error = max(self.error, swing if swing < _CHATTER else NO_DIGIT)
        self._failures = [*self._failures, swing] if swing > _ROUGHLY else []
        assert isinstance(self._state, Computed)
        self._state = replace(self._state, earlier=None)
        return system

    def check(self, on: Discretisation, error: float) -> None:
        """Measure what was only foreseen, by taking the next step, unless the last was small."""
        if self._changes[-1] > min(error, self._job.goal.tolerance / 4):
            state, size = self._state, self._size
            system = on.assemble(self._job.formulation.linearised(state))
            self._advance(system.temperature, system.quadratures)
            self._state, self._size = state, size
        self.error = self._changes[-1]

    def has_failed(self, error: float) -> bool:
        """Whether there seems to be no steady state, for a solution with this estimated `error`."""
        is_out_of_range = error < _ROUGHLY and self._deficit > 3 * max(
            error, self._job.goal.tolerance
        )
        recent = self._failures[-_MOST_FAILURES:]
        persists = len(recent) == _MOST_FAILURES and recent[-1] > recent[0] / 4
        is_resolved = bool(recent) and error < _ROUGHLY * recent[-1]
        return persists or is_resolved or self._has_run_away or is_out_of_range

    def roughly(self, on: Discretisation) -> Temperature | None:
        """By sketches alone, or None if they do not settle."""
        for _ in range(_MOST_LATER_STEPS):
            temperature, quadratures = on.sketch(self._job.formulation.linearised(self._state))
            self._advance(temperature, quadratures)
            if self._changes[-1] < _CHATTER:
                self.error = self._changes[-1]
                return self.final(temperature)
        return None

    def final(self, temperature: Temperature) -> Temperature:
        return about_itself(temperature, self._guess, self._margin)

    def _has_stalled(self, steps: list[float]) -> bool:
        """Where a coarse mesh undershoots, the steps stay small but never settle."""
        return (
            len(steps) > 3
            and self._changes[-1] < _CHATTER
            and min(steps[-3:]) > min(steps[:-3]) / 2
        )

    @property
    def _has_run_away(self) -> bool:
        """A φ that may be zero has not collapsed by being so."""
        growth = self._size / abs(self._guess.level)
        return growth > _RUNAWAY or (growth < 1 / _RUNAWAY and self._guess.low >= 0)

    @property
    def _margin(self) -> float:
        """How far φ keeps from where a formula loses its value. That much error is harmless."""
        return min(self._job.goal.tolerance, 1e-3) / 10 * self._size

    def _advance(self, temperature: Temperature, quadratures: Sequence[Quadrature]) -> float:
        """Take the step, and foresee the next, as a root mean square of the relative change."""
        inside, earlier = quadratures[0], self._state
        before = [earlier.phi(each) for each in quadratures]
        state = replace(
            Computed.of(temperature, self._guess, self._margin),
            earlier=earlier,
            reach=_SMALL_PHI * self._size,
        )
        wanted, after = zip(*map(state.wanted_and_limited, quadratures), strict=True)
        # A step may land on zero, which then gives no scale.
        self._state, self._size = state, max(inside.norm(after[0]), _SMALL_PHI * self._size)
        in_range = [each.clip(*state.bounds) for each in wanted]
        self._deficit = inside.norm(wanted[0] - in_range[0]) / self._size
        changes = [new - old for new, old in zip(in_range, before, strict=True)]
        # Newton's method squares a small change. Each point counts alike, so a thin layer does too.
        shares = [
            np.abs(change) / (np.abs(phi) + state.reach)
            for change, phi in zip(changes, after, strict=True)
        ]
        to_come = [share * np.minimum(3 * share, 1) for share in shares]
        self._changes.append(inside.norm(changes[0]) / self._size)
        self.error = inside.norm(changes[0] * np.minimum(3 * shares[0], 1)) / self._size
        self._job.progress(f"Newton step {len(self._changes)}, change {self._changes[-1]:.1e}")
        return float(np.sqrt(np.mean(np.concatenate(to_come) ** 2)))

    @property
    def details(self) -> dict[str, object]:
        return {"newton_steps": len(self._changes), "iteration_error": self.error}
