"""The forward job."""

import math
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

from apfos._job import chosen_backend, make_job, summarise
from apfos._results.solution import Solution
from apfos._spec.build import build, require_epsilon, with_guesses
from apfos._spec.files import fingerprint
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._spec.section import as_tables
from apfos._spec.solver import Solver
from apfos_core.diagnostics.separatrix import find_separatrix
from apfos_core.diagnostics.walls import warn_of_wall_values
from apfos_core.diagnostics.well_posed import (
    require_conditions,
    require_phi_covered,
    require_well_posed,
)
from apfos_core.engines.base import Solved
from apfos_core.engines.mlp.checkpoint import Checkpoint
from apfos_core.evolution.solving import solve_problem
from apfos_core.evolution.store import StepJournal
from apfos_core.functions.base import Function
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.scheme import Scheme
from apfos_core.residuals.split_forms import NonAP
from apfos_core.support.clock import time_limit
from apfos_core.support.deferred import deferred
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, collected_warnings, warn
from apfos_core.support.outcome import Progress, silent
from apfos_core.support.threads import one_blas_thread

if TYPE_CHECKING:
    from apfos import _outputs
else:
    _outputs = deferred("apfos._outputs")

# The non-AP flux is divided by ε, and its square must not overflow.
_LEAST_NON_AP_EPSILON = 1e-100


@numerical_failures()
def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    progress: Progress = silent,
    scheme: Scheme | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Solution:
    """Solve a problem, refining until the estimated error of φ is within the tolerance.

    Each of the `outputs` that has a tolerance of its own must meet that too.

    Args:
        problem: A `Problem`, or the path of a problem file.
        progress: Called with a line of text at each step, as `print` can be.
        scheme: A scheme of your own, built from `apfos.schemes`.
        checkpoint: A file to which the network's training, or a transient's steps, are saved.
        resume: Whether to carry on from that file.

    Returns:
        A `Solution`, even if it fell short of the tolerance. Look at its `status`.

    Raises:
        InputError: If the input is at fault. The message names the cause and the mend.
        NumericalError: If the arithmetic fails before there is any result to return.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    require_epsilon(problem)
    solver = problem.solver
    saving = _checkpoint(problem, checkpoint, resume)
    training, journal = (None, saving) if isinstance(saving, StepJournal) else (saving, None)
    with collected_warnings() as warnings, one_blas_thread():
        if guessed := set(problem.fit.unknowns) - {*problem.parameters, "epsilon"}:
            warn(f"no parameter gives {', '.join(sorted(guessed))}, so the fit's guess is used")
        problem = with_guesses(problem)
        built = build(problem)
        _require_usable(scheme, solver, built.equation.epsilon)
        require_conditions(built.equation)
        formulation = formulate(built.equation, built.guess)
        require_well_posed(formulation)
        warn_of_wall_values(formulation)
        backend, began = chosen_backend(solver), time.perf_counter()
        job = make_job(formulation, solver, backend, progress, scheme, training)
        with backend.on_device():
            if built.outputs:
                solved, outputs = _outputs.solve_with_outputs(job, solver, built.outputs, journal)
            else:
                with time_limit(solver.max_seconds):
                    solved = solve_problem(job, solver.model, solver.basis, journal).conclude()
        if built.equation.is_nonlinear and solved.error_estimate < 1:
            require_phi_covered(solved.temperature, solved.error_estimate)
        summary = summarise(solved, solver, backend, time.perf_counter() - began, built.exact)
    if built.outputs:
        summary["outputs"] = outputs
    if scheme:
        summary["scheme"] = type(scheme).__name__
    solution = Solution(problem, solved.temperature, summary, solved.history)
    if _has_strike_points(solved):
        summary["strike_points"] = [
            {
                key: None if isinstance(each, float) and math.isnan(each) else each
                for key, each in row.items()
            }
            for row in solution._strike_rows
        ]
    summary["warnings"] = warnings
    return solution


def _has_strike_points(solved: Solved) -> bool:
    """Whether this is a torus whose separatrix reaches the wall."""
    equation = solved.temperature.formulation.equation
    is_torus = (
        equation.geometry.radius_axis is not None
        and solved.error_estimate < 1
        and not equation.span
    )
    return is_torus and find_separatrix(equation.field, equation.geometry) is not None


def keeps_checkpoint(problem: Problem) -> bool:
    return problem.solver.uses_network or bool(problem.time and problem.time.end)


def _checkpoint(
    problem: Problem, path: str | os.PathLike[str] | None, resume: bool
) -> Checkpoint | StepJournal | None:
    solver = problem.solver
    if (resume or path) and not keeps_checkpoint(problem):
        raise InputError(
            f"the {solver.model} model keeps no checkpoint to resume, except in a transient; "
            'run without one, or set solver.model = "mlp"'
        )
    if path is None:
        if resume:
            raise InputError("resuming needs the earlier run: give its --out DIR, or checkpoint=")
        return None
    # A run may be carried on with more time or memory, with other outputs, or on another backend.
    same = problem.updated({"solver": {"tolerance": solver.tolerance}, "outputs": None})
    checkpoint = (
        Checkpoint(Path(path), solver.checkpoint_seconds, resume)
        if solver.uses_network
        else StepJournal(Path(path), fingerprint(as_tables(same)), resume)
    )
    checkpoint.require_usable()
    return checkpoint


def _require_usable(scheme: object, solver: Solver, epsilon: Function | float) -> None:
    if scheme is not None:
        if not isinstance(scheme, Scheme):
            raise InputError(
                f"scheme: it should be an instance of apfos.schemes.Scheme, not {scheme!r:.60}"
            )
        if solver.form or solver.scheme != "apfos":
            raise InputError("scheme: it replaces solver.scheme and solver.form; remove those")
    if isinstance(scheme, NonAP) or solver.scheme == "non-ap":
        if not solver.uses_network:
            raise InputError(
                'solver.scheme: the spectral model solves only with apfos; set solver.model = "mlp"'
            )
        if isinstance(epsilon, float) and epsilon < _LEAST_NON_AP_EPSILON:
            raise InputError(
                f"equation.epsilon: the non-AP scheme divides by it, so it must be at least "
                f'{_LEAST_NON_AP_EPSILON:g}; raise it, or use solver.scheme = "apfos"'
            )
