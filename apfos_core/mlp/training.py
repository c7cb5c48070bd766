"""Runs a descent until it is good enough, out of time, or interrupted."""

import math
import time
from collections.abc import Callable

from apfos_core.arrays import Array
from apfos_core.mlp.checkpoint import Checkpoint
from apfos_core.mlp.history import Entry
from apfos_core.mlp.referee import Verdict
from apfos_core.optimisers.descent import Descent
from apfos_core.outcome import Progress, Status


class Training:
    """`judge` sees the best unknowns every few iterations. `seconds_left` may be negative."""

    def __init__(
        self,
        descent: Descent,
        judge: Callable[[Array], Verdict],
        seconds_left: Callable[[], float],
        progress: Progress,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._descent, self._judge, self._seconds_left = descent, judge, seconds_left
        self._progress, self._checkpoint = progress, checkpoint
        self.history = [self._entry(0.0, math.nan)]
        if checkpoint and checkpoint.resume:
            self.history = checkpoint.restore(descent)

    @property
    def best(self) -> Array:
        return self._descent.objective.backend.to_numpy(self._descent.position.best.x)

    def run(self, max_iterations: int | None) -> Status:
        try:
            status = self._loop(max_iterations or math.inf)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if self._checkpoint:
            self._checkpoint.save(self._descent, self.history, status is not Status.INTERRUPTED)
        return status

    def _loop(self, max_iterations: float) -> Status:
        descent, checkpoint = self._descent, self._checkpoint
        saved = time.perf_counter()
        origin, estimate, pace = saved - self.history[-1].seconds, "", 0.0
        while descent.position.iteration < max_iterations:
            began = time.perf_counter()
            if self._seconds_left() < pace:
                return Status.MAX_SECONDS
            if ended := descent.advance():
                return ended
            # The first iteration includes compiling, so it says little about the next.
            pace = time.perf_counter() - began if pace else math.ulp(0)
            iteration = descent.position.iteration
            # By the count and not by the clock, so that one seed gives one result.
            due = iteration % descent.optimiser.stride == 0
            verdict = self._judge(self.best) if due else Verdict(math.nan, enough=False)
            self.history.append(self._entry(time.perf_counter() - origin, verdict.error))
            if verdict.enough:
                return Status.CONVERGED
            if checkpoint and time.perf_counter() - saved >= checkpoint.seconds:
                checkpoint.save(descent, self.history, finished=False)
                saved = time.perf_counter()
            estimate = f", estimated error {verdict.error:.1e}" if due else estimate
            self._progress(f"iteration {iteration}, loss {self.history[-1].loss:.2e}{estimate}")
        return Status.MAX_ITERATIONS

    def _entry(self, seconds: float, error: float) -> Entry:
        position = self._descent.position
        name = self._descent.optimiser.name
        return Entry(position.iteration, name, seconds, position.state.loss, error)
