"""A solution in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.model import Model
from apfos_core.residuals.expression import Expression
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.scheme import PHI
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
