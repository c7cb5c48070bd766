"""The inverse job."""

import os
import time
from dataclasses import asdict, astuple, replace
from typing import Any

from apfos._network import chosen_scheme, training_backend, warn_if_rough
from apfos._observe import Observed, observe
from apfos._results.fit import Fit
from apfos._spec.build import build
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._spec.solver import SolverTable
from apfos._summary import summarise
from apfos_core import problem as core
from apfos_core.autodiff import AutodiffBackend
from apfos_core.errors import InputError
from apfos_core.log import collected_warnings
from apfos_core.mlp.recipe import Recipe, paper_recipe
from apfos_core.outcome import Progress, silent
from apfos_core.registry import open_backend
from apfos_core.residuals.formulation import Formulation
from apfos_core.well_posed import require_well_posed
from apfos_inverse.diagnostics import warn_of_doubts
from apfos_inverse.factor import require_fittable
from apfos_inverse.network.fit import identify_network
from apfos_inverse.noise import Noise
from apfos_inverse.observations import Observations
from apfos_inverse.result import Factor, Identified, Interval, Request, Verdict
from apfos_inverse.spectral.baseline import identify_baseline
from apfos_inverse.spectral.fit import identify_spectral


def identify(
    problem: Problem | str | os.PathLike[str],
    observations: Any = None,
    *,
    progress: Progress = silent,
) -> Fit:
    """Estimate ε, with a verdict and a 95% interval.

    `observations`, if given, stands in for the problem's own. It is a DataFrame, or a dict with
    an array for each coordinate, for `phi` and perhaps for `error`.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    solver, request = problem.solver, fit_request(problem)
    with collected_warnings() as warnings:
        built = build(problem)
        require_well_posed(built.problem)
        if request.factor:
            require_fittable(built.problem, request.factor)
        trainer = training_backend(solver) if solver.model == "mlp" else None
        backend = trainer or open_backend(solver.backend, solver.device)
        observed = observe(problem, built, observations, progress)
        began = time.perf_counter()
        with backend.on_device():
            job = built.problem, observed.observations, request
            if trainer:
                found = _on_network(*job, solver, trainer, progress)
            else:
                found = identify_spectral(*job, solver.goal, backend, progress)
                if solver.scheme == "non-ap":
                    found = identify_baseline(*job, found, solver.goal, backend, progress)
        summary = summarise(found.solved, solver, backend, time.perf_counter() - began, built.exact)
        warn_of_doubts(found, observed.observations, observed.rows)
    summary = _findings(found, observed) | summary | found.details | {"warnings": warnings}
    return Fit(problem, found, observed.observations, summary, given=observations is not None)


def fit_request(problem: Problem) -> Request:
    fit, solver = problem.fit, problem.solver
    if solver.model != "mlp" and fit.stage_one:
        raise InputError('fit.stage_one: it is for solver.model = "mlp"; set that, or remove it')
    if fit.factor and solver.scheme == "non-ap" and solver.model == "mlp":
        raise InputError(
            'fit.factor: the non-AP network cannot fit one; use solver.scheme = "apfos"'
        )
    request = Request(fit.factor, fit.loss == "robust", joint_stage_one=fit.stage_one != "epsilon")
    # The non-AP baseline borrows the space that the global basis grew to.
    borrows = solver.scheme == "non-ap" and solver.model != "mlp"
    if borrows and (solver.basis == "patches" or problem.domain.polygon or problem.domain.wall):
        raise InputError('solver.scheme: patches need "apfos"; use that, or solver.model = "mlp"')
    request = replace(request, basis="global" if borrows else solver.basis)
    if "tolerance" in solver.model_fields_set and solver.model != "mlp":
        request = replace(request, tolerance=solver.tolerance)
    return replace(request, first_guess=fit.first_guess or request.first_guess)


def _on_network(
    problem: core.Problem,
    observations: Observations,
    request: Request,
    solver: SolverTable,
    backend: AutodiffBackend,
    progress: Progress,
) -> Identified:
    began, goal = time.perf_counter(), solver.goal
    share = replace(goal, seconds=min(goal.seconds / 2, SolverTable().max_seconds))
    host = open_backend(SolverTable().backend)
    reference = identify_spectral(problem, observations, request, share, host, progress)

    scheme = chosen_scheme(solver, problem)
    warn_if_rough(scheme, problem)
    base = Recipe()
    if solver.recipe:
        # The paper takes the residuals at the observations.
        base = replace(
            paper_recipe(problem.geometry.dimension, solver.scheme == "apfos"), points=None
        )
    recipe = solver.network_recipe(problem.geometry.dimension, base)
    scales = recipe.scales(reference.solved.temperature.formulation.scales)
    formulation = Formulation(problem, scales, scheme)
    goal = replace(
        goal, seconds=max(goal.seconds - (time.perf_counter() - began), goal.seconds / 4)
    )
    return identify_network(
        formulation, observations, request, recipe, reference, goal, backend, progress
    )


def report(
    interval: Interval, epsilon: float, noise: Noise, factor: Factor | None
) -> dict[str, Any]:
    """A fit's findings, as its summary has them."""
    findings: dict[str, Any] = {
        "verdict": str(interval.verdict),
        "epsilon": epsilon if interval.verdict is Verdict.IDENTIFIED else None,
        "interval": list(astuple(interval)),
        "reduced_chi_squared": noise.scatter**2 if noise.stated else None,
        "estimated_noise": None if noise.stated else noise.scatter,
    }
    if factor:
        findings["factor"] = asdict(factor) | {"interval": list(astuple(factor.interval))}
    return findings


def _findings(found: Identified, observed: Observed) -> dict[str, Any]:
    counts = {
        "used": len(observed.observations),
        "missing": observed.missing,
        "outside": observed.outside,
        "outliers": int((found.goodness.trust < 0.5).sum()),
    }
    epsilon, noise = found.solved.temperature.epsilon, found.goodness.noise
    return report(found.interval, epsilon, noise, found.factor) | {"observations": counts}
