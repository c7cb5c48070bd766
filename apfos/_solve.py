"""The forward job."""

import os
import time
from dataclasses import replace
from pathlib import Path

from apfos._network import chosen_scheme, training_backend, warn_if_rough
from apfos._results.solution import Solution
from apfos._spec.build import build, required_epsilon
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._spec.solver import SolverTable
from apfos._summary import summarise
from apfos_core import problem as core
from apfos_core.adaptive import adapt
from apfos_core.autodiff import AutodiffBackend
from apfos_core.backend import Backend
from apfos_core.boundary import Free
from apfos_core.errors import InputError
from apfos_core.heat_audit import heat_balance
from apfos_core.log import collected_warnings
from apfos_core.mlp.checkpoint import Checkpoint
from apfos_core.mlp.solver import solve_network
from apfos_core.outcome import Progress, silent
from apfos_core.registry import open_backend
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.non_ap import NonAP
from apfos_core.residuals.scheme import Scheme
from apfos_core.scales import measure_scales
from apfos_core.solved import Solved
from apfos_core.spectral.solver import formulate
from apfos_core.wall_warnings import warn_of_wall_values
from apfos_core.well_posed import require_well_posed

# The non-AP flux is divided by ε, and its square must not overflow.
_LEAST_NON_AP_EPSILON = 1e-100


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    progress: Progress = silent,
    scheme: Scheme | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Solution:
    """Solve a problem, or the one in a file. `progress` is called with a line at each step.

    A solve that falls short of its tolerance still returns: look at `status`. `scheme` is one of
    your own, from `apfos.schemes`. The network saves its training to the file `checkpoint`, and
    with `resume` carries on from it.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    epsilon, solver = required_epsilon(problem), problem.solver
    saving = _checkpoint(solver, checkpoint, resume)
    _require_usable(scheme, solver, epsilon)
    with collected_warnings() as warnings:
        built = build(problem)
        for face, condition in built.problem.boundary.items():
            if isinstance(condition, Free):
                raise InputError(
                    f'boundary: {face} is "free", which only identify allows; give it a condition'
                )
        require_well_posed(built.problem)
        warn_of_wall_values(built.problem, epsilon)
        trainer = training_backend(solver) if solver.model == "mlp" else None
        backend = trainer or open_backend(solver.backend, solver.device)
        began = time.perf_counter()
        with backend.on_device():
            if trainer:
                solved = _network(built.problem, epsilon, solver, scheme, trainer, progress, saving)
            else:
                solved = _spectral(built.problem, epsilon, solver, scheme, backend, progress)
        summary = summarise(solved, solver, backend, time.perf_counter() - began, built.exact)
    if scheme:
        summary["scheme"] = type(scheme).__name__
    return Solution(problem, solved.temperature, summary | {"warnings": warnings}, solved.history)


def _network(
    problem: core.Problem,
    epsilon: float,
    solver: SolverTable,
    scheme: Scheme | None,
    backend: AutodiffBackend,
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> Solved:
    scheme = scheme or chosen_scheme(solver, problem)
    warn_if_rough(scheme, problem)
    recipe = solver.network_recipe(problem.geometry.dimension)
    formulation = Formulation(problem, recipe.scales(measure_scales(problem)), scheme)
    # The default backend judges every other, so that they all stop at the same iteration.
    host = open_backend(SolverTable().backend)
    solved = solve_network(
        formulation, epsilon, recipe, solver.goal, backend, host, progress, checkpoint
    )
    return replace(solved, details=solved.details | {"precision": solver.precision})


def _spectral(
    problem: core.Problem,
    epsilon: float,
    solver: SolverTable,
    scheme: Scheme | None,
    backend: Backend,
    progress: Progress,
) -> Solved:
    formulation = formulate(problem)
    if scheme:
        warn_if_rough(scheme, problem)
        formulation = replace(formulation, scheme=scheme)
    solved = adapt(formulation, epsilon, solver.goal, backend, progress, solver.basis).conclude()
    return replace(solved, heat_balance=heat_balance(solved.temperature)) if scheme else solved


def _checkpoint(
    solver: SolverTable, path: str | os.PathLike[str] | None, resume: bool
) -> Checkpoint | None:
    if solver.model != "mlp" and (resume or path):
        raise InputError(
            f"the {solver.model} model keeps no checkpoint to resume; "
            'run without one, or set solver.model = "mlp"'
        )
    if path is None:
        if resume:
            raise InputError("resuming needs the earlier run: give its --out DIR, or checkpoint=")
        return None
    checkpoint = Checkpoint(Path(path), solver.checkpoint_seconds, resume)
    checkpoint.require_usable()
    return checkpoint


def _require_usable(scheme: object, solver: SolverTable, epsilon: float) -> None:
    if scheme is not None:
        if not isinstance(scheme, Scheme):
            raise InputError(
                f"scheme: it should be an instance of apfos.schemes.Scheme, not {scheme!r:.60}"
            )
        if solver.form or solver.scheme != "apfos":
            raise InputError("scheme: it replaces solver.scheme and solver.form; remove those")
    if isinstance(scheme, NonAP) or solver.scheme == "non-ap":
        if solver.model != "mlp":
            raise InputError(
                'solver.scheme: the spectral model solves only with apfos; set solver.model = "mlp"'
            )
        if epsilon < _LEAST_NON_AP_EPSILON:
            raise InputError(
                f"equation.epsilon: the non-AP scheme divides by it, so it must be at least "
                f'{_LEAST_NON_AP_EPSILON:g}; raise it, or use solver.scheme = "apfos"'
            )
