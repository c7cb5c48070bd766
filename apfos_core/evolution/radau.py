"""Radau IIA: collocation at s nodes, of which the last is the step's end.

It is L-stable and of order 2s − 1, and every stage solves the whole steady equation, so a step is
as asymptotic-preserving as the engine is (Hairer and Wanner, Solving Ordinary Differential
Equations II, 1996).

Within a step φ is the polynomial through the stages alone, which is the discontinuous Galerkin
solution, of order s. It leaves out the step's first value, which may vary along the field.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array

# A stage is added for so many digits of the tolerance, between these counts.
_DIGITS_PER_STAGE, _FEWEST, _MOST = 2.0, 3, 7


class Radau:
    """On a step from 0 to 1, the stages' slopes are `derivative` @ (stages − first value).

    `rate` is the real number that is most like the eigenvalues of that matrix.
    """

    def __init__(self, count: int) -> None:
        roots = legendre.legroots(np.append(np.zeros(count - 1), [-1, 1]))
        self.nodes: Array = np.append((np.sort(roots.real)[:-1] + 1) / 2, 1)
        self._series = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, count - 1))
        integrals = legendre.legint(self._series, lbnd=-1, scl=0.5)
        butcher = legendre.legvander(2 * self.nodes - 1, count) @ integrals
        self.weights: Array = butcher[-1]
        self.derivative: Array = np.asarray(np.linalg.inv(butcher), dtype=np.float64)
        self.rate = float(np.linalg.det(self.derivative) ** (1 / count))

    def __len__(self) -> int:
        return len(self.nodes)

    def basis(self, shares: Array) -> Array:
        """Each stage's weight in φ at these shares of the step; shape (N, s)."""
        return np.asarray(legendre.legvander(2 * shares - 1, len(self) - 1) @ self._series)

    def error(self, stages: Array, first: Array, weights: Array) -> float:
        """The root mean square error over the step, from values (s, N) and `weights` that sum to 1.

        The jump from the `first` value measures it, unless φ really does jump, as it does when it
        is evened out along the field. The polynomial's last term is then the better measure,
        or the one that the terms before lead one to expect.
        """
        jump, terms = self._measures(stages, first, weights)
        expected = terms[-2] * min(terms[-2] / (terms[-3] or 1), 1) / 3
        return float(min(jump, max(terms[-1], expected)))

    def error_at_kink(self, stages: Array, first: Array, weights: Array) -> float:
        """The same for a φ with a kink in time. By where that lies, either measure may miss it."""
        jump, terms = self._measures(stages, first, weights)
        return float(max(jump, terms[-1]))

    def _measures(self, stages: Array, first: Array, weights: Array) -> tuple[float, Array]:
        """The error that the jump implies, and the size of each term of the polynomial."""
        count = len(self)
        jump = np.sqrt((self.basis(np.zeros(1))[0] @ stages - first) ** 2 @ weights)
        terms = np.sqrt((self._series @ stages) ** 2 @ weights / (2 * np.arange(count) + 1))
        return float(jump * np.sqrt(count / (4 * count**2 - 1))), terms


radau = cache(Radau)


def radau_for(tolerance: float) -> Radau:
    return radau(int(np.clip(2.5 - np.log10(tolerance) / _DIGITS_PER_STAGE, _FEWEST, _MOST)))
