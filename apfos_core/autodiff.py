"""What a backend adds to the contract in order to train the network."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeAlias, TypeVar

from apfos_core.arrays import Derivative
from apfos_core.backend import Backend, Tensor
from apfos_core.host_calls import HostFunction as HostFunction
from apfos_core.jets import Jet, Layer, activate, affine, highest_order
from apfos_core.support.messages import InputError

Elementwise: TypeAlias = Literal["tanh", "sin", "exp", "sqrt"]
#: From a cotangent of a function's value to the gradient for each of its arguments.
Pullback: TypeAlias = Callable[[Tensor], list[Tensor]]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])


class AutodiffBackend(Backend):
    """A backend that can differentiate +, *, @, slicing, `reshape`, `concatenate`, `sum` and
    `derivatives`.

    `chunk_points` is about how many points it likes to take through the network at once.
    """

    chunk_points: int = 1024

    @abstractmethod
    def in_float32(self) -> Self:
        """The same backend with single-precision arrays. `to_numpy` still gives float64."""

    @abstractmethod
    def derivatives(self, name: Elementwise, tensor: Tensor, order: int) -> list[Tensor]:
        """The function of each entry, then its first `order` derivatives; `order` is at most 2."""

    @abstractmethod
    def linearise(
        self, function: Callable[[list[Tensor]], Tensor], arguments: Sequence[Tensor]
    ) -> tuple[Tensor, Pullback]:
        """The function's value, and its pullback, which may be called many times.

        The function is called exactly once, and uses every argument. Calls are never nested.
        """

    @abstractmethod
    def detach(self, tensor: Tensor) -> Tensor:
        """A tensor that was made inside `linearise`, as a plain value."""

    def without_gradients(self) -> Backend:
        """The backend for the engines that train nothing, if another serves them better."""
        return self

    def host_operation(self, function: HostFunction, arguments: Sequence[Tensor]) -> Tensor:
        """A function of host arrays, as one operation on the user's own tensors. It is optional.

        The function gives a value and its pullback, by which the framework differentiates it.
        Each gradient must use the pullback of its own call, whatever has been called since. For
        the forward mode, the pullback also has a `push_forward`. A second derivative in the
        arguments must raise an error, and never pass for zero.
        """
        raise InputError(f"solver.backend: {type(self).__name__} offers no host_operation")

    def tanh_network(self, jet: Jet, channels: Sequence[Derivative], layers: list[Layer]) -> Jet:
        """A constant jet of at least the first order, through layers with tanh between them.

        Training spends most of its time here, so a backend may do it in one step.
        """
        jet, order = affine(jet, layers[0]), highest_order(channels)
        for layer in layers[1:]:
            jet = affine(activate(jet, channels, self.derivatives("tanh", jet[0], order)), layer)
        return jet

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """The function of each item, in order. They are independent, so may run side by side."""
        return [function(item) for item in items]

    def compile(self, function: _Function) -> _Function:
        """A faster form of a pure function of tensors and lists of them, if there is one."""
        return function
