"""APFOS with the perpendicular flux eliminated."""

import numpy as np

from apfos_core.residuals.expression import EPSILON, Coefficient, Expression, Unknown, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.weights import Balance, away_from_nulls

_S = Unknown(1)


class TwoField(Scheme):
    """Unknowns (φ, s), with u = κ∇φ + (1 − ε) s B:

        ∇·u + f = 0,    κ B·∇φ − ε |B|² s = 0

    It has two unknowns in any dimension and never normalises B, but it differentiates κ and B,
    so they must be smooth.
    """

    form = "two-field"

    def outputs(self, dimension: int) -> int:
        return 2

    def flux(self, at: Medium) -> list[Expression]:
        return [
            at.conductivity * slope + (1 - EPSILON) * _S * component
            for slope, component in zip(at.gradient(PHI), at.field, strict=True)
        ]

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        gradient = at.gradient(PHI)
        parallel = dot(at.field, at.gradient(_S)) + at.field_divergence * _S
        return {
            "divergence": [at.diffusion(PHI) + (1 - EPSILON) * parallel + at.source],
            "parallel": [
                at.conductivity * dot(at.field, gradient) - EPSILON * at.strength_squared * _S
            ],
        }

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        epsilon = balance.epsilon
        # At ε = 1 the flux does not contain s, so its equation should not disturb φ.
        relevance = abs(1 - epsilon) / np.sqrt(max(1, epsilon))
        along = relevance * balance.along_field(epsilon * at.strength_squared)
        return {
            "divergence": away_from_nulls(at) / at.conductivity,
            "parallel": along / at.conductivity,
        }

    def parallel_flux(self, at: Medium) -> Expression:
        return _S * np.sqrt(at.strength_squared)
