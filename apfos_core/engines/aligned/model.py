"""A solution as series in the field's own coordinates. It needs neither B nor κ to evaluate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Derivative, inverses
from apfos_core.engines.aligned.chart import FieldChart
from apfos_core.engines.aligned.grid import cartesian_flux, stretch_of
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.geometries.tensors import at_points, on_product, plain_axes
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import Expression, Slot
from apfos_core.residuals.temperature import VectorModel, evaluate_row

_STEP = 1e-6  # In ξ. Only the picture of the residual asks for the flux's derivatives.


@dataclass(frozen=True)
class AlignedSeries(VectorModel):
    """One series for `phi`, and one for each component W of the `flux`."""

    chart: FieldChart
    phi: Array
    flux: Array
    # The flux is divided by the distance to a pole, and so is its error.
    pole_clearance = 1e-3

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        along, error = int(arrays["along"]), float(arrays["chart_error"])
        chart = FieldChart(plain_axes(geometry), along, arrays["shifts"], error)
        return cls(chart, arrays["phi"], arrays["flux"])

    @property
    def vector(self) -> Array:
        return np.concatenate([self.phi.ravel(), self.flux.ravel()])

    def with_vector(self, vector: Array) -> Self:
        phi, flux = np.split(vector, [self.phi.size])
        return replace(self, phi=phi.reshape(self.phi.shape), flux=flux.reshape(self.flux.shape))

    def arrays(self) -> dict[str, Array]:
        chart = {"along": np.array(self.chart.along), "shifts": self.chart.shifts}
        chart["chart_error"] = np.array(self.chart.error)
        return chart | {"phi": self.phi, "flux": self.flux}

    def values(self, expressions: Sequence[Expression], at: Coefficients) -> list[Array]:
        quadrature = at.quadrature

        @cache
        def found(is_flux: bool, is_slope: bool) -> Array:
            if is_flux:
                return self._flux_slopes(at) if is_slope else self._flux(at)
            if not is_slope:
                return self._sum(self.phi[None], quadrature)
            slopes = [self._sum(self.phi[None], quadrature, (k,)) for k in range(at.dimension)]
            gradients = inverses(self._stretch(quadrature)) * at.scales.length
            return np.asarray(np.einsum("kin,kon->oin", gradients, slopes))

        def jet(slot: Slot) -> Array:
            own = found(slot.output > 0, bool(slot.derivative))
            return np.asarray(own[max(slot.output - 1, 0), *slot.derivative])

        return [evaluate_row(at.resolved(each), jet) for each in expressions]

    def _flux(self, at: Coefficients) -> Array:
        flux = self._sum(self.flux, at.quadrature)
        return cartesian_flux(flux, self._stretch(at.quadrature), at)

    def _flux_slopes(self, at: Coefficients) -> Array:
        own, slopes = at.quadrature, []
        for step in _STEP * np.eye(at.dimension):
            ends = [(own.reference + sign * step).clip(0, 1) for sign in (1, -1)]
            first, second = (
                self._flux(replace(at, quadrature=Quadrature(own.geometry, each, own.weights)))
                for each in ends
            )
            slopes.append((first - second) / (ends[0] - ends[1]).sum(axis=1))
        gradients = own.chart_derivatives[0] * at.scales.length
        return np.asarray((np.array(slopes)[:, :, None] * gradients[:, None]).sum(axis=0))

    def _sum(self, series: Array, quadrature: Quadrature, derivative: Derivative = ()) -> Array:
        if nodes := self._nodes(quadrature):
            return on_product(series, self.chart.axes, nodes, derivative)
        return at_points(series, self.chart.axes, self._labels(quadrature), derivative)

    def _stretch(self, quadrature: Quadrature) -> Array:
        """∂x/∂η."""

        def compute() -> Array:
            nodes, chart = self._nodes(quadrature), self.chart
            own = chart.on_product(nodes)[1] if nodes else chart.jacobian(self._labels(quadrature))
            return stretch_of(quadrature, own)

        return quadrature.remembered("stretch", self.chart, compute)

    def _nodes(self, quadrature: Quadrature) -> Sequence[Array] | None:
        """Of each axis, if the points are a product in η."""
        factors = quadrature.factors if self.chart.is_identity else None
        return quadrature.remembered(f"nodes {id(self.chart)}", self.chart, lambda: factors)

    def _labels(self, quadrature: Quadrature) -> Array:
        find = partial(self.chart.labels, quadrature.reference)
        return quadrature.remembered("labels", self.chart, find)
