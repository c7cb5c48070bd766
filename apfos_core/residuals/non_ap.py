"""The baseline that is not asymptotic-preserving."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.expression import EPSILON, OVER_EPSILON, Coefficient, Expression, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.weights import Balance


class NonAP(Scheme):
    """One unknown φ, and the equation times ε:

        ε ∇·(κ∇⊥φ) + ∇·(κ∇∥φ) + ε f = 0

    As ε → 0, any φ that is constant along B makes this small. It is kept to show that failure.
    """

    form = "non-ap"
    source_factor = EPSILON

    def outputs(self, dimension: int) -> int:
        return 1

    def flux(self, at: Medium) -> list[Expression]:
        return flux_from_phi(at)

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        gradient, field, jacobian = at.gradient(PHI), at.field, at.field_jacobian
        isotropic = at.conductivity * at.laplacian(PHI) + dot(at.conductivity_gradient, gradient)
        # κ∇∥φ = c (B·∇φ) B, with c = κ/|B|².
        inverse = _inverse_strength_squared(at)
        c = at.conductivity * inverse
        strength_slope = 2 * np.einsum("in,ijn->jn", field, jacobian) + at.guide_squared_gradient
        c_slope = (at.conductivity_gradient - c * strength_slope) * inverse
        spreading = (field * c_slope).sum(axis=0) + c * at.field_divergence
        turning = np.einsum("ijn,jn->in", jacobian, field)
        axes = range(at.dimension)
        curving = dot(field, (dot(field, (PHI.d(i, j) for j in axes)) for i in axes))
        parallel = c * curving + dot(c * turning + spreading * field, gradient)
        return {"divergence": [EPSILON * (isotropic + at.source) + (1 - EPSILON) * parallel]}

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        return {"divergence": 1 / (max(1, balance.epsilon) * at.conductivity)}

    def inflow_residuals(
        self, at: Medium, normal: Array, inflow: Expression | Coefficient
    ) -> dict[str, Expression]:
        return {"": EPSILON * (dot(normal, self.flux(at)) - inflow)}

    def parallel_flux(self, at: Medium) -> Expression:
        return Expression({})


def flux_from_phi(at: Medium) -> list[Expression]:
    """u = κ(∇⊥φ + ∇∥φ/ε), as written."""
    gradient = at.gradient(PHI)
    along = (OVER_EPSILON - 1) * dot(at.field * _inverse_strength_squared(at), gradient)
    return [
        at.conductivity * (slope + along * component)
        for slope, component in zip(gradient, at.field, strict=True)
    ]


def _inverse_strength_squared(at: Medium) -> Array:
    """1/|B|², and zero on a null."""
    return 1 / np.where(at.strength_squared > 0, at.strength_squared, np.inf)
