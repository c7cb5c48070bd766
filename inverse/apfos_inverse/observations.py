"""Measured values of φ."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array


@dataclass(frozen=True)
class Observations:
    """`values` (N,) at `points` (N, d). `errors` (N,) are standard deviations, if known."""

    points: Array
    values: Array
    errors: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def weights(self) -> Array:
        """The factor on each row's misfit."""
        return np.ones(len(self)) if self.errors is None else 1 / self.errors
