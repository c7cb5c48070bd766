"""A function of host arrays as an operation of TensorFlow, eagerly or in a graph.

The pullback and the pushforward are operations too. Each is linear, and is the other's transpose.
TensorFlow builds its forward mode from that, by differentiating the pullback in its cotangent.
They also depend on the arguments, and that dependence passes through a guard that raises an error
if a derivative reaches it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from threading import RLock
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import tensorflow as tf

from apfos_core.arrays import Array
from apfos_core.backend import Tensor
from apfos_core.host_calls import NO_SECOND_DERIVATIVES, HostCalls, HostFunction

# A node of a graph lives as long as the graph does, and each call that it keeps holds a factor.
_KEPT_IN_A_GRAPH = 2
# A graph may run its nodes side by side, but a host function need not be safe for threads.
_ONE_AT_A_TIME = RLock()
_GRADIENT_NAME = "ApfosHostNode"
#: The nodes of all living graphs, by the token under which TensorFlow calls each.
_NODES: WeakValueDictionary[bytes, "_HostNode"] = WeakValueDictionary()


def host_operation(function: HostFunction, arguments: Sequence[Any]) -> Tensor:
    tensors = [
        tf.cast(tf.convert_to_tensor(each, dtype_hint=tf.float64), tf.float64) for each in arguments
    ]
    if tf.executing_eagerly():
        return _Value(HostCalls(function))(tensors)[0]
    calls = HostCalls(function, _KEPT_IN_A_GRAPH)
    return _Value(calls)(_with_tripwires(calls, tensors))[0]


def _with_tripwires(calls: HostCalls, tensors: list[Tensor]) -> list[Tensor]:
    """Add to each a term that has no value or slope, and whose second derivative is refused.

    A tape round a forward accumulator loses what happens inside a function, the guard included.
    It would then give a wrong second derivative in silence.
    """
    zeros = [each - tf.stop_gradient(each) for each in tensors]
    guarded = _Guard(calls)(list(map(tf.square, zeros)))
    return [each + zero * wire for each, zero, wire in zip(tensors, zeros, guarded, strict=True)]


class _HostNode(ABC):
    """An operation from a list of tensors to another, which is computed on the host."""

    #: A graph runs stateful operations in order, and drops the others if nothing uses them.
    is_stateful = True

    def __init__(self, calls: HostCalls) -> None:
        self.calls = calls

    @abstractmethod
    def compute(self, arrays: list[Array]) -> list[Array]: ...

    @abstractmethod
    def gradients(self, inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
        """A gradient for each input, from one for each output."""

    def shapes(self, inputs: Sequence[Tensor]) -> list[Any]:
        """The shapes of the outputs."""
        return [each.shape for each in inputs]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        inputs = list(map(tf.convert_to_tensor, inputs))
        if not tf.executing_eagerly():
            # A tape heeds an operation's own gradient only if that is inside another function.
            return list(tf.function(self._in_graph, autograph=False)(*inputs))

        def eagerly(*given: Tensor) -> tuple[list[Tensor], Any]:
            outputs = list(map(tf.constant, self._run(*given)))
            return outputs, lambda *changes: self.gradients(inputs, _dense(changes, outputs))

        return list(tf.custom_gradient(eagerly)(*inputs))

    def _in_graph(self, *inputs: Tensor) -> list[Tensor]:
        """The usual tools give wrong numbers in a graph, so the operation has its own gradient.

        The gradient of `tf.py_function` belongs to whichever call ran last. That of
        `tf.custom_gradient` is zero in the forward mode and under `tf.vectorized_map`.
        """
        shapes, names = self.shapes(inputs), ("PyFunc", "PyFuncStateless")
        graph = tf.compat.v1.get_default_graph()
        with graph.gradient_override_map(dict.fromkeys(names, _GRADIENT_NAME)):
            found = tf.numpy_function(
                self._run, inputs, [tf.float64] * len(shapes), stateful=self.is_stateful
            )
        outputs = list(tf.nest.flatten(found))
        _NODES[outputs[0].op.get_attr("token")] = self
        for output, shape in zip(outputs, shapes, strict=True):
            output.set_shape(shape)
        return outputs

    def _run(self, *inputs: Any) -> list[Array]:
        with _ONE_AT_A_TIME:
            found = self.compute([np.asarray(each) for each in inputs])
        return [np.array(each, dtype=np.float64) for each in found]


def _gradients_in_graph(operation: Any, *changes: Tensor) -> list[Tensor]:
    node = _NODES[operation.get_attr("token")]
    return node.gradients(list(operation.inputs), _dense(changes, operation.outputs))


tf.RegisterGradient(_GRADIENT_NAME)(_gradients_in_graph)


def _dense(changes: Sequence[Any], outputs: Sequence[Tensor]) -> list[Tensor]:
    """TensorFlow may give a gradient as None, or as a few slices."""
    return [
        tf.zeros_like(output) if each is None else tf.convert_to_tensor(each)
        for each, output in zip(changes, outputs, strict=True)
    ]


class _Value(_HostNode):
    def compute(self, arrays: list[Array]) -> list[Array]:
        return [self.calls.value(arrays)]

    def shapes(self, inputs: Sequence[Tensor]) -> list[Any]:
        return [self.calls.shape]

    def gradients(self, inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
        return _Pullback(self.calls)([*_Guard(self.calls)(inputs), *changes])


class _Pullback(_HostNode):
    """From the arguments and then a cotangent, to a gradient for each argument."""

    def compute(self, arrays: list[Array]) -> list[Array]:
        return self.calls.pull_back(arrays[:-1], arrays[-1])

    def shapes(self, inputs: Sequence[Tensor]) -> list[Any]:
        return super().shapes(inputs[:-1])

    def gradients(self, inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
        *arguments, cotangent = inputs
        return _alarms(changes, cotangent) + _Pushforward(self.calls)(arguments + changes)


class _Pushforward(_HostNode):
    """From the arguments and then a tangent for each, to the change in the value."""

    def compute(self, arrays: list[Array]) -> list[Array]:
        count = len(arrays) // 2
        return [self.calls.push_forward(arrays[:count], arrays[count:])]

    def shapes(self, inputs: Sequence[Tensor]) -> list[Any]:
        return [self.calls.shape]

    def gradients(self, inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
        count = len(inputs) // 2
        return _alarms(inputs[count:], changes[0]) + _Pullback(self.calls)(inputs[:count] + changes)


def _alarms(tangents: list[Tensor], cotangent: Tensor) -> list[Tensor]:
    """In place of cotangent · Hessian · tangents, tensors that are zero only where that must be."""
    return [tf.abs(each) * tf.reduce_sum(tf.abs(cotangent)) for each in tangents]


class _Guard(_HostNode):
    """The identity, whose derivative is refused."""

    is_stateful = False

    def compute(self, arrays: list[Array]) -> list[Array]:
        return arrays

    def gradients(self, inputs: list[Tensor], changes: list[Tensor]) -> list[Tensor]:
        return _Refusal(self.calls)(changes)


class _Refusal(_Guard):
    """TensorFlow builds derivatives that nobody asked for, so the error waits until one is run."""

    def compute(self, arrays: list[Array]) -> list[Array]:
        if any(map(np.any, arrays)):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        return arrays
