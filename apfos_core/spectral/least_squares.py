"""Minimises |A x − b|² by conjugate gradients, preconditioned with a Cholesky factor of AᵀA."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from apfos_core.backend import Tensor
from apfos_core.errors import InputError
from apfos_core.spectral.gram import gram_strips
from apfos_core.spectral.system import System

_RIDGES = 1e-14 * 30.0 ** np.arange(10)
_MOST_STEPS = 30
# Stop once a step would move the residual by less than this share of it.
_LEAST_GAIN = 1e-3


@dataclass
class _Search:
    """The state of conjugate gradients for one target."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    gain: float = 1.0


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
        finite = np.isfinite(diagonal).all()
        # A column can be exactly zero: s at ε = 1, or a constant s along closed lines at ε = 0.
        diagonal = np.where(diagonal > 0, diagonal, 1)
        for ridge in _RIDGES if finite else ():
            self._factor = backend.cholesky(strips, backend.asarray(ridge * diagonal))
            if self._factor is not None:
                return
        raise InputError(
            "the equations overflow; look for extreme values in the field or the conductivity"
        )

    def solve(self, targets: Sequence[Tensor], steps: int = _MOST_STEPS) -> list[Tensor]:
        """x for each b. They advance together, so that each step reads the factor once."""
        backend = self._backend
        start = backend.asarray(np.zeros(self._system.size))
        searches = active = [_Search(start, target, start) for target in targets]
        for _ in range(steps):
            if not active:
                break
            gradients = [self._system.apply_transpose(each.residual)[None] for each in active]
            descents = backend.cholesky_solve(self._factor, backend.concatenate(gradients, 0))
            active = [
                each
                for k, each in enumerate(active)
                if self._advance(each, gradients[k][0], descents[k])
            ]
        return [each.x for each in searches]

    def _advance(self, search: _Search, gradient: Tensor, descent: Tensor) -> bool:
        """Take one step, if it is worth taking."""
        gain = self._dot(gradient, descent)
        if gain <= _LEAST_GAIN**2 * self._dot(search.residual, search.residual):
            return False
        search.direction = descent + search.direction * (gain / search.gain)
        image = self._system.apply(search.direction)
        step = gain / self._dot(image, image)
        search.x = search.x + search.direction * step
        search.residual, search.gain = search.residual - image * step, gain
        return True

    def _dot(self, first: Tensor, second: Tensor) -> float:
        backend = self._backend
        return float(backend.to_numpy(backend.sum(backend.reshape(first * second, (-1,)), 0)))
