"""What the optimisers have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from apfos_core.arrays import Array
from apfos_core.backend import Tensor
from apfos_core.optimisers.objective import Objective
from apfos_core.outcome import Status


@dataclass(frozen=True)
class State:
    """A point, its finite loss, and all that an optimiser remembers on the device and the host.

    A state is never changed, so that an interrupted or failed step leaves the last one whole.
    `residuals` only saves work, and may be dropped.
    """

    x: Tensor
    loss: float
    tensors: dict[str, Tensor] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    residuals: Tensor | None = None


class Optimiser(ABC):
    """`stride` iterations are worth a look at the error; `patience` without gain, giving up."""

    name: ClassVar[str]
    stride: ClassVar[int] = 50
    patience: ClassVar[int] = 1000
    uses_jacobian: ClassVar[bool] = False

    @abstractmethod
    def start(self, objective: Objective, x: Tensor) -> State: ...

    @abstractmethod
    def step(self, objective: Objective, state: State) -> State | Status:
        """The next state, or why there is none."""

    def restart(self, objective: Objective, x: Tensor, earlier: State) -> State:
        """Start, with whatever of an earlier state on a similar objective still serves."""
        return self.start(objective, x)

    def memory(self, unknowns: int, rows: int, chunk: int) -> int:
        """About how many numbers it holds at once, if J comes `chunk` rows at a time."""
        return 8 * unknowns
