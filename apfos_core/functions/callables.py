"""A function given as Python code."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.functions.base import Function
from apfos_core.support.messages import InputError

# Eighth-order central differences: at this step, truncation and round-off are both near 1e-13.
_STENCIL = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}
_STEP = 2.0**-9  # A power of two, so the points are exact.
# A step in a number shrinks by this factor so many times, until two slopes agree to this share.
_SHRINK, _MOST_SHRINKS, _AGREEMENT = 8.0, 11, 1e-6
#: Keywords that vary from point to point, and whose slopes only guide an iteration or a scheme.
_VARIABLES = "phi", "t", "b_n", "B_abs", "psi_n", "s", "confined"
_ROUND_OFF = 1e-13  # Of the function; a smaller change is no change.


class NumpyFunction(Function):
    """Wraps `f(x, y, …)` of one array per coordinate, or `f(points)` of an (N, d) array.

    Derivatives are finite differences, which reach outside the domain by 1% of its `extent`.
    The `keywords` count as further coordinates, whose steps are a share of their own size.
    """

    def __init__(
        self,
        code: Callable[..., Any],
        label: str,
        coordinates: tuple[str, ...],
        extent: Array,
        keywords: tuple[str, ...] = (),
    ) -> None:
        super().__init__(label, coordinates + keywords)
        self._code, self._keywords = code, keywords
        self._steps = _STEP * 2 ** np.floor(np.log2(extent))
        code = partial(code, **dict.fromkeys(keywords)) if keywords else code
        self._takes_coordinates = _accepts(code, len(coordinates))
        if not self._takes_coordinates and not _accepts(code, 1):
            raise InputError(
                f"{label}: the function must take ({', '.join(coordinates)}), "
                "or one array of points"
            )

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        if not derivative:
            return self._values(points)
        axis, rest = derivative[0], derivative[1:]
        if axis < len(self._steps):
            return self._difference(points, axis, rest, self._steps[axis])
        if self.coordinates[axis] not in _VARIABLES and not np.ptp(points[:, axis]):
            return self._slope_in_number(points, axis, rest)
        steps = _STEP * np.where(points[:, axis], np.abs(points[:, axis]), 1)
        return self._difference(points, axis, rest, steps)

    def _slope_in_number(self, points: Array, axis: int, rest: Derivative) -> Array:
        """In a parameter, whose value says little of the scale on which it acts.

        The step shrinks until two differences in a row agree.
        """
        value = float(np.abs(points[:, axis]).max())
        own, widest = _STEP * (value or 1), _STEP * max(value, 1)
        size, is_felt = np.abs(self._evaluate(points, rest)).max(), False
        for first in dict.fromkeys([own, widest]):
            step, coarse = first, self._difference(points, axis, rest, first)
            for _ in range(_MOST_SHRINKS):
                change = np.abs(coarse).max() * step
                is_felt |= not change <= _ROUND_OFF * size
                step /= _SHRINK
                fine = self._difference(points, axis, rest, step)
                gap = np.abs(fine - coarse).max()
                if change > _ROUND_OFF * size and gap <= _AGREEMENT * np.abs(fine).max():
                    return coarse if gap * step < _ROUND_OFF * size else fine
                coarse = fine
        if is_felt:
            raise InputError(
                f"{self.label}: differences of the function in {self.coordinates[axis]} do not "
                "settle, so it has a jump or is noisy there; smooth it, or give it as a formula"
            )
        return np.zeros(len(points))

    def _difference(self, points: Array, axis: int, rest: Derivative, step: Array | float) -> Array:
        shift = np.eye(points.shape[1])[axis] * np.reshape(step, (-1, 1))
        slope = np.zeros(len(points))
        for reach, weight in _STENCIL.items():
            ahead = self._evaluate(points + reach * shift, rest)
            slope += weight * (ahead - self._evaluate(points - reach * shift, rest))
        return np.asarray(np.divide(slope, step, out=slope))

    def _values(self, points: Array) -> Array:
        # A copy, because the user's code may write to its arguments.
        place, others = np.split(points.copy(), [len(self._steps)], axis=1)
        arguments = tuple(place.T.copy()) if self._takes_coordinates else (place.copy(),)
        values = np.asarray(
            self._code(*arguments, **dict(zip(self._keywords, others.T, strict=True)))
        )
        count = len(points)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (count,), (count, 1)):
            raise InputError(
                f"{self.label}: for {count} points the function returned {values.dtype} of shape "
                f"{values.shape}; it must return one real number for each point"
            )
        return values.astype(np.float64).reshape(-1)


def _accepts(code: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(code).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        return True
    return True


def keywords_of(code: Callable[..., Any]) -> dict[str, bool]:
    """Its keyword-only arguments, and whether each has a default."""
    try:
        arguments = inspect.signature(code).parameters.values()
    except ValueError:
        return {}
    return {
        each.name: each.default is not each.empty
        for each in arguments
        if each.kind is each.KEYWORD_ONLY
    }
