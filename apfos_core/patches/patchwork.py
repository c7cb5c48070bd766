"""A solution on patches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Geometry
from apfos_core.model import Model
from apfos_core.patches import monomials
from apfos_core.patches.basis import Basis, times
from apfos_core.patches.shapes import Shapes
from apfos_core.patches.system import State
from apfos_core.residuals.expression import Expression, Slot
from apfos_core.sites import Sites
from apfos_core.spectral.pullback import evaluate, pull_back


@dataclass(frozen=True)
class Patchwork(Model):
    """φ and the flux in the chart's components, as monomial `series` (P, 3, m) in each y."""

    shapes: Shapes
    degree: int
    series: Array
    # The flux is divided by the distance to a pole, and so is its error.
    pole_clearance = 1e-3

    @classmethod
    def of(cls, basis: Basis, state: State) -> Self:
        frames = basis.shapes.frames
        flux = frames @ state.flux.reshape(-1, 2, basis.low) / np.linalg.det(frames)[:, None, None]
        parts = [basis.as_monomials(each) for each in (state.phi[:, None], flux)]
        return cls(basis.shapes, basis.degree + 1, np.concatenate(parts, axis=1))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        shapes = Shapes(arrays["corners"], arrays["corner_counts"].astype(np.intp))
        # The axes of a round patch are arbitrary, and another machine might choose others.
        shapes.frames, shapes.inverse_frames = arrays["frames"], np.linalg.inv(arrays["frames"])
        return cls(shapes, int(arrays["degree"]), arrays["series"])

    def arrays(self) -> dict[str, Array]:
        return {
            "corners": self.shapes.corners,
            "corner_counts": np.array(self.shapes.counts),
            "frames": self.shapes.frames,
            "degree": np.array(self.degree),
            "series": self.series,
        }

    def values(
        self, expressions: Sequence[Expression], epsilon: float, sites: Sites, length: float
    ) -> list[Array]:
        patches = self.shapes.locate(sites.reference)
        local = self.shapes.to_local(sites.reference[:, None], patches)[:, 0]
        table = monomials.table(local, self.degree)

        @cache
        def jet(slot: Slot) -> Array:
            series = self.series[:, slot.output]
            for axis in slot.derivative:
                slopes = series @ monomials.derivatives(self.degree).transpose(0, 2, 1)
                series = times(slopes.transpose(1, 2, 0), self.shapes.inverse_frames[:, :, axis])
            return np.asarray(np.einsum("nm,nm->n", table, series[patches]))

        return [evaluate(pull_back(each, epsilon, sites, length), jet) for each in expressions]
