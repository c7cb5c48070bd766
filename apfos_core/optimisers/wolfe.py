"""A line search for the strong Wolfe conditions."""

import math
from collections.abc import Callable
from typing import NamedTuple

from apfos_core.backend import Tensor

DECREASE, CURVATURE = 1e-4, 0.9
_MOST_TRIALS = 40
_GROWTH = 4.0
# A trial keeps this share of the bracket from either end, so that the bracket always shrinks.
_MARGIN = 0.1


class Trial(NamedTuple):
    """The loss, its slope along the line and its gradient, a `step` along the line."""

    step: float
    loss: float
    slope: float
    gradient: Tensor


def strong_wolfe(evaluate: Callable[[float], Trial], origin: Trial, step: float) -> Trial | None:
    """A trial that meets both conditions; failing that the lowest with enough decrease, if any.

    `low` is the best trial so far. Once there is a `high`, a minimum lies between the two.
    """
    low, high = origin, None
    for _ in range(_MOST_TRIALS):
        trial = evaluate(step)
        enough = trial.loss <= origin.loss + DECREASE * step * origin.slope
        if not (enough and trial.loss < low.loss and math.isfinite(trial.slope)):
            high = trial
        elif abs(trial.slope) <= -CURVATURE * origin.slope:
            return trial
        else:
            if trial.slope * (trial.step - low.step) > 0:
                high = low
            low = trial
        step = _GROWTH * step if high is None else _between(low, high)
        if step == low.step:
            break
    return None if low is origin else low


def _between(low: Trial, high: Trial) -> float:
    """The minimum of the cubic through two trials, kept well inside them."""
    width = high.step - low.step
    first, last, rise = low.slope * width, high.slope * width, high.loss - low.loss
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    discriminant = square * square - 3 * cube * first
    share = _MARGIN if not math.isfinite(discriminant) else 0.5
    if 0 <= discriminant < math.inf and (divisor := square + math.sqrt(discriminant)) > 0:
        share = min(max(-first / divisor, _MARGIN), 1 - _MARGIN)
    return low.step + share * width
