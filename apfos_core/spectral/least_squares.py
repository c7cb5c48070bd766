"""Minimises |A x − b|² by conjugate gradients, preconditioned with a Cholesky factor of AᵀA."""

import numpy as np

from apfos_core.backend import Tensor
from apfos_core.spectral.gram import gram_strips
from apfos_core.spectral.system import System

_RIDGES = 1e-14 * 30.0 ** np.arange(10)
_MOST_STEPS = 30
# Stop once a step would move the residual by less than this share of it.
_LEAST_GAIN = 1e-3


class LeastSquares:
    """The factor is of AᵀA plus a small ridge, so it exists even where A is rank deficient.

    Conjugate gradients work on the true residual, which wins back the digits that forming AᵀA
    and adding the ridge have lost.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        backend = self._backend = system.backend
        strips = gram_strips(system)
        corners = [strip[:, strip.shape[1] - strip.shape[0] :] for strip in strips]
        diagonal = backend.to_numpy(backend.concatenate(list(map(backend.diagonal, corners)), 0))
        # A column can be exactly zero: s at ε = 1, or a constant s along closed lines at ε = 0.
        diagonal = np.where(diagonal > 0, diagonal, 1)
        for ridge in _RIDGES:
            self._factor = backend.cholesky(strips, backend.asarray(ridge * diagonal))
            if self._factor is not None:
                return
        raise FloatingPointError("the least-squares system overflowed")

    def solve(self, target: Tensor, steps: int = _MOST_STEPS) -> Tensor:
        system = self._system
        x = self._backend.asarray(np.zeros(system.size))
        residual, direction, previous = target, x, 1.0
        for _ in range(steps):
            gradient = system.apply_transpose(residual)
            descent = self._backend.cholesky_solve(self._factor, gradient[None])[0]
            gain = self._dot(gradient, descent)
            if gain <= _LEAST_GAIN**2 * self._dot(residual, residual):
                break
            direction = descent + direction * (gain / previous)
            image = system.apply(direction)
            step = gain / self._dot(image, image)
            x, residual, previous = x + direction * step, residual - image * step, gain
        return x

    def _dot(self, first: Tensor, second: Tensor) -> float:
        backend = self._backend
        return float(backend.to_numpy(backend.sum(backend.reshape(first * second, (-1,)), 0)))
