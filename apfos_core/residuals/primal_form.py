"""The conduction law with φ alone, for an engine whose basis holds what is constant along B."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import PHI, Coefficient, Expression, Unknown, dot
from apfos_core.residuals.scheme import Balance, Scheme
from apfos_core.support.messages import InputError

#: Below this ε, round-off in the term along B would swamp that across it.
LEAST_EPSILON = 1e-12
#: Where the two are kept apart, as on straight lines, this only keeps the numbers finite.
LEAST_EPSILON_IF_STRAIGHT = 1e-30
#: (κ∥/κ⊥ − 1) b·∇φ. The model gives it whole, since a sum over the axes would leave round-off
#: times 1/ε.
ALONG = Unknown(1)


def parallel_excess(at: Coefficients, floor: float = LEAST_EPSILON) -> Array:
    """κ∥/κ⊥ − 1, with ε no smaller than the `floor`."""
    return np.asarray(1 / np.maximum(at.resistance, floor) - 1)


def _drift(at: Coefficients) -> list[Expression]:
    """What a wave takes from ∇φ, as it changes the conductivities under the steady gradient."""
    if not at.equation.is_wave or at.drift is None:
        return [Expression({})] * at.dimension
    return [w * PHI for w in at.drift[0]]


class PrimalForm(Scheme):
    """u = κ (∇φ + (1/ε − 1) b b·∇φ). It is projected and never squared, so it has no residuals."""

    form = "primal"

    def outputs(self, dimension: int) -> int:
        return 1

    def flux(self, at: Coefficients) -> list[Expression]:
        along = self.parallel_flux(at)
        parts = zip(at.gradient(PHI), _drift(at), at.direction, strict=True)
        return [at.conductivity * (slope - drift) + along * b for slope, drift, b in parts]

    def parallel_flux(self, at: Coefficients) -> Expression:
        return at.conductivity * (ALONG - dot(at.direction * parallel_excess(at), _drift(at)))

    def residuals(self, at: Coefficients) -> dict[str, list[Expression]]:
        raise InputError("the Fourier engine has no residual at a point")

    def weights(self, at: Coefficients, balance: Balance) -> dict[str, Coefficient]:
        return {}
