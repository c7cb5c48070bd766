"""The flux form, with the flux in a chart's own components."""

from abc import abstractmethod

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.expression import Expression, Unknown, dot, total
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.medium import Medium

_COMPONENTS = (Unknown(1), Unknown(2))


class _PiolaForm(FluxForm):
    """u = U₁ m₁ + U₂ m₂, where m₁ and m₂ are the gradients of ξ₂ and ξ₁, turned and over R.

    The vectors m have no divergence, so ∇·u needs no second derivative of the chart.
    """

    @abstractmethod
    def _gradients(self, at: Medium) -> Array:
        """∂ξ_k/∂x_i, shape (k, i, N), in any fixed unit."""

    def _flux(self, at: Medium) -> list[Expression]:
        return [dot(row, _COMPONENTS) for row in self._vectors(at).swapaxes(0, 1)]

    def divergence(self, at: Medium) -> Expression:
        pairs = zip(self._vectors(at), _COMPONENTS, strict=True)
        return total(dot(vector, at.gradient(component)) for vector, component in pairs)

    def _vectors(self, at: Medium) -> Array:
        (first, second), axis = self._gradients(at), at.problem.geometry.radius_axis
        turned = np.array([[second[1], -second[0]], [-first[1], first[0]]])
        radius = np.ones(len(at.points)) if axis is None else at.points[:, axis] / at.scales.length
        return np.asarray(turned / radius)


class ChartFluxForm(_PiolaForm):
    """Inside a flux surface, on the disc ξ = ρ (cos θ, sin θ).

    Any flux g(ψ) B is then a smooth U, however rough ψ is, so what circulates can be told exactly
    from what does not.
    """

    form = "chart-flux"

    def flux(self, at: Medium) -> list[Expression]:
        return self._flux(at)

    def _gradients(self, at: Medium) -> Array:
        geometry = at.problem.geometry
        reference = geometry.to_reference(at.points)
        radial, angular = geometry.chart_derivatives(reference, at.points)[0]
        radius, angle = reference[:, 0], 2 * np.pi * reference[:, 1]
        turning = 2 * np.pi * radius * angular
        first = np.cos(angle) * radial - np.sin(angle) * turning
        second = np.sin(angle) * radial + np.cos(angle) * turning
        return np.asarray(np.stack([first, second]) * geometry.bounds[1, geometry.radius_axis] / 2)


class PatchFluxForm(_PiolaForm):
    """On patches, in the geometry's own reference coordinates."""

    form = "patch-flux"

    def flux(self, at: Medium) -> list[Expression]:
        return self._flux(at)

    def _gradients(self, at: Medium) -> Array:
        geometry = at.problem.geometry
        gradients = geometry.chart_derivatives(geometry.to_reference(at.points), at.points)[0]
        return np.asarray(gradients * at.scales.length * np.sign(np.linalg.det(gradients.T)))
