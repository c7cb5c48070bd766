"""The forward solve on the network."""

import logging
import time

from apfos_core.autodiff import AutodiffBackend
from apfos_core.backend import Backend
from apfos_core.errors import InputError
from apfos_core.heat_audit import heat_balance
from apfos_core.mlp.checkpoint import Checkpoint
from apfos_core.mlp.history import as_columns
from apfos_core.mlp.network import Network
from apfos_core.mlp.objective import NetworkObjective
from apfos_core.mlp.recipe import Recipe
from apfos_core.mlp.referee import Referee
from apfos_core.mlp.terms import forward_terms
from apfos_core.mlp.training import Training
from apfos_core.optimisers.descent import Descent
from apfos_core.outcome import Goal, Progress, Status, silent
from apfos_core.residuals.formulation import Formulation
from apfos_core.solved import Solved
from apfos_core.temperature import Temperature

_log = logging.getLogger("apfos")
_POOR_FLUX = 0.05


def solve_network(
    formulation: Formulation,
    epsilon: float,
    recipe: Recipe,
    goal: Goal,
    backend: AutodiffBackend,
    host: Backend,
    progress: Progress = silent,
    checkpoint: Checkpoint | None = None,
) -> Solved:
    """Train on `backend`. The error estimate's own solves run on `host`."""
    deadline = time.perf_counter() + goal.seconds
    architecture = recipe.architecture(formulation)
    require_memory(formulation, recipe, goal, backend)
    terms = forward_terms(formulation, epsilon, recipe)
    objective = NetworkObjective(architecture, terms, epsilon, formulation.scales.length, backend)
    first = architecture.initial_weights(recipe.seed, spread_out=not recipe.published)
    descent = Descent(objective, recipe.stages, backend.asarray(first))
    referee = Referee(formulation, epsilon, goal, host)

    def seconds_left() -> float:
        # The closing look at the flux takes about as long as the referee's last solve.
        return deadline - time.perf_counter() - referee.last_seconds

    training = Training(
        descent,
        lambda weights: referee.judge(Network(architecture, weights), seconds_left() / 2),
        seconds_left,
        progress,
        checkpoint,
    )
    status = training.run(recipe.max_iterations)
    network = Network(architecture, training.best)
    spare = 0 if status is Status.INTERRUPTED else seconds_left() / 2
    error = referee.judge(network, spare).error
    if error <= goal.tolerance and status is not Status.INTERRUPTED:
        status = Status.CONVERGED
    flux_gap = referee.flux_gap(network)
    if flux_gap > _POOR_FLUX:
        _log.warning(
            "the heat flux differs by %.2g%% from that of the spectral check. On closed field "
            "lines at small epsilon the network leaves the flux along them undetermined, however "
            'good phi is; for the flux, use solver.model = "spectral"',
            100 * flux_gap,
        )
    temperature = Temperature(formulation, epsilon, network)
    details: dict[str, object] = {
        "form": formulation.scheme.form,
        "layers": list(architecture.sizes),
        "unknowns": architecture.size,
        "optimisers": [stage.optimiser.name for stage in recipe.stages],
        "iterations": descent.position.iteration,
        "loss": descent.position.best.loss,
        "flux_gap": flux_gap,
    }
    history = as_columns(training.history)
    return Solved(temperature, status, error, heat_balance(temperature), details, history)


def require_memory(
    formulation: Formulation, recipe: Recipe, goal: Goal, backend: AutodiffBackend
) -> None:
    """Refuse a run that would not fit, before anything large is made."""
    weights, points = recipe.architecture(formulation).size, sum(recipe.counts(formulation))
    outputs, dimension = formulation.outputs, formulation.problem.geometry.dimension
    rows, chunk = points * outputs, min(points, backend.chunk_points) * outputs
    # The coefficients, on the host as they are built and on the device.
    numbers = 4 * rows * outputs * (1 + 2 * dimension)
    numbers += max(stage.optimiser.memory(weights, rows, chunk) for stage in recipe.stages)
    if 8 * numbers > goal.memory:
        raise InputError(
            f"solver: {weights} weights on {points} points need about {8e-9 * numbers:.2g} GB; "
            "raise solver.max_memory_gb, lower solver.width or solver.points, "
            'or use solver.optimiser = "lbfgs"'
        )
