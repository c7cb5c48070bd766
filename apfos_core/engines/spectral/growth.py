"""Chooses the next space to try."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.polynomials import Space

# By dimension: a first solve takes milliseconds, and each step about doubles the unknowns.
_FIRST_DEGREE, _LARGEST_STEP = {2: 10, 3: 6}, {2: 1.45, 3: 1.4}
# A smaller step would change φ too little to say how far it has left to go.
SMALLEST_STEP = 1.15
GREATEST_DEGREE = 600  # Beyond it, second derivatives lose too many digits.
# The factor, the strips of AᵀA that it came from, and the copies that a framework makes.
_BYTES_PER_ENTRY = 24


def first_space(geometry: Geometry) -> Space:
    return Space(geometry.axes, (_FIRST_DEGREE[geometry.dimension],) * geometry.dimension)


def most_unknowns(memory: float) -> float:
    return float(np.sqrt(memory / _BYTES_PER_ENTRY))


def memory_for(unknowns: float) -> float:
    """The bytes that a solve of so many unknowns takes."""
    return _BYTES_PER_ENTRY * unknowns**2


def wanted_step(errors: list[float], last_step: float, goal: float, dimension: int) -> float:
    """The factor on the degrees that should reach `goal`, if errors keep falling exponentially."""
    largest = _LARGEST_STEP[dimension]
    if len(errors) < 2 or not 0 < errors[-1] < errors[-2]:
        return largest
    rate = np.log(errors[-2] / errors[-1]) / (1 - 1 / last_step)
    return float(np.clip(1 + np.log(2 * errors[-1] / goal) / rate, SMALLEST_STEP, largest))


def grow(
    space: Space, tails: Array, step: float, most_functions: float
) -> tuple[Space, float] | None:
    """Raise each degree by its share of `step`, or by less to stay within `most_functions`.

    The axis with the most residual in its tail takes the whole step. Returns the space and the
    step taken, or None if no step worth taking fits.
    """
    shares = tails / tails.max() if tails.any() else np.ones(len(tails))
    degrees = np.array(space.degrees)
    while step >= SMALLEST_STEP:
        rises = np.maximum(degrees * (step - 1), 2) * np.sqrt(shares)
        grown = Space(space.axes, tuple(int(n) for n in degrees + rises.round()))
        if grown.size <= most_functions and max(grown.degrees) <= GREATEST_DEGREE:
            return grown, step
        step -= 0.02
    return None
