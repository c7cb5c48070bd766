"""Makes the core's functions from the values of keys."""

from dataclasses import dataclass

from apfos._spec.values import LOST_CALLABLE
from apfos._spec.values import Formula as Value
from apfos_core.arrays import Array, Derivative
from apfos_core.errors import InputError
from apfos_core.functions.base import Function
from apfos_core.functions.callables import NumpyFunction
from apfos_core.functions.formula import Formula
from apfos_core.geometries.base import Geometry


@dataclass(frozen=True)
class FunctionMaker:
    geometry: Geometry

    def __call__(self, value: Value | None, key: str) -> Function:
        """The function that `key` holds; zero if it was left out."""
        coordinates = self.geometry.coordinates
        if callable(value):
            return NumpyFunction(value, key, coordinates, self.geometry.extent)
        if value == LOST_CALLABLE:
            return _Lost(key, coordinates)
        return Formula(value if isinstance(value, str) else repr(value or 0.0), key, coordinates)


class _Lost(Function):
    """Lets a saved result open and evaluate, which needs none of the user's callables."""

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        raise InputError(
            f"{self.label}: it was a Python callable, which is not saved; give it again"
        )
