"""A solution as a polynomial on each element."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.hdg.basis import (
    Basis,
    monomial_slopes,
    monomials,
    summed_monomials,
    transposed,
)
from apfos_core.engines.hdg.curves import Bends
from apfos_core.engines.hdg.mesh import Side
from apfos_core.engines.hdg.operator import Fields
from apfos_core.engines.hdg.shapes import Charts, Shapes
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.linalg.blocks import times
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import Expression, Slot
from apfos_core.residuals.temperature import VectorModel, evaluate_row, pull_back


@dataclass(frozen=True)
class PiecewisePolynomial(VectorModel):
    """φ and the flux in the components of ξ′, as monomial `series` (P, 3, m) in each y."""

    charts: Charts
    degree: int
    series: Array
    # The flux is divided by the distance to a pole, and so is its error.
    pole_clearance = 1e-3
    leaves_flow_free = True

    @classmethod
    def of(cls, basis: Basis, fields: Fields) -> Self:
        frames = basis.shapes.charts.frames
        flux = frames @ fields.flux.reshape(-1, 2, basis.low) / np.linalg.det(frames)[:, None, None]
        parts = [basis.as_monomials(each) for each in (fields.phi[:, None], flux)]
        return cls(basis.shapes.charts, basis.degree + 1, np.concatenate(parts, axis=1))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        corners, counts = arrays["corners"], arrays["corner_counts"].astype(np.intp)
        if "centres" in arrays:
            bends = Bends(*(arrays[f"bend_{each.name}"] for each in dataclasses.fields(Bends)))
            centres = arrays["centres"]
        else:  # Format 1 has only straight elements, and leaves their centres to be found.
            rims = (each.tolist() for each in np.split(corners, np.cumsum(counts)[:-1]))
            outlines = [[Side(*ends, 0) for ends in pairwise(rim + rim[:1])] for rim in rims]
            bends, centres = Bends.none(len(counts)), Shapes(outlines).charts.centres
        charts = Charts(corners, counts, bends, centres, arrays["frames"])
        return cls(charts, int(arrays["degree"]), arrays["series"])

    @property
    def vector(self) -> Array:
        return self.series.ravel()

    def with_vector(self, vector: Array) -> Self:
        return replace(self, series=vector.reshape(self.series.shape))

    def arrays(self) -> dict[str, Array]:
        return {
            "corners": self.charts.corners,
            "corner_counts": np.array(self.charts.counts),
            "centres": self.charts.centres,
            "frames": self.charts.frames,
            "degree": np.array(self.degree),
            "series": self.series,
        } | {f"bend_{name}": values for name, values in vars(self.charts.bends).items()}

    def values(self, expressions: Sequence[Expression], at: Coefficients) -> list[Array]:
        rows, quadrature = [pull_back(each, at) for each in expressions], at.quadrature
        jets = cache(partial(self._derivatives, quadrature))

        def jet(slot: Slot) -> Array:
            if slot == Slot(0, ()):
                return quadrature.remembered("phi", self, partial(self._phi, quadrature))
            return np.asarray(jets(len(slot.derivative)).T[*slot.derivative, slot.output])

        return [evaluate_row(row, jet) for row in rows]

    def _placed(self, quadrature: Quadrature) -> tuple[Indices, Array, Array]:
        """An engine's own points come in equal runs, each in one element: that, ξ and y."""
        charts = self.charts
        elements = quadrature.remembered(
            f"elements of {len(charts)}", charts, partial(charts.locate, quadrature.reference)
        )
        reference = quadrature.reference.reshape(len(elements), -1, 2)
        local = quadrature.remembered(
            "local", charts, partial(charts.to_local, reference, elements)
        )
        # Another mesh of the same size may have displaced the runs since that was remembered.
        return elements, reference, local.reshape(reference.shape)

    def _phi(self, quadrature: Quadrature) -> Array:
        elements, _, local = self._placed(quadrature)
        return summed_monomials(self.series[elements, 0], local, self.degree).ravel()

    def _derivatives(self, quadrature: Quadrature, order: int) -> Array:
        """Of φ and the flux in ξ: shape (N, 3), or (N, 3, 2)."""
        charts, (elements, reference, local) = self.charts, self._placed(quadrature)
        bends, series = charts.bends[elements], self.series[elements]
        shear = quadrature.remembered("shear", charts, partial(bends.shear, reference))
        shear = shear.reshape(*reference.shape, 2)
        table = monomials(local, self.degree)
        values = table @ transposed(series)
        values[..., 1:] += times(shear, values[..., 1:])
        if not order:
            return np.asarray(values.reshape(-1, 3))
        slopes = np.stack(
            [table @ each @ transposed(series) for each in monomial_slopes(self.degree)], -1
        )
        slopes = slopes @ charts.inverse_frames[elements, None] @ (np.eye(2) - shear)
        # The shear leaves the flux's part along s alone, so it may act on the sheared flux.
        turning = times(bends.shear(reference, 2), values[..., 1:])
        slopes[:, :, 1:] += (
            shear @ slopes[:, :, 1:] + turning[..., None] * bends.along[:, None, None]
        )
        return np.asarray(slopes.reshape(-1, 3, 2))
