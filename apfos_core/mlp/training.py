"""Runs a descent until it is good enough, out of time, or interrupted."""

import math
import time
from collections.abc import Callable

from apfos_core.mlp.checkpoint import Checkpoint
from apfos_core.mlp.history import Entry
from apfos_core.mlp.network import Network
from apfos_core.mlp.referee import Verdict
from apfos_core.mlp.trainee import Trainee
from apfos_core.outcome import Progress, Status

_STRIDES_PER_REVIEW = 10
# Training is slow if the loss keeps this share of itself from one review to the next.
_SLOW = 0.7


class Training:
    """`judge` sees the best network every few iterations. `seconds_left` may be negative."""

    def __init__(
        self,
        trainee: Trainee,
        judge: Callable[[Network], Verdict],
        seconds_left: Callable[[], float],
        progress: Progress,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.trainee, self._judge, self._seconds_left = trainee, judge, seconds_left
        self._progress, self._checkpoint = progress, checkpoint
        self.history = [self._entry(0.0, math.nan)]
        if checkpoint and checkpoint.resume:
            self.trainee, self.history = checkpoint.restore(trainee)

    def run(self, max_iterations: int | None) -> Status:
        try:
            status = self._loop(max_iterations or math.inf)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if self._checkpoint:
            self._checkpoint.save(self.trainee, self.history, status is not Status.INTERRUPTED)
        return status

    def _loop(self, max_iterations: float) -> Status:
        checkpoint, saved = self._checkpoint, time.perf_counter()
        origin, estimate, pace = saved - self.history[-1].seconds, "", 0.0
        while self.trainee.descent.position.iteration < max_iterations:
            began = time.perf_counter()
            if self._seconds_left() < pace:
                return Status.MAX_SECONDS
            if ended := self._advance():
                return ended
            # The first iteration includes compiling, so it says little about the next.
            pace = time.perf_counter() - began if pace else math.ulp(0)
            descent = self.trainee.descent
            iteration = descent.position.iteration
            # By the count and not by the clock, so that one seed gives one result.
            due = iteration % descent.optimiser.stride == 0
            verdict = self._judge(self.trainee.best) if due else Verdict(math.nan, enough=False)
            self.history.append(self._entry(time.perf_counter() - origin, verdict.error))
            if verdict.enough:
                return Status.CONVERGED
            if checkpoint and time.perf_counter() - saved >= checkpoint.seconds:
                checkpoint.save(self.trainee, self.history, finished=False)
                saved = time.perf_counter()
            estimate = f", estimated error {verdict.error:.1e}" if due else estimate
            self._progress(f"iteration {iteration}, loss {self.history[-1].loss:.2e}{estimate}")
        return Status.MAX_ITERATIONS

    def _advance(self) -> Status | None:
        """One iteration, after any change to the points or the width that is due."""
        descent = self.trainee.descent
        period, now = _STRIDES_PER_REVIEW * descent.optimiser.stride, descent.position
        if now.in_stage and now.in_stage % period == 0 and len(self.history) > period:
            self.trainee = self.trainee.adapted(now.best.loss > _SLOW * self.history[-period].loss)
        if (ended := self.trainee.descent.advance()) is Status.STALLED:
            stalled, self.trainee = self.trainee, self.trainee.adapted(slow=True, stalled=True)
            return ended if self.trainee is stalled else self.trainee.descent.advance()
        return ended

    def _entry(self, seconds: float, error: float) -> Entry:
        position = self.trainee.descent.position
        name = self.trainee.descent.optimiser.name
        return Entry(position.iteration, name, seconds, position.state.loss, error)
