"""How fine a fit's model is, and how it gets finer."""

from abc import ABC, abstractmethod
from dataclasses import replace

from apfos_core.adaptive import Adapted
from apfos_core.outcome import Goal, Progress
from apfos_core.residuals.formulation import Formulation
from apfos_inverse.spectral.responses import Responses
from apfos_inverse.spectral.unknowns import Unknowns

# A round repeats the last solve of a refinement a dozen times, and there are several rounds.
_REFINEMENTS_IN_BUDGET = 20


class Resolution(ABC):
    """`error_per_residual` turns a Response's residual into an error in φ̂."""

    error_per_residual: float

    def __init__(self, formulation: Formulation, goal: Goal, progress: Progress) -> None:
        self._formulation, self._progress = formulation, progress
        self._goal = replace(goal, seconds=goal.seconds / _REFINEMENTS_IN_BUDGET)

    def formulation(self, unknowns: Unknowns) -> Formulation:
        return replace(self._formulation, problem=unknowns.problem)

    @property
    @abstractmethod
    def cost(self) -> float:
        """A number that grows as the time of a solve does."""

    @abstractmethod
    def responses(self, unknowns: Unknowns) -> Responses: ...

    @abstractmethod
    def refine(self, unknowns: Unknowns, position: float, tolerance: float) -> Adapted:
        """A forward solve at one ε*, which shows how fine a model it needs."""

    @abstractmethod
    def enlarge(self) -> bool:
        """Become as fine as the latest refinement, and say whether that is finer."""
