"""Trains a model and ε* = ln ε together, in the two stages of Li and Yang (arXiv:2104.05337).

The unknowns are the weights, then ε*, then the logarithm of any gain. Or others follow the weights,
and the objective is restated as they move.
"""

import math
from collections.abc import Callable

import numpy as np

from apfos_core.arrays import Array
from apfos_core.optimisers.adam import Adam
from apfos_core.optimisers.descent import Descent, Entry, OptimiserStage, Schedule
from apfos_core.optimisers.optimiser import Objective, Trailing
from apfos_core.support.outcome import Progress, Status

# Stage one's iterations. Few are needed before Levenberg–Marquardt.
_PUBLISHED_ADAM, _DEFAULT_ADAM = 5000, 100
# So low that ε is zero, even in single precision.
_ZERO = -200.0
_WORTH_A_JUMP = math.log(3)  # Closer than this, the optimiser gets there itself.
_STRIDES_TO_GAIN = 4  # Enough to cross a plateau while the loss is still large.
_LOOKS_TO_SETTLE = 10  # ε can rest for a few strides on a plateau of the loss.


class TwoStages:
    """Trains from `x`. `paths` holds its trailing unknowns after each iteration of each stage."""

    def __init__(
        self,
        objective: Objective,
        x: Array,
        weights: int,
        seconds_left: Callable[[], float],
        progress: Progress,
        restate: Callable[[Array], str] | None = None,
    ) -> None:
        self._objective, self._backend, self._weights = objective, objective.backend, weights
        self._seconds_left, self._progress = seconds_left, progress
        self.x, self._restate, self._said = x, restate, ""
        self.paths: tuple[list[Array], list[Array]] = ([x[weights:]], [])
        self.history: list[Entry] = []
        self._first_left = seconds_left()

    @property
    def epsilon(self) -> float:
        return math.exp(min(self.x[self._weights], -_ZERO))

    def run(
        self, schedule: Schedule, joint: bool, precision: Array, least_gain: float = -math.inf
    ) -> Status:
        """Stop once each has settled to its `precision`, unless the schedule is published.

        Stop too once the loss falls by less than the share `least_gain` in a few strides.
        """
        self._least_gain = least_gain
        try:
            self._stage_one(_PUBLISHED_ADAM if schedule.published else _DEFAULT_ADAM, joint)
            return self._stage_two(
                schedule, 0 * np.isfinite(precision) if schedule.published else precision
            )
        except KeyboardInterrupt:
            return Status.INTERRUPTED

    def _stage_one(self, iterations: int, joint: bool) -> None:
        """Adam on ε* under the untrained network or, if `joint`, on the weights as well."""
        fixed = 0 if joint else self._weights
        objective = Trailing(self._objective, self._backend.asarray(self.x[:fixed]))
        descent = Descent(
            objective,
            [OptimiserStage(Adam(), iterations, may_stall=False)],
            self._backend.asarray(self.x[fixed:]),
        )
        while self._seconds_left() > 0 and not descent.advance():
            self.x = np.append(self.x[:fixed], self._backend.to_numpy(descent.position.state.x))
            self._record(descent, stage=0)

    def _stage_two(self, schedule: Schedule, precision: Array) -> Status:
        descent = Descent(self._objective, schedule.stages, self._backend.asarray(self.x))
        path = self.paths[1]
        while len(path) < (schedule.max_iterations or math.inf):
            if self._seconds_left() <= 0:
                return Status.MAX_SECONDS
            ended = descent.advance()
            self.x = self._backend.to_numpy(descent.position.best.x)
            self._record(descent, stage=1)
            stride = descent.optimiser.stride
            if (ended or len(path) % stride == 0) and not self._restate and self._jump():
                stages = descent.stages[descent.position.stage :]
                descent = Descent(self._objective, stages, self._backend.asarray(self.x))
            elif ended:
                return ended
            earlier = self.history[-min(_STRIDES_TO_GAIN * stride, len(path))].loss
            if (
                len(path) > _STRIDES_TO_GAIN * stride
                and 1 - self.history[-1].loss / earlier < self._least_gain
            ):
                return Status.STALLED
            recent = path[-max(_LOOKS_TO_SETTLE * stride, len(path) // 4) :]
            if len(path) > len(recent) and (np.ptp(recent, axis=0) < precision).all():
                return Status.STALLED
        return Status.MAX_ITERATIONS

    def _jump(self) -> bool:
        """Move ε to its best value for the present weights, if that is far off.

        The gradient in ε* carries a factor ε, so no optimiser climbs back from a tiny one. But
        the residuals are affine in ε, which gives its best value outright.
        """
        objective, place = self._objective, np.arange(len(self.x)) == self._weights
        at_zero, at_one = (
            objective.residuals(self._backend.asarray(np.where(place, each, self.x)))
            for each in (_ZERO, 0.0)
        )
        slope = at_one - at_zero
        best = -objective.dot(at_zero, slope) / (objective.dot(slope, slope) or math.inf)
        if not best > 0 or abs(math.log(best) - self.x[self._weights]) < _WORTH_A_JUMP:
            return False
        self.x = np.where(place, math.log(best), self.x)
        return True

    def _record(self, descent: Descent, stage: int) -> None:
        self.paths[stage].append(self.x[self._weights :])
        if not self._restate:
            self._said = f"epsilon {self.epsilon:.5g}"
        elif descent.may_restate:
            self._said = self._restate(self.x)
            descent.restated()
        loss, count = descent.position.state.loss, len(self.history) + 1
        seconds = self._first_left - self._seconds_left()
        self.history.append(Entry(count, descent.optimiser.name, seconds, loss, math.nan))
        self._progress(f"stage {stage + 1}, iteration {count}, {self._said}")
