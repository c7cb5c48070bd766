"""How fine a fit's model is, and how it gets finer."""

from dataclasses import replace

import numpy as np

from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Progress
from apfos_core.residuals.formulation import Formulation
from apfos_core.spectral.discretisation import Discretisation
from apfos_core.spectral.refinement import Refined, refine
from apfos_core.spectral.space import Space
from apfos_inverse.spectral.unknowns import Unknowns

# A round repeats the last solve of a refinement a dozen times, and there are several rounds.
_REFINEMENTS_IN_BUDGET = 20
_DEGREES_ABOVE_WALL = 2
# Growing by less would only chase the scatter in the refinement's own choices.
_WORTH_GROWING = 1.05


class Resolution:
    """`error_per_residual` is that of the latest refinement."""

    def __init__(
        self, formulation: Formulation, goal: Goal, backend: Backend, progress: Progress
    ) -> None:
        self._formulation, self._backend, self._progress = formulation, backend, progress
        self._goal = replace(goal, seconds=goal.seconds / _REFINEMENTS_IN_BUDGET)
        self.degrees = np.zeros(formulation.problem.geometry.dimension, dtype=int)
        self._oversampling = self.error_per_residual = 0.0

    def formulation(self, unknowns: Unknowns) -> Formulation:
        return replace(self._formulation, problem=unknowns.problem)

    def discretisation(self, unknowns: Unknowns) -> Discretisation:
        """On a space that can also follow every wall mode."""
        geometry, walls = unknowns.stated.geometry, unknowns.walls
        for face in walls.faces:
            along = np.arange(geometry.dimension) != geometry.faces[face].axis
            self.degrees = np.maximum(self.degrees, along * (walls.degree + _DEGREES_ABOVE_WALL))
        space = Space(geometry.axes, tuple(map(int, self.degrees)))
        return Discretisation(self.formulation(unknowns), space, self._oversampling)

    def refine(self, unknowns: Unknowns, position: float, tolerance: float) -> Refined:
        """A forward solve at one ε*, which shows what degrees it needs."""
        goal, epsilon = replace(self._goal, tolerance=tolerance), float(np.exp(position))
        refined = refine(self.formulation(unknowns), epsilon, goal, self._backend, self._progress)
        self.error_per_residual = refined.error_per_residual
        return refined

    def enlarge(self, refined: Refined) -> bool:
        """Become as fine as a refined model, and say whether that is finer."""
        degrees = np.maximum(self.degrees, refined.expansion.space.degrees)
        grown = bool((degrees > _WORTH_GROWING * self.degrees).any())
        self.degrees = degrees
        self._oversampling = max(self._oversampling, refined.discretisation.oversampling)
        return grown
