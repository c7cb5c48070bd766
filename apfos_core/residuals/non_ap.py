"""The baseline that is not asymptotic-preserving."""

from apfos_core.arrays import Array
from apfos_core.residuals.expression import EPSILON, OVER_EPSILON, Coefficient, Expression, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.parallel import parallel_diffusion, parallel_gradient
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
        isotropic = EPSILON * (at.diffusion(PHI) + at.source)
        return {"divergence": [isotropic + (1 - EPSILON) * parallel_diffusion(at, PHI)]}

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
    pairs = zip(at.gradient(PHI), parallel_gradient(at, PHI), strict=True)
    return [at.conductivity * (slope + (OVER_EPSILON - 1) * along) for slope, along in pairs]
