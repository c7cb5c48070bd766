"""Minimises |A x − b|² by conjugate gradients, preconditioned with a Cholesky factor of AᵀA."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from apfos_core.backend import Backend, Tensor
from apfos_core.support.clock import check_clock
from apfos_core.support.failures import OverflowingError, SingularError

# From the round-off in AᵀA upwards.
_RIDGES = 1e-14 * 30.0 ** np.arange(10)
_MOST_STEPS = 30  # A good factor needs two or three, and more than this no longer help.
# Products of narrow strips skip more of the symmetric half, and those of wide ones run faster.
STRIP_ROWS = 128
PRECISE = 1e-9  # A gain at which x is as linear in b as round-off allows.


class Operator(ABC):
    """A matrix A with `size` columns."""

    backend: Backend
    size: int

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def apply_transpose(self, residuals: Tensor) -> Tensor:
        """Aᵀ r."""

    @abstractmethod
    def gram_strips(self) -> list[Tensor]:
        """AᵀA, as `Backend.cholesky` takes it."""


class DenseOperator(Operator):
    def __init__(self, matrix: Tensor, backend: Backend) -> None:
        self._matrix, self.backend, self.size = matrix, backend, matrix.shape[1]

    def apply(self, x: Tensor) -> Tensor:
        return (self._matrix @ x[:, None])[:, 0]

    def apply_transpose(self, residuals: Tensor) -> Tensor:
        return (residuals[None] @ self._matrix)[0]

    def gram_strips(self) -> list[Tensor]:
        return dense_gram_strips(self.backend, self._matrix)


@dataclass
class _Search:
    """The state of conjugate gradients for the least of |A x − b|²/2 − `force` · x."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    force: Tensor = 0.0
    gain: float = 1.0


class LeastSquares:
    """The factor is of AᵀA plus a small ridge, so it exists even where A is rank deficient.

    Conjugate gradients work on the true residual, which wins back the digits that forming AᵀA
    and adding the ridge have lost.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        backend = self._backend = operator.backend
        strips = operator.gram_strips()
        corners = [strip[:, strip.shape[1] - strip.shape[0] :] for strip in strips]
        diagonal = backend.to_numpy(backend.concatenate(list(map(backend.diagonal, corners)), 0))
        finite = np.isfinite(diagonal).all()
        # A column can be exactly zero: s at ε = 1, or a constant s along closed lines at ε = 0.
        diagonal = np.where(diagonal > 0, diagonal, 1)
        for ridge in _RIDGES if finite else ():
            check_clock()
            self._factor = backend.cholesky(strips, backend.asarray(ridge * diagonal))
            if self._factor is not None:
                return
        raise OverflowingError

    def solve(
        self, targets: Sequence[Tensor], steps: int = _MOST_STEPS, gain: float = 1e-3
    ) -> list[Tensor]:
        """x for each b, until a step would move the residual by less than the share `gain`."""
        start = self._backend.asarray(np.zeros(self._operator.size))
        return self._minimise([_Search(start, target, start) for target in targets], steps, gain)

    def solve_adjoint(self, gradient: Tensor) -> Tensor:
        """z = A (AᵀA)⁻¹ g, so that z · b = g · x for any b. Here the residual is the answer."""
        zero = self._backend.asarray(np.zeros(self._operator.size))
        search = _Search(zero, self._operator.apply(zero), zero, gradient)
        return self._operator.apply(*self._minimise([search], _MOST_STEPS, PRECISE))

    def _minimise(self, searches: list[_Search], steps: int, least_gain: float) -> list[Tensor]:
        """They advance together, so that each step reads the factor once."""
        backend, active = self._backend, searches
        for _ in range(steps):
            if not active:
                break
            gradients = [
                (self._operator.apply_transpose(s.residual) + s.force)[None] for s in active
            ]
            descents = backend.cholesky_solve(self._factor, backend.concatenate(gradients, 0))
            active = [
                each
                for k, each in enumerate(active)
                if self._advance(each, gradients[k][0], descents[k], least_gain)
            ]
        return [each.x for each in searches]

    def _advance(self, search: _Search, gradient: Tensor, descent: Tensor, least: float) -> bool:
        """Take one step, if it is worth taking."""
        gain = self._dot(gradient, descent)
        if gain <= least**2 * self._dot(search.residual, search.residual):
            return False
        search.direction = descent + search.direction * (gain / search.gain)
        image = self._operator.apply(search.direction)
        curvature = self._dot(image, image)
        if curvature == 0:
            raise SingularError
        step = gain / curvature
        search.x = search.x + search.direction * step
        search.residual, search.gain = search.residual - image * step, gain
        return True

    def _dot(self, first: Tensor, second: Tensor) -> float:
        backend = self._backend
        return float(backend.to_numpy(backend.sum(backend.reshape(first * second, (-1,)), 0)))


def dense_gram_strips(backend: Backend, matrix: Tensor) -> list[Tensor]:
    """The lower half of matrixᵀ matrix."""
    size = matrix.shape[1]
    edges = np.linspace(0, size, min(-(-size // STRIP_ROWS), 8) + 1).astype(int).tolist()
    return [
        backend.transpose(matrix[:, start:end], (1, 0)) @ matrix[:, :end]
        for start, end in pairwise(edges)
    ]
