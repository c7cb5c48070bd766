"""Trains a network and ε* together, as the paper does."""

import math
import time
from dataclasses import replace

import numpy as np

from apfos_core.autodiff import AutodiffBackend
from apfos_core.mlp.history import as_columns
from apfos_core.mlp.memory import require_memory
from apfos_core.mlp.network import Network
from apfos_core.mlp.objective import NetworkObjective
from apfos_core.mlp.recipe import Recipe
from apfos_core.outcome import Goal, Progress
from apfos_core.residuals.formulation import Formulation
from apfos_core.temperature import Temperature
from apfos_inverse.factor import with_gain
from apfos_inverse.network.stages import TwoStages
from apfos_inverse.network.terms import fit_terms, split_off_gain
from apfos_inverse.observations import Observations
from apfos_inverse.refereed import refereed
from apfos_inverse.result import Identified, Request

# Training on past this share of the interval's width would change nothing that the data know.
_SHARE_OF_WIDTH = 0.02


def identify_network(
    formulation: Formulation,
    observations: Observations,
    request: Request,
    recipe: Recipe,
    reference: Identified,
    goal: Goal,
    backend: AutodiffBackend,
    progress: Progress,
) -> Identified:
    """Of the spectral `reference`, training sees only the interval's width and the outliers."""
    deadline = time.perf_counter() + goal.seconds
    require_memory(formulation, recipe, goal, backend)
    architecture = recipe.architecture(formulation)
    terms, gained = fit_terms(formulation, recipe, observations, reference.goodness.trust), []
    if request.factor:
        terms, data = split_off_gain(terms, request.factor)
        gained.append(data)
    length, chunk_points = formulation.scales.length, recipe.chunk_points(backend)
    objective = NetworkObjective(architecture, terms, None, length, backend, gained, chunk_points)
    weights = architecture.initial_weights(recipe.seed, spread_out=not recipe.published)
    first = np.concatenate([weights, [math.log(request.first_guess)], np.zeros(len(gained))])

    low, high = reference.interval.low, reference.interval.high
    precision = max(goal.tolerance, _SHARE_OF_WIDTH * math.log(high / low) if low and high else 0)
    stages = TwoStages(
        objective, first, architecture.size, lambda: deadline - time.perf_counter(), progress
    )
    stopped = stages.run(recipe, request.joint_stage_one, precision)

    gain = math.exp(stages.x[-1]) if request.factor else 1.0
    temperature = Temperature(
        replace(formulation, problem=with_gain(formulation.problem, request.factor, gain)),
        stages.epsilon,
        Network(architecture, stages.x[: architecture.size]),
    )
    fit = refereed(temperature, stopped, gain, reference, observations, request, goal.tolerance)
    details: dict[str, object] = {
        "form": formulation.scheme.form,
        "layers": list(architecture.sizes),
        "unknowns": objective.size,
        "iterations": len(stages.history),
    }
    solved = replace(fit.solved, details=details, history=as_columns(stages.history))
    return replace(fit, solved=solved, stages=stages.paths)
