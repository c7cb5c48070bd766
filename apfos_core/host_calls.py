"""A function of host arrays that a framework can differentiate once, in either mode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array

NO_SECOND_DERIVATIVES = (
    "apfos.differentiable has no second derivatives in its parameters; take differences of "
    "gradients, or form the Gauss-Newton matrix from the Jacobian"
)


class Linearisation(ABC):
    """The Jacobian of a function at one set of arguments. It may be applied many times."""

    @abstractmethod
    def __call__(self, cotangent: Array) -> list[Array]:
        """Pull a cotangent of the value back to a gradient for each argument."""

    @abstractmethod
    def push_forward(self, tangents: Sequence[Array]) -> Array:
        """The change in the value, given a change in each argument."""


@dataclass(frozen=True)
class HostFunction:
    """Called with a list of float64 arrays, it gives a value of this `shape`, and its Jacobian."""

    evaluate: Callable[[list[Array]], tuple[Array, Linearisation]]
    shape: tuple[int, ...]

    def __call__(self, arguments: list[Array]) -> tuple[Array, Linearisation]:
        return self.evaluate(arguments)


class HostCalls:
    """The calls of a function by one node of a graph, each found again by its arguments.

    A node may run many times before any derivative is asked for, as it does in a batch, a loop or
    a compiled graph. So a derivative names its call by giving the arguments again. If only the
    `most` recent calls are kept, an older one is repeated.
    """

    def __init__(self, function: HostFunction, most: int | None = None) -> None:
        self.shape = function.shape
        self._function, self._most = function, most
        self._kept: dict[tuple[object, ...], Linearisation] = {}

    def value(self, arguments: Sequence[Array]) -> Array:
        value, linearisation = self._function([np.array(each) for each in arguments])
        key = _key(arguments)
        self._kept.pop(key, None)
        self._kept[key] = linearisation
        if self._most and len(self._kept) > self._most:
            del self._kept[next(iter(self._kept))]
        return value

    def pull_back(self, arguments: Sequence[Array], cotangent: Array) -> list[Array]:
        # To build the forward mode from the reverse one, frameworks first pull back zeros.
        if not np.any(cotangent):
            return [np.zeros(np.shape(each)) for each in arguments]
        return self._linearisation(arguments)(np.asarray(cotangent))

    def push_forward(self, arguments: Sequence[Array], tangents: Sequence[Array]) -> Array:
        if not any(map(np.any, tangents)):
            return np.zeros(self.shape)
        return self._linearisation(arguments).push_forward(list(map(np.asarray, tangents)))

    def _linearisation(self, arguments: Sequence[Array]) -> Linearisation:
        if _key(arguments) not in self._kept:
            self.value(arguments)
        return self._kept[_key(arguments)]


def _key(arguments: Sequence[Array]) -> tuple[object, ...]:
    return tuple((np.shape(each), np.asarray(each).tobytes()) for each in arguments)
