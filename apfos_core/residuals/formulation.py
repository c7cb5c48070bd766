"""A problem together with the way it is to be solved."""

from dataclasses import dataclass

from apfos_core.arrays import Array
from apfos_core.problem import Problem
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.scheme import Scheme
from apfos_core.scales import Scales


@dataclass(frozen=True)
class Formulation:
    """Everything that gives a model's outputs their meaning."""

    problem: Problem
    scales: Scales
    scheme: Scheme

    @property
    def outputs(self) -> int:
        return self.scheme.outputs(self.problem.geometry.dimension)

    def medium(self, points: Array) -> Medium:
        return Medium(self.problem, self.scales, points)
