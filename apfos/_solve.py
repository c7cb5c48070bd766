"""The forward job."""

import os
import time

from apfos._results.solution import Solution
from apfos._spec.build import build, required_epsilon
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._summary import summarise
from apfos._warnings import collected_warnings
from apfos_core.boundary import Free
from apfos_core.errors import InputError
from apfos_core.outcome import Progress, silent
from apfos_core.registry import open_backend
from apfos_core.spectral.solver import solve_spectral
from apfos_core.well_posed import require_well_posed


def solve(problem: Problem | str | os.PathLike[str], *, progress: Progress = silent) -> Solution:
    """Solve a problem, or the one in a file. `progress` is called with a line at each step.

    A solve that falls short of its tolerance still returns: look at `status`.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    epsilon, solver = required_epsilon(problem), problem.solver
    with collected_warnings() as warnings:
        built = build(problem)
        for face, condition in built.problem.boundary.items():
            if isinstance(condition, Free):
                raise InputError(
                    f'boundary: {face} is "free", which only identify allows; give it a condition'
                )
        require_well_posed(built.problem)
        backend = open_backend(solver.backend, solver.device)
        began = time.perf_counter()
        solved = solve_spectral(built.problem, epsilon, solver.goal, backend, progress)
        summary = summarise(solved, solver, backend, time.perf_counter() - began, built.exact)
    return Solution(problem, solved.temperature, summary | {"warnings": warnings})
