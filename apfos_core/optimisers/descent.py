"""Chains optimisers into stages, one iteration at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from apfos_core.backend import Tensor
from apfos_core.errors import InputError
from apfos_core.optimisers.objective import Objective
from apfos_core.optimisers.optimiser import Optimiser, State
from apfos_core.outcome import Status

# A stage has stalled once the loss keeps this share of itself for the optimiser's `patience`.
_NO_GAIN = 0.99


@dataclass(frozen=True)
class Stage:
    """An optimiser, run until it has done its `iterations` or, if it `may_stall`, stalls."""

    optimiser: Optimiser
    iterations: int | None = None
    may_stall: bool = True


@dataclass(frozen=True)
class Position:
    """All that a descent needs to carry on. `best` has the lowest loss yet.

    `in_stage` counts the iterations of this stage, and `idle` those since the loss last fell well
    below `mark`.
    """

    state: State
    best: State
    mark: float
    stage: int = 0
    iteration: int = 0
    in_stage: int = 0
    idle: int = 0


class Descent:
    """Each stage starts from the best point of those before it."""

    def __init__(self, objective: Objective, stages: Sequence[Stage], x: Tensor) -> None:
        self.objective, self.stages = objective, stages
        state = stages[0].optimiser.start(objective, x)
        if not math.isfinite(state.loss):
            raise InputError(
                "the loss overflows before training starts; look for an extreme epsilon, "
                'source or field, or use solver.precision = "float64"'
            )
        self.position = Position(state, state, state.loss)

    @property
    def optimiser(self) -> Optimiser:
        return self.stages[self.position.stage].optimiser

    def advance(self) -> Status | None:
        """Do one iteration, or say why the last stage has ended."""
        while (ended := self._iterate()) and self.position.stage + 1 < len(self.stages):
            now = self.position
            state = self.stages[now.stage + 1].optimiser.start(self.objective, now.best.x)
            self.position = Position(state, now.best, state.loss, now.stage + 1, now.iteration)
        return ended

    def take_over(self, earlier: Position) -> None:
        """Carry on from where a descent on a slightly different objective had got to."""
        optimiser = self.stages[earlier.stage].optimiser
        state = optimiser.restart(self.objective, self.position.state.x, earlier.state)
        self.position = replace(earlier, state=state, best=state, mark=state.loss, idle=0)

    def finish(self) -> Status:
        """Run every stage to its end."""
        while not (ended := self.advance()):
            pass
        return ended

    def _iterate(self) -> Status | None:
        now = self.position
        if now.in_stage >= (self.stages[now.stage].iterations or math.inf):
            return Status.MAX_ITERATIONS
        if self.stages[now.stage].may_stall and now.idle >= self.optimiser.patience:
            return Status.STALLED
        state = self.optimiser.step(self.objective, now.state)
        if isinstance(state, Status):
            return state
        best = state if state.loss < now.best.loss else now.best
        mark, idle = (
            (state.loss, 0) if state.loss < _NO_GAIN * now.mark else (now.mark, now.idle + 1)
        )
        # One assignment, so that Ctrl-C at any moment leaves a whole position.
        self.position = Position(
            state, best, mark, now.stage, now.iteration + 1, now.in_stage + 1, idle
        )
        return None
