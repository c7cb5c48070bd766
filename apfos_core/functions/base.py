"""What the core asks of a scalar function of position."""

from abc import ABC, abstractmethod

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.errors import InputError, describe_point


class Function(ABC):
    """A scalar function whose values are always finite.

    `label` names it in messages. `smooth` says that it has no jump or kink and that its
    derivatives are exact, so that a scheme may rely on them.
    """

    smooth: bool = False

    def __init__(self, label: str, coordinates: tuple[str, ...]) -> None:
        self.label = label
        self.coordinates = coordinates

    def __call__(self, points: Array, derivative: Derivative = ()) -> Array:
        """Values, or a derivative, at points (N, d); shape (N,)."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(points, derivative), len(points))
        finite = np.isfinite(values)
        if not finite.all():
            subject = "its derivative is" if derivative else "it is"
            raise InputError(
                f"{self.label}: {subject} not a finite real number at "
                f"{describe_point(self.coordinates, points[finite.argmin()])}; "
                "change it, or the domain, so that it is finite everywhere"
            )
        return values

    def gradient(self, points: Array) -> Array:
        """Shape (d, N)."""
        return np.stack([self(points, (axis,)) for axis in range(points.shape[1])])

    def hessian(self, points: Array) -> Array:
        """Shape (d, d, N)."""
        dimension = points.shape[1]
        hessian = np.empty((dimension, dimension, len(points)))
        for i in range(dimension):
            for j in range(i, dimension):
                hessian[i, j] = hessian[j, i] = self(points, (i, j))
        return hessian

    @abstractmethod
    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float: ...
