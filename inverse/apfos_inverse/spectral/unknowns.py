"""The linear unknowns of a fit: a factor's gain, and the values on free walls."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.errors import InputError
from apfos_core.problem import Problem
from apfos_inverse.factor import with_gain
from apfos_inverse.observations import Observations
from apfos_inverse.profile import fit_linear
from apfos_inverse.spectral.free_walls import FreeWalls
from apfos_inverse.spectral.round import Round

# The interval always allows for more wall modes than the data call for, since modes too faint
# to be seen can still imitate ε.
_LEAST_DEGREE = {2: 8, 3: 4}
_MOST_DEGREE = {2: 28, 3: 14}
_SPARE_DEGREES = 2
_ROWS_PER_MODE = 3


@dataclass(frozen=True)
class Unknowns:
    """Their values so far. Each round fits small changes to these.

    `amplitudes`, in the units of φ, belong to as many of the first wall modes as the data need.
    """

    stated: Problem
    factor: str | None
    walls: FreeWalls
    level: float
    amplitudes: Array
    rows: int
    gain: float = 1.0

    @classmethod
    def first(cls, problem: Problem, observations: Observations, factor: str | None) -> Self:
        rows = len(observations)
        walls = _walls(problem, _LEAST_DEGREE[problem.geometry.dimension], rows)
        least_rows = len(walls) + bool(factor) + 2
        if rows < least_rows:
            raise InputError(f"observations: this fit needs {least_rows} or more, and has {rows}")
        return cls(problem, factor, walls, float(np.median(observations.values)), np.zeros(0), rows)

    def __len__(self) -> int:
        return bool(self.factor) + len(self.walls)

    @property
    def problem(self) -> Problem:
        """The problem with these values put in."""
        return with_gain(self.walls.fixed(self.level, self.amplitudes), self.factor, self.gain)

    def fitted(self, found: Round, unit: float) -> Self:
        """The values at the best ε of a round whose φ̂ was in this `unit`.

        The wall's degree is chosen by the Bayesian information criterion, but never lowered.
        """
        if not len(self):
            return self
        profile, first_mode = found.profile, int(bool(self.factor))
        columns = profile.columns(profile.best)
        ends = np.searchsorted(self.walls.degrees, np.unique(self.walls.degrees), side="right")
        counts = [int(end) for end in ends if end >= len(self.amplitudes)] or [0]
        fits = {n: fit_linear(columns[:, : 1 + first_mode + n], profile.data) for n in counts}
        variance, price = found.noise.deviation**2, np.log(self.rows)
        count = min(fits, key=lambda n: fits[n].squares / variance + price * n)
        changes = fits[count].coefficients
        amplitudes = np.pad(self.amplitudes, (0, count - len(self.amplitudes)))
        gain = self.gain * (1 + changes[0]) if self.factor else 1.0
        return replace(self, amplitudes=amplitudes + unit * changes[first_mode:], gain=float(gain))

    def with_spare_modes(self) -> Self:
        """With more wall modes, if the data have come close to using them all."""
        used = self.walls.degrees[: len(self.amplitudes)].max(initial=-_SPARE_DEGREES)
        if used + _SPARE_DEGREES <= self.walls.degree:
            return self
        degree = min(int(1.5 * self.walls.degree) + 1, _MOST_DEGREE[self.stated.geometry.dimension])
        return replace(self, walls=_walls(self.stated, degree, self.rows))


def _walls(problem: Problem, degree: int, rows: int) -> FreeWalls:
    walls = FreeWalls(problem, degree)
    while walls.degree and _ROWS_PER_MODE * len(walls) > rows:
        walls = FreeWalls(problem, walls.degree - 1)
    return walls
