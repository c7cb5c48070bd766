"""The inverse job."""

import os
import time
from dataclasses import astuple
from typing import Any

from apfos._observe import Observed, observe
from apfos._results.fit import Fit
from apfos._spec.build import build
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._summary import summarise
from apfos._warnings import collected_warnings
from apfos_core.outcome import Progress, silent
from apfos_core.registry import open_backend
from apfos_core.well_posed import require_well_posed
from apfos_inverse.diagnostics import warn_of_doubts
from apfos_inverse.factor import require_fittable
from apfos_inverse.result import Identified, Request, Verdict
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
    solver = problem.solver
    tolerance = solver.tolerance if "tolerance" in solver.model_fields_set else None
    request = Request(problem.fit.factor, problem.fit.loss == "robust", tolerance)
    with collected_warnings() as warnings:
        built = build(problem)
        require_well_posed(built.problem)
        if request.factor:
            require_fittable(built.problem, request.factor)
        backend = open_backend(solver.backend, solver.device)
        observed = observe(problem, built, observations, progress)
        began = time.perf_counter()
        found = identify_spectral(
            built.problem, observed.observations, request, solver.goal, backend, progress
        )
        summary = summarise(found.solved, solver, backend, time.perf_counter() - began, built.exact)
        warn_of_doubts(found, observed.observations, observed.rows)
    summary = _findings(found, observed, request) | summary | found.details | {"warnings": warnings}
    return Fit(problem, found, observed.observations, summary, given=observations is not None)


def _findings(found: Identified, observed: Observed, request: Request) -> dict[str, Any]:
    verdict, noise = found.interval.verdict, found.goodness.noise
    findings: dict[str, Any] = {
        "verdict": str(verdict),
        "epsilon": found.solved.temperature.epsilon if verdict is Verdict.IDENTIFIED else None,
        "interval": list(astuple(found.interval)),
        "reduced_chi_squared": noise.scatter**2 if noise.stated else None,
        "estimated_noise": None if noise.stated else noise.scatter,
        "observations": {
            "used": len(observed.observations),
            "missing": observed.missing,
            "outside": observed.outside,
            "outliers": int((found.goodness.trust < 0.5).sum()),
        },
    }
    if found.factor:
        findings["factor"] = {
            "on": request.factor,
            "value": found.factor.value,
            "interval": list(astuple(found.factor.interval)),
            "correlation": found.factor.correlation,
        }
    return findings
