"""A solution and the true coefficients at the audit's points, and how φ responds there."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array
from apfos_core.engines.base import LinearSystem
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import PHI
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation

# A wave that varies along B is already harmless at this anisotropy, and more would lose digits.
_MOST_ANISOTROPY = 1e8


@dataclass
class Subject:
    """A `system` under audit, and the `formulation` that it was asked to solve.

    Norms are taken over the points `inside`.
    """

    formulation: Formulation
    system: LinearSystem
    inside: Quadrature
    _responses: dict[str | None, float] = field(default_factory=dict)

    @cached_property
    def has_guide(self) -> bool:
        """Whether B has a part out of the plane of a 2D domain."""
        return bool(self.formulation.at(self.inside).guide_squared.any())

    def response(self, face: str | None) -> float:
        """The size of the change in φ̂ from a uniform unit of heating, or of a face's datum.

        By the maximum principle, no misfit of unit size can do more.
        """
        if face not in self._responses:
            (own,) = (each for each in self.system.quadratures if each.face == face)
            self._responses[face] = self.change_from({face: np.ones(len(own.weights))})
        return self._responses[face]

    def change_from(self, load: Load) -> float:
        """The root mean square of the change in φ̂ that the load causes."""
        change = self.system.solution.with_vector(self.system.responses([load])[0])
        at = self.system.temperature.formulation.at(self.inside)
        return self.inside.norm(change.values([PHI], at)[0])


class Site:
    """Some `probes`, inside or on a face. All is in scaled units, and is computed on demand."""

    def __init__(self, subject: Subject, probes: Quadrature) -> None:
        self.subject, self.probes = subject, probes
        self.at: Coefficients = subject.formulation.at(probes)

    @cached_property
    def gradient(self) -> Array:
        """∇φ̂; shape (d, P)."""
        model = self.subject.system.temperature.model
        return np.stack(model.values(self.at.gradient(PHI), self.at))

    @cached_property
    def along(self) -> Array:
        """The part of ∇φ̂ along B, in the plane of the domain."""
        return np.asarray((self.at.direction * self.gradient).sum(axis=0))

    @cached_property
    def steepness(self) -> Array:
        """|∇φ̂|."""
        return np.asarray(np.hypot.reduce(self.gradient))

    @cached_property
    def waves(self) -> Array:
        """The longest waves that the engine leaves out, as rows in x; shape (P, d, d)."""
        gradients = np.moveaxis(self.probes.chart_derivatives[0], -1, 0) * self.at.scales.length
        waves = self.subject.system.wavevectors(self.probes) @ gradients
        return np.broadcast_to(waves, (len(self.probes.weights), *waves.shape[1:]))

    @cached_property
    def excess(self) -> Array:
        """κ∥/κ⊥ − 1 in the plane of the domain."""
        return np.asarray(1 / self.at.resistance.clip(1 / _MOST_ANISOTROPY, _MOST_ANISOTROPY) - 1)

    @cached_property
    def wavenumber(self) -> Array:
        """The least of √(k⊥² + k∥² κ∥/κ⊥) over the waves that the engine leaves out.

        Heating of unit size in such a wave changes φ̂ by at most 1/(κ⊥ wavenumber²).
        """
        along = (self.waves * self.at.direction.T[:, None]).sum(axis=2)
        stiffness = self.waves @ self.waves.swapaxes(1, 2)
        stiffness += self.excess[:, None, None] * along[:, None] * along[..., None]
        least, greatest = np.linalg.eigvalsh(stiffness)[:, [0, -1]].T
        return np.asarray(np.sqrt(np.maximum(least, np.finfo(float).eps * greatest)))

    @cached_property
    def conductance_to_wall(self) -> Array:
        """The conductivity along a wall's normal, over κ⊥."""
        return np.asarray(1 + self.excess * (self.at.direction * self.probes.normal).sum(0) ** 2)

    @cached_property
    def depth(self) -> Array:
        """How far a wave that the engine leaves out reaches in from a wall, in the domain's size.

        Field lines that cross the wall carry it much further than its own length.
        """
        normal = self.probes.normal.T[:, None]
        tangential = self.waves - normal * (self.waves * normal).sum(axis=2, keepdims=True)
        # One of the singular values is that of the normal itself, which is zero.
        least = np.linalg.svd(tangential, compute_uv=False)[:, -2]
        return np.asarray(np.minimum(np.sqrt(self.conductance_to_wall) / least, 1))
