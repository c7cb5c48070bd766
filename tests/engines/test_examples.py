"""Every engine on every built-in problem. It refuses, or converges within its estimate.

The ring takes half a minute, so it has a shorter test among the transients.
"""

import re
from functools import cache

import numpy as np
import pytest

import apfos
from apfos._spec.build import build
from apfos_core.engines import engines
from apfos_core.physics.equation import Free
from apfos_core.residuals.catalogue import formulate
from networks import SMALL
from problems import points_in, relative

# A rough goal and few iterations keep this quick. An engine that stops short must say how far off.
SOLVERS = {
    "aligned": {"basis": "aligned", "tolerance": 1e-2, "max_memory_gb": 0.3},
    "global": {"basis": "global", "tolerance": 1e-2, "max_memory_gb": 0.1},
    "patches": {"basis": "patches", "tolerance": 1e-2},
    "modes": {"basis": "modes", "tolerance": 1e-2},
    "mlp": SMALL | {"tolerance": 1e-2, "max_iterations": 12, "max_seconds": 24},
}
#: One polynomial over the whole domain needs more than its 0.1 GB for these.
BEYOND = {("chaos", "global"), ("cube", "global"), ("flattening", "global")}


@cache
def reference(name):
    """The exact solution, or else a finer one."""
    problem = apfos.example(name)
    exact = None if problem.time else build(problem).exact
    return exact or apfos.solve(problem.updated({"solver": {"tolerance": 1e-3}}))


@pytest.mark.parametrize("engine", engines(), ids=lambda each: each.basis or each.model)
@pytest.mark.parametrize("name", sorted(set(apfos.examples()) - {"ring"}))
def test_an_engine_on_an_example(name, engine):
    if engine.spans_time and (time := apfos.example(name).time) and time.frequency:
        with pytest.raises(apfos.InputError, match="no periodic state"):
            apfos.example(name).updated({"solver.model": engine.model})
        return
    problem = apfos.example(name).updated({"solver": SOLVERS[engine.basis or engine.model]})
    equation = build(problem).equation
    if any(isinstance(each, Free) for each in equation.boundary.values()):
        problem = problem.updated({"boundary.default": {"value": "exact"}})
    if reason := engine.refusal(formulate(equation)):
        with pytest.raises(apfos.InputError, match=re.escape(reason)):
            apfos.solve(problem)
        return
    solution = apfos.solve(problem)
    points = points_in(solution, *equation.geometry.bounds, 2000)
    if equation.span:
        points = np.c_[points, np.linspace(0, equation.span, len(points))]
    error = relative(solution(points), reference(name)(points))
    assert error < 3 * solution.error_estimate + 1e-3
    if engine.spans_time:
        # Twelve iterations do not train a network, but its estimate must tell how far off it is.
        assert solution.error_estimate < 3 * error + 0.1
    else:
        assert (solution.status == "converged") == ((name, engine.basis) not in BEYOND)
