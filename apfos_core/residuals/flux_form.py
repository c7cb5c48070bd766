"""APFOS with the flux itself as the unknown."""

import numpy as np

from apfos_core.residuals.expression import EPSILON, Coefficient, Expression, Unknown, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.weights import ACROSS_FIELD, Balance


class FluxForm(Scheme):
    """Unknowns (φ, u). With p the direction and P the size of B in the domain's plane, and G
    the guide field:

        ∇·u + f = 0,    (I − p pᵀ)(κ∇φ − u) = 0,    (P² + εG²) κ p·∇φ − ε |B|² p·u = 0

    It needs no frame around B, and no derivative of κ or B, so they may be rough.
    """

    form = "flux"

    def outputs(self, dimension: int) -> int:
        return 1 + dimension

    def flux(self, at: Medium) -> list[Expression]:
        return list(_unknown_flux(at))

    def divergence(self, at: Medium) -> Expression:
        """∇·u."""
        return at.divergence(_unknown_flux(at))

    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        flux = self.flux(at)
        drive = [at.conductivity * slope for slope in at.gradient(PHI)]
        excess = [each - component for each, component in zip(drive, flux, strict=True)]
        excess_along = dot(at.direction, excess)
        driving = at.in_plane_squared + EPSILON * at.guide_squared
        return {
            "divergence": [self.divergence(at) + at.source],
            "perpendicular": [
                each - excess_along * p for each, p in zip(excess, at.direction, strict=True)
            ],
            "parallel": [
                driving * dot(at.direction, drive)
                - EPSILON * at.strength_squared * dot(at.direction, flux)
            ],
        }

    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        epsilon = balance.epsilon
        driving = at.in_plane_squared + epsilon * at.guide_squared
        size = np.sqrt(np.where(driving > 0, driving, 1))
        along = balance.along_field(epsilon * at.strength_squared) / size
        return {
            "divergence": 1 / at.conductivity,
            "perpendicular": ACROSS_FIELD / at.conductivity,
            "parallel": along / np.sqrt(max(1, epsilon)) / at.conductivity,
        }

    def parallel_flux(self, at: Medium) -> Expression:
        in_plane = np.where(at.in_plane_squared > 0, at.in_plane_squared, 1)
        excess = [
            component - at.conductivity * slope
            for component, slope in zip(self.flux(at), at.gradient(PHI), strict=True)
        ]
        return dot(at.direction, excess) * np.sqrt(at.strength_squared / in_plane)


def _unknown_flux(at: Medium) -> list[Unknown]:
    return [Unknown(1 + axis) for axis in range(at.dimension)]
