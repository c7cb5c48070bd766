"""A trained network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.geometries.base import Geometry
from apfos_core.jets import Jet, activate, affine, highest_order
from apfos_core.mlp.architecture import Activation, Architecture
from apfos_core.mlp.features import channels_for, feature_count, features
from apfos_core.model import Model
from apfos_core.residuals.expression import Expression
from apfos_core.sites import Sites


@dataclass(frozen=True)
class Network(Model):
    architecture: Architecture
    weights: Array

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        activation = {each: each for each in get_args(Activation)}[str(arrays["activation"])]
        architecture = Architecture(tuple(map(int, arrays["sizes"])), activation)
        fits = architecture.sizes[0] == feature_count(geometry)
        if not fits or arrays["weights"].shape != (architecture.size,):
            raise TypeError("the weights do not fit the network")
        return cls(architecture, arrays["weights"])

    def arrays(self) -> dict[str, Array]:
        return {
            "sizes": np.array(self.architecture.sizes),
            "activation": np.array(self.architecture.activation),
            "weights": self.weights,
        }

    def values(
        self, expressions: Sequence[Expression], epsilon: float, sites: Sites, length: float
    ) -> list[Array]:
        rows = [each.at(epsilon) for each in expressions]
        channels = channels_for(slot.derivative for row in rows for slot in row if slot)
        outputs = self.jet(features(sites, channels, length), channels)
        jet = dict(zip(channels, outputs, strict=True))
        totals = np.zeros((len(rows), len(sites.reference)))
        for total, row in zip(totals, rows, strict=True):
            for slot, coefficient in row.items():
                total += coefficient * (jet[slot.derivative][:, slot.output] if slot else 1)
        return list(totals)

    def jet(self, inputs: Array, channels: Sequence[Derivative]) -> Jet:
        """The outputs' jet from the inputs', of shape (channels, N, features)."""
        *hidden, last = self.architecture.layers(self.weights)
        jet = list(inputs)
        for layer in hidden:
            jet = affine(jet, layer)
            jet = activate(jet, channels, self._slopes(jet[0], highest_order(channels)))
        return affine(jet, last)

    def _slopes(self, z: Array, order: int) -> list[Array]:
        if self.architecture.activation == "sin":
            value = np.sin(z)
            return [value, np.cos(z), -value] if order else [value]
        value = np.tanh(z)
        return [value, slope := 1 - value**2, -2 * value * slope] if order else [value]
