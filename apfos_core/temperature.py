"""A solution in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.model import Model
from apfos_core.residuals.expression import Expression, dot
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.functional import Functional
from apfos_core.residuals.parallel import parallel_gradient
from apfos_core.residuals.scheme import PHI
from apfos_core.residuals.weights import Balance
from apfos_core.sites import Sites

_CHUNK = 8192


@dataclass(frozen=True)
class Temperature:
    """φ and the heat flux at points (N, d) inside the domain.

    `conductivity_factor` is a fitted factor on the conductivity that the problem states.
    """

    formulation: Formulation
    epsilon: float
    model: Model
    conductivity_factor: float = 1.0

    def phi(self, points: Array) -> Array:
        """Shape (N,)."""
        scales = self.formulation.scales
        scaled = self._evaluate(lambda _: [PHI], points, off_pole=False)
        return scales.offset + scales.temperature * scaled[:, 0]

    def scaled_phi(self, sites: Sites) -> Array:
        """φ̂."""
        return self.model.values([PHI], self.epsilon, sites, self.formulation.scales.length)[0]

    def heat_flux(self, points: Array) -> Array:
        """−u, shape (N, d)."""
        formulation = self.formulation

        def flux(sites: Sites) -> list[Expression]:
            return formulation.scheme.flux(formulation.medium(sites.points))

        scale = self.conductivity_factor * formulation.scales.flux
        return -scale * self._evaluate(flux, points, off_pole=True)

    def split_flux(self, points: Array) -> Array:
        """The heat flux along b, then the components of −κ∇⊥φ; shape (N, 1 + d)."""
        formulation, epsilon = self.formulation, self.epsilon

        def parts(sites: Sites) -> list[Expression]:
            at = formulation.medium(sites.points)
            # In 2D the flux along b is known only from its shadow in the plane.
            shadow = at.in_plane_squared + epsilon * at.guide_squared
            scale = np.sqrt(at.strength_squared) / np.where(shadow > 0, shadow, np.inf)
            pairs = zip(at.gradient(PHI), parallel_gradient(at, PHI), strict=True)
            across = [at.conductivity * (slope - along) for slope, along in pairs]
            return [dot(at.field * scale, formulation.scheme.flux(at)), *across]

        scale = self.conductivity_factor * formulation.scales.flux
        return -scale * self._evaluate(parts, points, off_pole=True)

    def residuals(self, points: Array) -> dict[str, Array]:
        """The size of each residual of the scheme, in units where the problem is of size one."""
        formulation, names = self.formulation, list[str]()

        def components(sites: Sites) -> list[Expression]:
            terms = Functional(formulation, [sites]).terms(Balance(self.epsilon))
            names[:] = [term.name for term in terms]
            return [term.residual for term in terms]

        values = self._evaluate(components, points, off_pole=True)
        return {name: np.linalg.norm(values[:, np.array(names) == name], axis=1) for name in names}

    def _evaluate(
        self, expressions: Callable[[Sites], list[Expression]], points: Array, off_pole: bool
    ) -> Array:
        geometry, length = self.formulation.problem.geometry, self.formulation.scales.length
        chunks = []
        for start in range(0, len(points), _CHUNK):
            reference = geometry.to_reference(points[start : start + _CHUNK]).clip(0, 1)
            if off_pole:
                reference = geometry.off_pole(reference, self.model.pole_clearance)
            sites = Sites(geometry, reference, np.ones(len(reference)))
            values = self.model.values(expressions(sites), self.epsilon, sites, length)
            chunks.append(np.stack(values, axis=1))
        return np.concatenate(chunks)
