"""How values and their derivatives pass through a layer, on any backend's tensors.

A channel is a `Derivative`, or several second ones end to end, which stand for their sum:
(0, 0, 1, 1) is the Laplacian in 2D. The first channel is the value, and orders never fall.
"""

from collections.abc import Sequence
from typing import TypeAlias

from apfos_core.arrays import Derivative
from apfos_core.backend import Tensor

#: One (N, width) tensor for each channel.
Jet: TypeAlias = list[Tensor]
#: A layer's matrix (inputs, outputs) and bias (outputs,).
Layer: TypeAlias = tuple[Tensor, Tensor]


def highest_order(channels: Sequence[Derivative]) -> int:
    return min(len(channels[-1]), 2)


def products(channels: Sequence[Derivative]) -> list[list[tuple[int, int]]]:
    """For each channel, the places of the first derivatives that its chain rule multiplies."""
    return [
        [
            (channels.index((i,)), channels.index((j,)))
            for i, j in zip(channel[::2], channel[1::2], strict=False)
        ]
        for channel in channels
    ]


def affine(jet: Jet, layer: Layer) -> Jet:
    matrix, bias = layer
    return [jet[0] @ matrix + bias, *(each @ matrix for each in jet[1:])]


def activate(jet: Jet, channels: Sequence[Derivative], slopes: Sequence[Tensor]) -> Jet:
    """The chain rule, given the activation and its derivatives at the jet's values."""
    result = [slopes[0]]
    for each, pairs in zip(jet[1:], products(channels)[1:], strict=True):
        entry = slopes[1] * each
        if pairs:
            first, *others = (jet[i] * jet[j] for i, j in pairs)
            entry = entry + slopes[2] * sum(others, first)
        result.append(entry)
    return result
