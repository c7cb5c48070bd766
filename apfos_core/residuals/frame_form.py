"""APFOS as the paper writes it."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.expression import EPSILON, Coefficient, Expression, Unknown, dot, total
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.frame import frame
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.non_ap import flux_from_phi
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.weights import Balance


class FrameForm(Scheme):
    """Unknowns (φ, τ, σ) in 2D, with u = τ b⊥ + σ b:

        ∇·u + f = 0,    κ∇φ·b⊥ − τ = 0,    κ∇φ·b − ε σ = 0

    In 3D they are (φ, τ, χ, σ), with one more direction across b. Under a guide field G, b is
    the direction in the domain's plane, and the last equation's first term gains the factor
    1 − (1 − ε) G²/|B|².
    """

    form = "frame"

    def outputs(self, dimension: int) -> int:
        return 1 + dimension

    def flux(self, at: Medium) -> list[Expression]:
        vectors = np.stack([each.vector for each in frame(at)], axis=1)
        return [dot(component, _components(at)) for component in vectors]

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        directions, components = frame(at), _components(at)
        divergence = total(
            dot(each.vector, at.gradient(component)) + at.known_divergence(*each) * component
            for each, component in zip(directions, components, strict=True)
        )
        *across, along = (
            at.conductivity * dot(each.vector, at.gradient(PHI)) for each in directions
        )
        *taus, sigma = components
        in_plane = np.where(at.strength_squared > 0, at.in_plane_squared, 1) / _strength_squared(at)
        return {
            "divergence": [divergence + at.source],
            "perpendicular": [slope - tau for slope, tau in zip(across, taus, strict=True)],
            "parallel": [(in_plane + EPSILON * (1 - in_plane)) * along - EPSILON * sigma],
        }

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        # These are the flux form's residuals in another basis, the parallel one over |B|².
        weights = FluxForm().weights(at, balance)
        return weights | {"parallel": weights["parallel"] * at.strength_squared}

    def inflow_residuals(
        self, at: Medium, normal: Array, inflow: Expression | Coefficient
    ) -> dict[str, Expression]:
        """The paper states the condition twice: on the flux's unknowns, and on φ."""
        on_phi = EPSILON * (dot(normal, flux_from_phi(at)) - inflow)
        return super().inflow_residuals(at, normal, inflow) | {"_on_phi": on_phi}

    def parallel_flux(self, at: Medium) -> Expression:
        excess = _components(at)[-1] - at.conductivity * dot(at.direction, at.gradient(PHI))
        in_plane = np.where(at.in_plane_squared > 0, at.in_plane_squared, 1)
        return excess * np.sqrt(at.strength_squared / in_plane)


def _components(at: Medium) -> list[Unknown]:
    return [Unknown(1 + axis) for axis in range(at.dimension)]


def _strength_squared(at: Medium) -> Array:
    return np.where(at.strength_squared > 0, at.strength_squared, 1)
