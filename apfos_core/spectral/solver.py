"""The forward solve on the spectral model."""

from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Progress, silent
from apfos_core.problem import Problem
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.two_field import TwoField
from apfos_core.scales import measure_scales
from apfos_core.solved import Solved
from apfos_core.spectral.circulation import remove_circulation
from apfos_core.spectral.refinement import Refined, refine
from apfos_core.temperature import Temperature


def formulate(problem: Problem) -> Formulation:
    """Use the form with the fewest unknowns that the data are smooth enough for."""
    smooth = problem.field.smooth and problem.conductivity.smooth
    return Formulation(problem, measure_scales(problem), TwoField() if smooth else FluxForm())


def solve_spectral(
    problem: Problem, epsilon: float, goal: Goal, backend: Backend, progress: Progress = silent
) -> Solved:
    formulation = formulate(problem)
    return conclude(formulation, refine(formulation, epsilon, goal, backend, progress), backend)


def conclude(formulation: Formulation, refined: Refined, backend: Backend) -> Solved:
    """Settle the flux, which refinement leaves partly open, and take the heat balance."""
    expansion, epsilon = remove_circulation(refined, backend), refined.balance.epsilon
    space = expansion.space
    return Solved(
        Temperature(formulation, epsilon, expansion),
        refined.status,
        refined.error_estimate,
        refined.audit.heat_balance(expansion, epsilon),
        {"degrees": list(space.degrees), "unknowns": formulation.outputs * space.size},
    )
