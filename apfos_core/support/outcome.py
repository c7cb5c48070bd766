"""How much a solve may spend, and why it stopped."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

#: Told, in a few words, what long work is doing.
Progress = Callable[[str], None]


def silent(_: str) -> None:
    """A Progress that shows nothing."""


@dataclass(frozen=True)
class Goal:
    """The relative L2 error wanted, and the seconds and bytes that may be spent on it.

    A solve that is one step of a larger job may also be held to an `effort`. That is in nominal
    seconds, which are counted from the sizes of the systems and so are the same on every machine.
    """

    tolerance: float
    seconds: float
    memory: float
    effort: float = math.inf


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_SECONDS = "max_seconds"
    MAX_MEMORY = "max_memory"
    ROUND_OFF = "round_off"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    NOT_FINITE = "not_finite"
    INTERRUPTED = "interrupted"
    UNRESOLVED = "unresolved"
    NO_STEADY_STATE = "no_steady_state"
    BREAKDOWN = "breakdown"
    MAX_EFFORT = "max_effort"
    MIN_EPSILON = "min_epsilon"
    UNMET_OUTPUT = "unmet_output"

    @property
    def advice(self) -> str | None:
        return _ADVICE.get(self)


_ROUGH = (
    "If the error falls slowly, look for a thin layer, a null of B, "
    "or a jump in the source or the wall values."
)
_ADVICE = {
    Status.MAX_SECONDS: f"Raise solver.max_seconds or solver.tolerance. {_ROUGH}",
    Status.MAX_EFFORT: (
        "A finer model would leave too little of solver.max_seconds for all the solves that this "
        f"job needs, as judged by its size. Raise solver.max_seconds or solver.tolerance. {_ROUGH}"
    ),
    Status.MAX_MEMORY: f"Raise solver.max_memory_gb or solver.tolerance. {_ROUGH}",
    Status.ROUND_OFF: "Round-off stops the error from falling further. Raise solver.tolerance.",
    Status.MAX_ITERATIONS: "Raise solver.max_iterations or the last stage's, or solver.tolerance.",
    Status.STALLED: (
        "Training no longer lowers the loss. Try a larger solver.width or solver.depth, more "
        f'solver.points, another solver.seed, or solver.model = "spectral". {_ROUGH}'
    ),
    Status.NOT_FINITE: (
        "Every step overflowed, so this is the best state before that. Lower the learning rate, "
        'or use solver.precision = "float64".'
    ),
    Status.UNRESOLVED: (
        "The data have a jump, a narrow feature or a harmonic that the solver cannot follow. "
        'Smooth or widen it or, in 2D, use solver.basis = "auto" and a built-in scheme.'
    ),
    Status.NO_STEADY_STATE: (
        "No steady state was found: phi ran away, collapsed, left the range in which the formulas "
        "have values, or never settled. The losses may exceed the heating, or the heating all that "
        "can be lost. The saved phi is only the last iterate. "
        "If you know of a state, give initial.value."
    ),
    Status.BREAKDOWN: (
        "No step in time could go on: phi ran away, or left the range in which the formulas have "
        "values. The result holds up to the time that was reached."
    ),
    Status.MIN_EPSILON: (
        "This engine cannot take epsilon as low as it is given, and the difference matters here. "
        "Raise equation.epsilon or solver.tolerance."
    ),
    Status.UNMET_OUTPUT: (
        "phi meets solver.tolerance, but refinement does not bring an output within its own. It "
        "may be zero, or infinite as a load is at a jump in a wall's values. Raise its tolerance."
    ),
    Status.INTERRUPTED: "This is the best state so far. If it was saved, --resume carries on.",
}
