"""Newton's method for coefficients that depend on φ, on whatever discretisation an engine has.

Each step is one linear solve, as `Coefficients` describes. The state carries over to a finer
discretisation, which then needs only a step or two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import find_bands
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
# Each step is this share of the one before, at most if Newton's method squares its error, and at
# most in any case for the sum of those to come.
_QUICK, _SLOWEST = 0.2, 0.98
_LENGTHENING = 1.3  # Of a limit on the steps, for each one that keeps its direction.
_CHATTER = 0.05  # Of φ; a larger change is no fault of the mesh.


class Newton:
    """`error` is the relative L2 error that the iteration may have left in the last solution."""

    def __init__(self, job: Job) -> None:
        guess = job.formulation.equation.state
        assert isinstance(guess, Guess)
        # The mean of the user's own guess may be zero, and then gives no scale.
        least = job.formulation.scales.temperature if guess.function else 0.0
        self._job, self._guess, self._first_size = job, guess, max(abs(guess.level), least)
        self._size = self._first_size
        #: The last step at some points, and the share of itself that each step leaves to the next.
        self._last: tuple[Quadrature, Array] | None = None
        self._contraction, self._longest = 0.0, np.inf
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
            settled = (foresee and max(steps[-1], self.error) <= target) or (
                (is_slow or not foresee) and self._measured <= target
            )
            if settled or is_last:
                break
        swing = 0.0 if settled else max(self._changes[-3:])
        self.error = self.error if foresee else self._measured
        self.error = max(self.error, swing if swing < _CHATTER else NO_DIGIT)
        self._failures = [*self._failures, swing] if swing > _ROUGHLY else []
        assert isinstance(self._state, Computed)
        self._state = replace(self._state, earlier=None)
        return system

    def check(self, on: Discretisation, error: float) -> None:
        """Measure what was only foreseen, by taking the next step, unless the last was small."""
        self.error = self._measured
        if self.error > min(error, self._job.goal.tolerance / 4):
            state, size, last = self._state, self._size, self._last
            system = on.assemble(self._job.formulation.linearised(state))
            self._advance(system.temperature, system.quadratures)
            self._state, self._size, self._last = state, size, last
            self.error = self._changes[-1] / (1 - self._contraction)

    @property
    def _measured(self) -> float:
        """A bound on what is left after the last step, from its size and from the steps' pace."""
        return self._changes[-1] * max(1, self._contraction / (1 - self._contraction))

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
            and np.isinf(self._longest)
            and self._changes[-1] < _CHATTER
            and min(steps[-3:]) > min(steps[:-3]) / 2
        )

    @property
    def _has_run_away(self) -> bool:
        """A φ that may be zero has not collapsed by being so."""
        growth = self._size / self._first_size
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
            longest=self._longest,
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
        along = self._note_pace(inside, changes[0])
        is_continued = self._job.start and not self._job.formulation.equation.is_varied
        if is_continued and (along < -_QUICK or len(self._changes) == 1):
            self._shorten(np.concatenate([*before, *in_range]))
        elif along > 0:
            self._longest *= _LENGTHENING
        steady_pace = self._contraction if self._contraction > _QUICK else 0.0
        self.error = max(self.error, self._changes[-1] * steady_pace / (1 - steady_pace))
        self._job.progress(f"Newton step {len(self._changes)}, change {self._changes[-1]:.1e}")
        return float(np.sqrt(np.mean(np.concatenate(to_come) ** 2)))

    def _note_pace(self, inside: Quadrature, change: Array) -> float:
        """The share of the last step that this one repeats, which is negative if it turns back.

        Steps in one direction that shrink slowly add up to far more than the last of them.
        That happens near a fold, and wherever a slope is lagged or inexact. Round-off and chatter
        do not keep their direction, and so do not count.
        """
        along = 0.0
        if self._last and np.array_equal(self._last[0].reference, inside.reference):
            before, after = self._last[1] / self._size, change / self._size
            squared = float(before**2 @ inside.measure)
            along = float((before * after) @ inside.measure) / (squared or np.inf)
            self._contraction = float(np.clip(np.nan_to_num(along), 0, _SLOWEST))
        self._last = inside, change
        return along

    def _shorten(self, phi: Array) -> None:
        """From the solution for a wider band, no step may leap over this one.

        Steps that go to and fro close in on it, as in a bisection.
        """
        bands = find_bands(self._job.formulation.equation, float(phi.min()), float(phi.max()))
        if widths := [each.width for each in bands if each.kind == "steep"]:
            self._longest = max(min(self._longest / 2, 2 * min(widths)), min(widths) / 8)

    @property
    def steps(self) -> int:
        """How many steps it has taken, on all discretisations."""
        return len(self._changes)

    @property
    def details(self) -> dict[str, object]:
        return {"newton_steps": self.steps, "iteration_error": self.error}
