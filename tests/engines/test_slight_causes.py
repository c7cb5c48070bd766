"""Causes that are far smaller than the tolerance, and whose effects are not."""

import numpy as np
import pytest

import apfos
from apfos_core.functions.callables import NumpyFunction
from problems import error_in_time, in_time, relative, solve_to

RING = {"box": {"x": [0, 1], "y": [0, 1]}, "periodic": ["y"]}
X = (np.arange(400) + 0.5) / 400
ACROSS = np.c_[X, 7 * X % 1]


def solved(field, equation, walls=(0, 0), **solver):
    boundary = {"x_min": {"value": walls[0]}, "x_max": {"value": walls[1]}}
    return apfos.solve(
        apfos.Problem(domain=RING, field=field, equation=equation, boundary=boundary, solver=solver)
    )


@pytest.mark.parametrize(("basis", "tilt"), [("auto", 1e-5), ("global", 1e-7), ("aligned", 1e-13)])
def test_a_tilt_of_the_root_of_epsilon_doubles_the_conductivity(basis, tilt):
    equation = {"epsilon": tilt**2, "source": 1}
    memory = 4 if basis == "auto" else 0.01
    solution = solved({"B": [tilt, 1]}, equation, basis=basis, tolerance=1e-2, max_memory_gb=memory)
    assert relative(solution(ACROSS), X * (1 - X) * (1 + tilt**2) / 4) < (
        3 * solution.error_estimate + 1e-12
    )
    assert solution.status == "converged" or basis != "auto"


def test_a_thin_island_shifts_phi_by_its_width():
    """Its half width is 4.5e-4, and without it φ = x."""
    field = {"psi": "(x - 0.5)^2 + 4e-7*x*(1 - x)*cos(2*pi*y)"}
    fine = solved(field, {"epsilon": 0}, (0, 1), tolerance=1e-4)
    assert (fine.status, fine.summary["basis"]) == ("converged", "patches")
    assert 2e-4 < relative(fine(ACROSS), X) < 4.5e-4
    rough = solved(field, {"epsilon": 0}, (0, 1), tolerance=1e-2)
    assert relative(rough(ACROSS), fine(ACROSS)) < 3 * rough.error_estimate


def test_an_instability_grows_from_a_faint_seed():
    problem = in_time({"source": "26*(phi - 1)"}, "1 + 1e-7*sin(pi*x)", 1, {"value": 1})

    def exact(x, z, t):
        return 1 + 1e-7 * np.exp((26 - np.pi**2) * t) * np.sin(np.pi * x)

    assert error_in_time(solve_to(problem, 1e-2), exact) < 1e-2


def test_a_capacity_that_dips_in_time():
    problem = in_time({"source": 1, "capacity": "1.1 + cos(20*t)"}, 0, 1, {"inflow": 0})
    times = np.linspace(0, 1, 20_001)
    rises = np.cumsum(1 / (1.1 + np.cos(20 * times))) / 20_000
    solution = solve_to(problem, 1e-2)
    assert error_in_time(solution, lambda x, z, t: np.interp(t, times, rises)) < 1e-2


@pytest.mark.parametrize(
    ("code", "slope", "value"),
    [
        (lambda x, *, a: 1 + a + 0 * x, lambda x, a: 1 + 0 * x, 1e-14),
        (lambda x, *, a: np.sin(a + 3 * x), lambda x, a: np.cos(a + 3 * x), 1e4),
        (lambda x, *, a: np.sin(1e7 * a + x), lambda x, a: 1e7 * np.cos(x), 0.0),
        (
            lambda x, *, a: np.tanh(100 * (6 + x - a)),
            lambda x, a: -100 / np.cosh(100 * (6 + x - a)) ** 2,
            6.5,
        ),
    ],
)
def test_a_functions_slope_in_a_parameter_does_not_depend_on_its_size(code, slope, value):
    function = NumpyFunction(code, "source", ("x",), np.ones(1), ("a",))
    found = function(np.c_[X, value + 0 * X], (1,))
    assert relative(found, slope(X, value)) < 1e-6


def test_a_jump_that_a_parameter_moves_in_a_function_is_refused():
    function = NumpyFunction(lambda x, *, a: np.sign(x - a), "source", ("x",), np.ones(1), ("a",))
    with pytest.raises(apfos.InputError, match="do not settle"):
        function(np.c_[X, 0.4 + 0 * X], (1,))
