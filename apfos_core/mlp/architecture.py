"""The shape of a network, and its first weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Tensor
from apfos_core.jets import Layer

Activation: TypeAlias = Literal["tanh", "sin"]

_BIAS_SPREAD = 0.5


@dataclass(frozen=True)
class Architecture:
    """Fully connected layers with a linear last one. `sizes` runs from inputs to outputs.

    All weights lie in one vector: each layer's matrix row by row, then its bias.
    """

    sizes: tuple[int, ...]
    activation: Activation = "tanh"

    @property
    def size(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes))

    def initial_weights(self, seed: int, spread_out: bool = True) -> Array:
        """Glorot's normal weights, drawn here so that every backend starts from the same.

        Those alone give a nearly linear, odd function, and training dwells on a long plateau. To
        `spread_out` is to make the first layer bend within the domain, and each unit elsewhere.
        """
        random = np.random.default_rng(seed)
        parts = []
        for depth, (inputs, outputs) in enumerate(pairwise(self.sizes)):
            spread = 1.0 if spread_out and depth == 0 else np.sqrt(2 / (inputs + outputs))
            shift = _BIAS_SPREAD if spread_out and depth < len(self.sizes) - 2 else 0.0
            parts += [random.normal(0, spread, inputs * outputs), random.normal(0, shift, outputs)]
        return np.concatenate(parts)

    def widened(self, weights: Array, narrower: "Architecture", seed: int) -> Array:
        """Weights for the same function as a narrower network's: no old unit heeds a new one."""
        wider = self.initial_weights(seed)
        pairs = zip(self.layers(wider), narrower.layers(weights), strict=True)
        for (matrix, bias), (old_matrix, old_bias) in pairs:
            inputs, outputs = old_matrix.shape
            matrix[:inputs, :outputs], bias[:outputs] = old_matrix, old_bias
            matrix[inputs:, :outputs] = 0
        return wider

    def layers(
        self, weights: Tensor, reshape: Callable[[Tensor, Sequence[int]], Tensor] = np.reshape
    ) -> list[Layer]:
        layers, start = [], 0
        for inputs, outputs in pairwise(self.sizes):
            middle, end = start + inputs * outputs, start + (inputs + 1) * outputs
            layers.append((reshape(weights[start:middle], (inputs, outputs)), weights[middle:end]))
            start = end
        return layers
