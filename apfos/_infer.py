"""The inverse job for `fit.unknowns`."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from apfos._job import chosen_backend, make_job, summarise
from apfos._observe import Observed
from apfos._results.estimates import entries, name_combination
from apfos._results.fit import Fit
from apfos._spec.build import Built, build, require_epsilon
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos._spec.section import BadKeyError
from apfos._spec.solver import Solver
from apfos._synthetic import observe
from apfos_core.backend import Backend
from apfos_core.diagnostics.well_posed import require_conditions, require_well_posed
from apfos_core.drivers.controller import candidates
from apfos_core.engines.base import Solved
from apfos_core.functions.profile import ParameterProfile
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.sensitivity import require_differentiable
from apfos_core.support.deferred import deferred
from apfos_core.support.messages import InputError, collected_warnings, warn
from apfos_core.support.outcome import Progress, Status
from apfos_core.support.threads import one_blas_thread
from apfos_inverse.diagnostics import warn_of_misfit
from apfos_inverse.result import Verdict
from apfos_inverse.transport.inference import Inference, Inferred
from apfos_inverse.transport.predictions import Instruments
from apfos_inverse.transport.space import EPSILON_BOUNDS, NODES, ParameterSpace, Sought
from apfos_inverse.transport.training import train_unknowns

if TYPE_CHECKING:
    from apfos import _predictions
else:
    _predictions = deferred("apfos._predictions")

# A profile over φ reaches beyond the observed values by this share of their range.
_BEYOND_DATA = 0.1


def first_varied(problem: Problem, sets: list[Observed]) -> dict[str, Varied]:
    """The unknowns at their guesses. Before there are `sets`, a profile over φ has any span."""
    seen = [each.observations.values for each in sets if each.observations.quantity == "phi"]
    values = np.concatenate(seen or [np.arange(2.0)])
    margin = _BEYOND_DATA * (float(np.ptp(values)) or 1)
    low = max(values.min() - margin, values.min() / 2 if values.min() > 0 else -np.inf)
    varied = {}
    for name, each in problem.fit.unknowns.items():
        is_phi = each.over == "phi" and "phi" not in problem.parameters
        if is_phi and sets and not seen:
            raise BadKeyError(
                "a profile over phi needs observations of phi", "fit", "unknowns", name
            )
        span = (float(low), float(values.max() + margin)) if is_phi else None
        varied[name] = Varied(
            np.full(NODES if each.over else (), each.guess), each.over, each.positive, span
        )
    return varied


def infer(
    problem: Problem,
    built: Built,
    sets: list[Observed],
    solver: Solver,
    backend: Backend,
    progress: Progress,
) -> Inference:
    """With the spectral model of this `solver`, on the problem as `built` with its unknowns."""
    space = ParameterSpace(_sought(problem, built, sets))
    instruments = Instruments([each.observations for each in sets], built.equation.geometry)
    if len(instruments) < (least := len(space.sought) + 2):
        raise InputError(
            f"observations: this fit needs {least} or more, and has {len(instruments)}"
        )
    formulation = formulate(built.equation, built.guess)
    require_well_posed(formulation)
    job = make_job(formulation, solver, backend, progress)
    insists = "tolerance" in solver.model_fields_set
    kinds = candidates(job, solver.model, solver.basis)
    return Inference(
        job, kinds, built.guess, space, instruments, problem.fit.loss == "robust", insists
    )


def fit_unknowns(problem: Problem, given: Any, progress: Progress) -> Fit:
    solver, varied = problem.solver, first_varied(problem, [])
    with collected_warnings() as warnings, one_blas_thread():
        built, backend = build_for_fit(problem, varied), chosen_backend(solver)
        sets = observe(problem, built, given, progress)
        if any(each.span for each in varied.values()):
            built = build(problem, varied := first_varied(problem, sets))
        began = time.perf_counter()
        with backend.on_device():
            outputs: dict[str, Any] = {}
            if solver.uses_network:
                inferred, solved = _by_training(problem, built, sets, backend, progress)
                if built.outputs:
                    warn('a fit gives its outputs only with solver.model = "spectral"')
            else:
                inference = infer(problem, built, sets, solver, backend, progress)
                inferred, solved = inference.inferred, inference.solved()
                if built.outputs:
                    outputs, status = _predictions.predicted_outputs(
                        inference, built, solver, backend, progress
                    )
                    if solved.status is Status.CONVERGED:
                        solved = replace(solved, status=status)
        summary = summarise(solved, solver, backend, time.perf_counter() - began, built.exact)
        summary |= {"outputs": outputs} if outputs else {}
        for each, goodness in zip(sets, inferred.goodness, strict=True):
            warn_of_misfit(goodness, each.observations, each.rows, solved)
        _warn_of_verdicts(inferred)
    summary = entries(inferred, sets) | summary | {"warnings": list(dict.fromkeys(warnings))}
    fitted = {
        each.sought.name: varied[each.sought.name]._replace(values=each.best, span=each.sought.span)
        for each in inferred.findings
    }
    return Fit(problem, solved, summary, inferred, sets[0].observations, given is not None, fitted)


def build_for_fit(problem: Problem, varied: dict[str, Varied]) -> Built:
    if "epsilon" not in varied:
        require_epsilon(problem)
    if (
        problem.solver.scheme != "apfos"
        or problem.solver.recipe
        or problem.solver.form not in (None, "flux")
    ):
        raise BadKeyError(
            "they need the apfos scheme in its flux form; remove solver.scheme, solver.form "
            "and solver.recipe",
            "fit",
            "unknowns",
        )
    built = build(problem, varied)
    require_differentiable(built.equation)
    require_conditions(built.equation)
    return built


def _sought(problem: Problem, built: Built, sets: list[Observed]) -> list[Sought]:
    parts, unknowns = built.equation.parts, problem.fit.unknowns
    spans = {each.label: each.span for each in parts if isinstance(each, ParameterProfile)}
    calibrations = {each.observations.calibration or "" for each in sets} - {""}
    for name in sorted(calibrations):
        if name not in unknowns or unknowns[name].over:
            raise InputError(
                f"observations.files: the calibration {name!r:.60} is no number in fit.unknowns; "
                "add it there"
            )
    for name in unknowns:
        if name not in calibrations and not any(name in each.parameters for each in parts):
            raise BadKeyError(
                "no formula uses it; use it in one, or remove it", "fit", "unknowns", name
            )
    usual = (
        {
            "epsilon": (
                min(EPSILON_BOUNDS[0], unknowns["epsilon"].guess),
                max(EPSILON_BOUNDS[1], unknowns["epsilon"].guess),
            )
        }
        if "epsilon" in unknowns and unknowns["epsilon"].positive
        else {}
    )
    return [
        Sought(
            name,
            each.guess,
            each.positive,
            each.bounds or usual.get(name),
            each.over,
            spans.get(name),
        )
        for name, each in unknowns.items()
    ]


def _by_training(
    problem: Problem, built: Built, sets: list[Observed], backend: Backend, progress: Progress
) -> tuple[Inferred, Solved]:
    """As for ε, the spectral model gives the verdicts and the intervals."""
    solver, began = problem.solver, time.perf_counter()
    if (
        any(each.over for each in problem.fit.unknowns.values())
        or any(each.observations.quantity != "phi" for each in sets)
        or problem.time
    ):
        raise InputError(
            'solver.model: the network fits only numbers, to steady values of phi; use "spectral"'
        )
    plain = solver.for_reference()
    reference = infer(problem, built, sets, plain, chosen_backend(plain), progress)
    trusted = reference.solved()
    left = max(solver.max_seconds - (time.perf_counter() - began), solver.max_seconds / 4)
    formulation = replace(formulate(built.equation, built.guess), scheme=FluxForm())
    job = make_job(formulation, solver, backend, progress)
    job = replace(job, goal=replace(job.goal, seconds=left))
    (kind,) = candidates(job, solver.model)
    return train_unknowns(
        job, kind, reference.inferred, trusted, problem.fit.stage_one != "epsilon"
    )


def _warn_of_verdicts(inferred: Inferred) -> None:
    for each in inferred.combinations:
        warn(
            f"the data fix {' and '.join(each.powers)} only in the combination "
            f"{name_combination(each.powers)}"
        )
    for found in inferred.findings:
        at_limit = np.isclose(
            found.sought.position(found.best)[..., None], found.sought.limits
        ).any()
        if (
            at_limit
            and found.sought.name != "epsilon"
            and found.verdict is not Verdict.NOT_IDENTIFIABLE
        ):
            warn(f"{found.sought.name} fits best at an end of its range; check bounds and guess")
