"""APFOS with the parallel flux as a gradient along B."""

import numpy as np

from apfos_core.residuals.expression import EPSILON, Coefficient, Expression, Unknown, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.parallel import parallel_diffusion, parallel_gradient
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
        pairs = zip(at.gradient(PHI), parallel_gradient(at, _W), strict=True)
        return [at.conductivity * (slope + (1 - EPSILON) * along) for slope, along in pairs]

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        parallel = (1 - EPSILON) * parallel_diffusion(at, _W)
        mismatch = dot(at.field, at.gradient(PHI)) - EPSILON * dot(at.field, at.gradient(_W))
        return {
            "divergence": [at.diffusion(PHI) + parallel + at.source],
            "parallel": [at.conductivity * mismatch],
        }

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        return TwoField().weights(at, balance)

    def parallel_flux(self, at: Medium) -> Expression:
        unit = at.field * np.sqrt(at.inverse_strength_squared)
        return dot(unit, at.gradient(_W)) * at.conductivity
