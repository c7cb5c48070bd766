"""What a training run will hold in memory."""

from apfos_core.autodiff import AutodiffBackend
from apfos_core.errors import InputError
from apfos_core.mlp.recipe import Recipe
from apfos_core.outcome import Goal
from apfos_core.residuals.formulation import Formulation


def bytes_needed(formulation: Formulation, recipe: Recipe, backend: AutodiffBackend) -> int:
    weights, points = recipe.architecture(formulation).size, sum(recipe.counts(formulation))
    outputs, dimension = formulation.outputs, formulation.problem.geometry.dimension
    rows, chunk = points * outputs, min(points, backend.chunk_points) * outputs
    # The coefficients, on the host as they are built and on the device.
    numbers = 4 * rows * outputs * (1 + 2 * dimension)
    numbers += max(stage.optimiser.memory(weights, rows, chunk) for stage in recipe.stages)
    return 8 * numbers


def require_memory(
    formulation: Formulation, recipe: Recipe, goal: Goal, backend: AutodiffBackend
) -> None:
    """Refuse a run that would not fit, before anything large is made."""
    if (needed := bytes_needed(formulation, recipe, backend)) > goal.memory:
        weights, points = recipe.architecture(formulation).size, sum(recipe.counts(formulation))
        raise InputError(
            f"solver: {weights} weights on {points} points need about {1e-9 * needed:.2g} GB; "
            "raise solver.max_memory_gb, lower solver.width or solver.points, "
            'or use solver.optimiser = "lbfgs"'
        )
