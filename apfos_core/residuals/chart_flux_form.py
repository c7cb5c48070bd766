"""The flux form inside a flux surface, with the flux in the chart's own components."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.expression import Expression, Unknown, dot, total
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.medium import Medium

_COMPONENTS = (Unknown(1), Unknown(2))


class ChartFluxForm(FluxForm):
    """u = U₁ m₁ + U₂ m₂, by the Piola map from the disc ξ = ρ (cos θ, sin θ).

    The vectors m have no divergence, so ∇·u needs no second derivative of a rough ψ. And any flux
    g(ψ) B is a smooth U, so what circulates can be told exactly from what does not.
    """

    form = "chart-flux"

    def flux(self, at: Medium) -> list[Expression]:
        return [dot(row, _COMPONENTS) for row in _vectors(at).swapaxes(0, 1)]

    def divergence(self, at: Medium) -> Expression:
        pairs = zip(_vectors(at), _COMPONENTS, strict=True)
        return total(dot(vector, at.gradient(component)) for vector, component in pairs)


def _vectors(at: Medium) -> Array:
    """m₁ and m₂, shape (2, 2, N): the gradients of ξ₂ and ξ₁, each given a quarter turn, over R."""
    geometry = at.problem.geometry
    assert geometry.radius_axis is not None
    reference = geometry.to_reference(at.points)
    radial, angular = geometry.chart_derivatives(reference, at.points)[0]
    radius, angle = reference[:, 0], 2 * np.pi * reference[:, 1]
    turning = 2 * np.pi * radius * angular
    first = np.cos(angle) * radial - np.sin(angle) * turning
    second = np.sin(angle) * radial + np.cos(angle) * turning
    size = at.scales.length / 2 * geometry.bounds[1, geometry.radius_axis]
    turned = np.array([[second[1], -second[0]], [-first[1], first[0]]])
    return np.asarray(turned * size / at.points[:, geometry.radius_axis])
