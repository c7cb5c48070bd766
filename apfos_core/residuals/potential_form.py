"""APFOS with the parallel flux as a gradient along B."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.expression import EPSILON, Coefficient, Expression, Unknown, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.two_field import TwoField
from apfos_core.residuals.weights import Balance

_W = Unknown(1)


class PotentialForm(Scheme):
    """Unknowns (φ, w), with u = κ(∇φ + (1 − ε) ∇∥w):

        ∇·u + f = 0,    κ B·∇(φ − ε w) = 0

    At a null of B the flux depends on the direction of approach, which no polynomial can follow.
    Here b carries that jump, and w can stay smooth.
    """

    form = "potential"

    def outputs(self, dimension: int) -> int:
        return 2

    def flux(self, at: Medium) -> list[Expression]:
        along = (1 - EPSILON) * dot(at.field * _inverse_strength_squared(at), at.gradient(_W))
        return [
            at.conductivity * (slope + along * component)
            for slope, component in zip(at.gradient(PHI), at.field, strict=True)
        ]

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        gradient = at.gradient(PHI)
        isotropic = at.conductivity * at.laplacian(PHI) + dot(at.conductivity_gradient, gradient)
        mismatch = dot(at.field, gradient) - EPSILON * dot(at.field, at.gradient(_W))
        return {
            "divergence": [isotropic + (1 - EPSILON) * _parallel_diffusion(at, _W) + at.source],
            "parallel": [at.conductivity * mismatch],
        }

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        return TwoField().weights(at, balance)

    def parallel_flux(self, at: Medium) -> Expression:
        unit = at.field * np.sqrt(_inverse_strength_squared(at))
        return dot(unit, at.gradient(_W)) * at.conductivity


def _parallel_diffusion(at: Medium, unknown: Unknown) -> Expression:
    """∇·(κ∇∥unknown) = ∇·(c (B·∇unknown) B), with c = κ/|B|²."""
    field, jacobian, inverse = at.field, at.field_jacobian, _inverse_strength_squared(at)
    c = at.conductivity * inverse
    strength_slope = 2 * np.einsum("in,ijn->jn", field, jacobian) + at.guide_squared_gradient
    c_slope = (at.conductivity_gradient - c * strength_slope) * inverse
    spreading = (field * c_slope).sum(axis=0) + c * at.field_divergence
    turning = np.einsum("ijn,jn->in", jacobian, field)
    axes = range(at.dimension)
    curving = dot(field, (dot(field, (unknown.d(i, j) for j in axes)) for i in axes))
    return curving * c + dot(c * turning + spreading * field, at.gradient(unknown))


def _inverse_strength_squared(at: Medium) -> Array:
    """1/|B|², and zero on a null."""
    return np.asarray(1 / np.where(at.strength_squared > 0, at.strength_squared, np.inf))
