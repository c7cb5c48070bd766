"""The linear unknowns of a fit: a factor's gain, and the values on free walls."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.errors import InputError
from apfos_core.problem import Problem
from apfos_inverse.exclusion import Exclusion
from apfos_inverse.factor import with_gain
from apfos_inverse.observations import Observations
from apfos_inverse.profile import fit_linear
from apfos_inverse.spectral.free_walls import FreeWalls

# The interval always allows for more wall modes than the data call for, since modes too faint
# to be seen can still imitate ε.
_LEAST_DEGREE = {2: 8, 3: 4}
_MOST_DEGREE = {2: 28, 3: 14}
_SPARE_DEGREES = 2
_ROWS_PER_MODE = 3
_DOUBT_MARGIN = 3.0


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

    def fitted(self, test: Exclusion, unit: float) -> Self:
        """The values at the best ε of a round whose φ̂ was in this `unit`.

        The wall's degree is chosen by the Bayesian information criterion. Modes that would only
        fit the model's own error are left out: they bring layers that are costly to resolve.
        """
        if not len(self):
            return self
        profile, first = test.profile, 1 + bool(self.factor)
        columns = profile.columns(profile.best).copy()
        columns[:, 0] -= columns[:, first:][:, : len(self.amplitudes)] @ self.amplitudes / unit
        counts = np.searchsorted(self.walls.degrees, np.unique(self.walls.degrees), side="right")
        fits = {
            int(n): fit_linear(columns[:, : first + n], profile.data)
            for n in counts.tolist() or [0]
        }
        variance, price = test.noise().deviation ** 2, np.log(self.rows)
        scores = {n: fit.squares / variance + price * n for n, fit in fits.items()}
        good_enough = min(scores.values()) + (_DOUBT_MARGIN * test.doubt(profile.best)) ** 2
        values = next(fits[n] for n in fits if scores[n] <= good_enough).coefficients
        gain = self.gain * (1 + values[0]) if self.factor else 1.0
        return replace(self, amplitudes=unit * values[first - 1 :], gain=float(gain))

    def changes_from(self, earlier: Self, unit: float) -> Array:
        """The linear unknowns of a round on `earlier` that lead to these values."""
        walls = np.zeros(len(self.walls))
        walls[: len(self.amplitudes)] = self.amplitudes
        walls[: len(earlier.amplitudes)] -= earlier.amplitudes
        return np.append([self.gain / earlier.gain - 1] if self.factor else [], walls / unit)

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
