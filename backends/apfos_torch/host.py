"""A function of host arrays as a node of PyTorch's graph, in both modes and under `torch.func`.

The pullback and the pushforward are nodes too. Each is linear, and is the other's transpose, so
either can be differentiated in the vector that it acts on. They also depend on the arguments, and
that dependence passes through a node that raises an error if a derivative reaches it.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from apfos_core.arrays import Array
from apfos_core.host_calls import NO_SECOND_DERIVATIVES, HostCalls, HostFunction


def host_operation(function: HostFunction, arguments: Sequence[Tensor]) -> Tensor:
    """The value is on the device of the first argument."""
    # The copies keep a call's arguments as they were, even if an optimiser then steps in place.
    copies = [each.to("cpu", torch.float64, copy=True) for each in arguments]
    return _Value.run(HostCalls(function), *copies)[0].to(arguments[0].device)


class _HostNode(torch.autograd.Function):
    """Its inputs are the calls and some tensors, and its output is a tuple of tensors."""

    @classmethod
    def run(cls, calls: HostCalls, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(cls.apply(calls, *tensors))  # type: ignore[no-untyped-call]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.calls, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @classmethod
    def vmap(
        cls, info: Any, in_dims: tuple[int | None, ...], calls: HostCalls, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        """Take the members of a batch in turn."""
        batched = list(zip(tensors, in_dims[1:], strict=True))
        members = [
            cls.run(calls, *(each if dim is None else each.select(dim, k) for each, dim in batched))
            for k in range(info.batch_size)
        ]
        return tuple(torch.stack(each) for each in zip(*members, strict=True)), 0


class _Value(_HostNode):
    @staticmethod
    def forward(calls: HostCalls, *arguments: Tensor) -> tuple[Tensor]:
        return (_tensor(calls.value(_arrays(arguments))),)

    @staticmethod
    def backward(ctx: Any, *cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Pullback.run(ctx.calls, *_guarded(ctx), *cotangent)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return _Pushforward.run(ctx.calls, *_guarded(ctx), *tangents[1:])


def _guarded(ctx: Any) -> tuple[Tensor, ...]:
    return _Guard.run(ctx.calls, *ctx.saved_tensors)


class _Guard(_HostNode):
    """The identity, which refuses to be differentiated.

    PyTorch runs only the nodes that lead to the derivatives that were asked for. So this one lets
    `torch.autograd.functional.jvp` differentiate the pullback in its cotangent.
    """

    @staticmethod
    def forward(calls: HostCalls, *arguments: Tensor) -> tuple[Tensor, ...]:
        return tuple(each.clone() for each in arguments)

    @staticmethod
    def backward(ctx: Any, *changes: Tensor) -> NoReturn:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)

    jvp = backward


class _Pullback(_HostNode):
    """From the arguments and then a cotangent, to a gradient for each argument."""

    @staticmethod
    def forward(calls: HostCalls, *tensors: Tensor) -> tuple[Tensor, ...]:
        *arguments, cotangent = tensors
        if _is_hidden_batch(cotangent):
            return tuple(
                (block @ cotangent.reshape(-1)).reshape(each.shape)
                for block, each in zip(_jacobian(calls, arguments), arguments, strict=True)
            )
        return tuple(map(_tensor, calls.pull_back(_arrays(arguments), *_arrays([cotangent]))))

    @staticmethod
    def backward(ctx: Any, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        arguments = ctx.saved_tensors[:-1]
        change = _Pushforward.run(ctx.calls, *arguments, *tangents)
        return None, *map(torch.zeros_like, arguments), *change

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> tuple[Tensor, ...]:
        return _Pullback.run(ctx.calls, *ctx.saved_tensors[:-1], changes[-1])


class _Pushforward(_HostNode):
    """From the arguments and then a tangent for each, to the change in the value."""

    @staticmethod
    def forward(calls: HostCalls, *tensors: Tensor) -> tuple[Tensor]:
        arguments, tangents = _halves(tensors)
        if any(map(_is_hidden_batch, tangents)):
            pairs = zip(tangents, _jacobian(calls, arguments), strict=True)
            changes = torch.stack([each.reshape(-1) @ block for each, block in pairs])
            return (changes.sum(0).reshape(calls.shape),)
        return (_tensor(calls.push_forward(_arrays(arguments), _arrays(tangents))),)

    @staticmethod
    def backward(ctx: Any, *cotangent: Tensor) -> tuple[Tensor | None, ...]:
        arguments, _ = _halves(ctx.saved_tensors)
        gradients = _Pullback.run(ctx.calls, *arguments, *cotangent)
        return None, *map(torch.zeros_like, arguments), *gradients

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> tuple[Tensor, ...]:
        arguments, _ = _halves(ctx.saved_tensors)
        return _Pushforward.run(ctx.calls, *arguments, *changes[-len(arguments) :])


def _is_hidden_batch(tensor: Tensor) -> bool:
    """`jacobian(vectorize=True)` uses an older batching, whose tensors have no values to read."""
    return bool(torch._C._functorch.is_legacy_batchedtensor(tensor))


def _jacobian(calls: HostCalls, arguments: Sequence[Tensor]) -> list[Tensor]:
    """For each argument, a matrix with a row for each of its entries."""
    arrays, sizes = _arrays(arguments), [each.numel() for each in arguments]
    rows = []
    for unit in np.eye(sum(sizes)):
        parts = zip(np.split(unit, np.cumsum(sizes)[:-1]), arrays, strict=True)
        rows.append(calls.push_forward(arrays, [part.reshape(each.shape) for part, each in parts]))
    return list(torch.split(_tensor(np.reshape(rows, (len(rows), -1))), sizes))


def _halves(tensors: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    return tensors[: len(tensors) // 2], tensors[len(tensors) // 2 :]


def _arrays(tensors: Sequence[Tensor]) -> list[Array]:
    return [each.numpy(force=True) for each in tensors]


def _tensor(values: Array) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float64, device="cpu")
