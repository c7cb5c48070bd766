"""The inverse job."""

import os
import time
from dataclasses import asdict, astuple, replace
from typing import Any

from apfos._infer import fit_unknowns
from apfos._job import chosen_backend, make_job, summarise
from apfos._observe import Observed, joined
from apfos._results.estimates import count_rows, epsilon_entry, noise_entry
from apfos._results.fit import Fit
from apfos._spec.build import build
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._spec.solver import Solver
from apfos._synthetic import observe
from apfos_core.backend import Backend
from apfos_core.diagnostics.well_posed import require_well_posed
from apfos_core.drivers.controller import candidates
from apfos_core.engines.base import Job
from apfos_core.functions.base import Function
from apfos_core.physics.equation import Free, HeatEquation
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, collected_warnings, warn
from apfos_core.support.outcome import Progress, silent
from apfos_core.support.threads import one_blas_thread
from apfos_inverse.diagnostics import warn_of_doubts
from apfos_inverse.factor import require_fittable
from apfos_inverse.fit import LikelihoodFit, formulate_fit
from apfos_inverse.observations import Measurements
from apfos_inverse.other_methods import identify_by_training, identify_without_ap
from apfos_inverse.result import Factor, Identified, Interval, Request
from apfos_inverse.statistics import Noise


@numerical_failures()
def identify(
    problem: Problem | str | os.PathLike[str],
    observations: Any = None,
    *,
    progress: Progress = silent,
) -> Fit:
    """Estimate ε, or each of `fit.unknowns`, from observations.

    Args:
        problem: A `Problem`, or the path of a problem file.
        observations: Stands in for the problem's own. It is a DataFrame or a dict of arrays, with
            the columns of a file: each coordinate, `phi`, and perhaps `error`.
        progress: Called with a line of text at each step, as `print` can be.

    Returns:
        A `Fit`, with a verdict and a 95% interval for each unknown.

    Raises:
        InputError: If the input is at fault. The message names the cause and the mend.
        NumericalError: If the arithmetic fails before there is any result to return.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    problem = with_unknowns(problem)
    solver, request = problem.solver, fit_request(problem)
    if problem.fit.unknowns:
        return fit_unknowns(problem, observations, progress)
    with collected_warnings() as warnings, one_blas_thread():
        built = build(problem)
        if built.outputs:
            warn("a fit gives its outputs only for fit.unknowns; name epsilon there to have them")
        backend = chosen_backend(solver)
        observed = joined(observe(problem, built, observations, progress))
        began = time.perf_counter()
        with backend.on_device():
            found = _identified(
                built.equation, observed.observations, request, solver, backend, progress
            )
        summary = summarise(found.solved, solver, backend, time.perf_counter() - began, built.exact)
        warn_of_doubts(found, observed.observations, observed.rows)
    summary = _findings(found, observed) | summary | found.details | {"warnings": warnings}
    return Fit(
        problem, found.solved, summary, found, observed.observations, observations is not None
    )


def with_unknowns(problem: Problem) -> Problem:
    """In time, ε alone is fitted as any other unknown is."""
    if not problem.time or problem.fit.unknowns:
        return problem
    if (
        problem.fit.factor
        or not isinstance(problem.equation.epsilon, float | None)
        or problem.equation.parallel_conductivity is not None
    ):
        raise InputError("fit: with a time table, name what is to be fitted in fit.unknowns")
    guess = {"guess": fit_request(problem).first_guess}
    return problem.updated({"fit.unknowns.epsilon": guess, "fit.first_guess": None})


def fit_request(problem: Problem) -> Request:
    fit, solver = problem.fit, problem.solver
    if not solver.uses_network and fit.stage_one:
        raise InputError('fit.stage_one: it is for solver.model = "mlp"; set that, or remove it')
    if fit.factor and solver.scheme == "non-ap" and solver.uses_network:
        raise InputError(
            'fit.factor: the non-AP network cannot fit one; use solver.scheme = "apfos"'
        )
    request = Request(fit.factor, fit.loss == "robust", joint_stage_one=fit.stage_one != "epsilon")
    if "tolerance" in solver.model_fields_set and not solver.uses_network:
        request = replace(request, tolerance=solver.tolerance)
    return replace(request, first_guess=fit.first_guess or request.first_guess)


def likelihood_fit(
    equation: HeatEquation,
    observations: Measurements,
    request: Request,
    solver: Solver,
    backend: Backend,
    progress: Progress = silent,
) -> tuple[LikelihoodFit, Job]:
    """The APFOS fit, on engines that take the solver's own scheme too, and the job for that."""
    if equation.is_nonlinear or isinstance(equation.epsilon, Function):
        raise InputError(
            "equation: epsilon varies, or the equation depends on phi; "
            "name what is to be fitted in fit.unknowns"
        )
    formulation = formulate_fit(equation, observations)
    require_well_posed(formulation)
    if request.factor:
        require_fittable(formulation, request.factor)
    job = make_job(formulation, solver, backend, progress)
    is_free = any(isinstance(each, Free) for each in equation.boundary.values())
    kinds = [
        each
        for each in candidates(job, solver.model, solver.basis)
        if each.takes_any_wall or not is_free
    ]
    if not kinds:
        raise InputError(
            'boundary: Fourier modes cannot fit a "free" wall; put fit.unknowns in its value'
        )
    return LikelihoodFit(
        replace(job, formulation=formulation), kinds, equation, observations, request
    ), job


def _identified(
    equation: HeatEquation,
    observations: Measurements,
    request: Request,
    solver: Solver,
    backend: Backend,
    progress: Progress,
) -> Identified:
    if not solver.uses_network:
        fit, job = likelihood_fit(equation, observations, request, solver, backend, progress)
        return (
            fit.conclude()
            if solver.scheme == "apfos"
            else identify_without_ap(job, fit, observations, request)
        )
    began, seconds = time.perf_counter(), solver.max_seconds
    plain = solver.for_reference()
    fit, job = likelihood_fit(
        equation, observations, request, plain, chosen_backend(plain), progress
    )
    reference = fit.conclude()
    job = make_job(
        replace(job.formulation, equation=equation), solver, backend, progress, for_fit=True
    )
    left = max(seconds - (time.perf_counter() - began), seconds / 4)
    (kind,) = candidates(job, solver.model)
    return identify_by_training(
        replace(job, goal=replace(job.goal, seconds=left)), kind, observations, request, reference
    )


def report(
    interval: Interval, epsilon: float, noise: Noise, factor: Factor | None
) -> dict[str, Any]:
    """A fit's findings, as its summary has them."""
    findings = epsilon_entry(interval, epsilon) | noise_entry([noise])
    if factor:
        findings["factor"] = asdict(factor) | {"interval": list(astuple(factor.interval))}
    return findings


def _findings(found: Identified, observed: Observed) -> dict[str, Any]:
    counts = count_rows([observed], found.goodness.trust)
    return report(found.interval, found.epsilon, found.goodness.noise, found.factor) | counts
