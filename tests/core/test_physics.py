import numpy as np
import pytest

import apfos
from problems import COLD, SQUARE, manufactured, points_in, relative, solve_to, true_error

DISC = {"disc": {"centre": {"x": 0, "z": 0}, "radius": 1}}


def as_callable(value):
    """Callables send a problem to the flux form, and formulas to the two-field form."""
    return lambda *coordinates: np.full_like(coordinates[0], value)


either_form = pytest.mark.parametrize("one", [1, as_callable(1)], ids=["two-field", "flux"])


@either_form
@pytest.mark.parametrize("epsilon", [0.1, 1e-6])
def test_inflow_is_a_flux_and_not_a_gradient_under_an_oblique_field(epsilon, one):
    problem = apfos.Problem(
        domain=SQUARE | {"periodic": ["z"]},
        field={"B": [3, 4, 12]},
        equation={"epsilon": epsilon, "conductivity": one},
        boundary={"x_min": {"value": 0}, "x_max": {"inflow": 2}},
    )
    solution = solve_to(problem, 1e-8)
    slope = 2 / (1 + (1 / epsilon - 1) * 9 / 169)
    assert solution([[0.5, 0.2], [1, 0.9]]) == pytest.approx([slope / 2, slope], rel=1e-7)
    sideways = (1 / epsilon - 1) * 12 / 169 * slope
    assert solution.heat_flux([0.3, 0.3]) == pytest.approx([-2, -sideways], rel=1e-6)


@either_form
@pytest.mark.parametrize("epsilon", [1e-2, 1e-7, 1e-14])
def test_walls_at_two_temperatures_drive_a_flux_of_one_over_epsilon(epsilon, one):
    problem = apfos.Problem(
        domain=SQUARE,
        field={"B": [1, 0]},
        equation={"epsilon": epsilon, "conductivity": one},
        boundary={"x_min": {"value": 1}, "x_max": {"value": 0}, "default": {"inflow": 0}},
    )
    solution = solve_to(problem, 1e-8)
    assert solution([0.25, 0.6]) == pytest.approx(0.75)
    assert solution.summary["heat_balance"]["faces"]["x_max"] == pytest.approx(1 / epsilon)


@pytest.mark.parametrize("rate", [1e-4, 3, 1e9])
def test_a_transfer_wall_sits_above_its_ambient_by_the_flux_over_the_rate(rate):
    problem = apfos.Problem(
        domain=DISC,
        field={"psi": "x^2 + z^2"},
        equation={"epsilon": 1e-12, "source": 8, "conductivity": 2},
        boundary={"wall": {"transfer": rate, "ambient": 5}},
    )
    wall = 5 + 4 / rate
    assert solve_to(problem, 1e-9)([[0, 1], [0, 0]]) == pytest.approx([wall, wall + 1], rel=1e-8)


@either_form
def test_a_null_of_b_gives_the_right_numbers(one):
    psi = "sin(pi*x)*sin(pi*z)"
    problem = apfos.Problem(
        domain=SQUARE,
        field={"psi": psi},
        equation={"epsilon": 0, "source": f"2*pi^2*{psi}", "conductivity": one},
        boundary=COLD,
    )
    solution, nulls = solve_to(problem, 1e-9), [[0.5, 0.5], [0, 0], [1, 1]]
    assert solution(nulls) == pytest.approx([1, 0, 0], abs=1e-8)
    assert solution.heat_flux(nulls) == pytest.approx(np.zeros((3, 2)), abs=1e-5)


def test_a_normalised_field_that_is_0_over_0_in_the_middle():
    domain, radius = {"box": {"x": [-1, 1], "z": [-1, 1]}}, "sqrt(x^2 + z^2)"
    problem = manufactured(domain, {"B": [f"-z/{radius}", f"x/{radius}"]}, "exp(-x^2 - z^2)", 0)
    assert true_error(solve_to(problem, 1e-6)) < 3e-6


@either_form
def test_no_heat_circulates_on_closed_lines(one):
    psi = "(1 - x^2 - z^2)*(1 + 0.3*x)"
    problem = manufactured(DISC, {"psi": psi, "guide": 3}, f"2*{psi}", 0, 0, one)
    solution = solve_to(problem, 1e-8)
    x, z = points_in(solution, [-1, -1], [1, 1]).T
    gradient = np.c_[0.3 * (1 - x**2 - z**2) - 2 * x * (1 + 0.3 * x), -2 * z * (1 + 0.3 * x)]
    assert relative(solution.heat_flux(np.c_[x, z]), -2 * gradient) < 1e-4


def test_the_parallel_flux_on_closed_lines_is_the_limits():
    """With f = x on circles, φ = ε·O(1) + the part that 1 drives, and q_θ = −x z / r."""
    problem = apfos.Problem(
        domain=DISC,
        field={"psi": "x^2 + z^2", "guide": 5},
        equation={"epsilon": 1e-14, "source": "4 + x"},
        boundary=COLD,
    )
    solution = solve_to(problem, 1e-8)
    x, z = points_in(solution, [-1, -1], [1, 1]).T
    expected = np.c_[2 * x - z * z, 2 * z + x * z]
    assert relative(solution.heat_flux(np.c_[x, z]), expected) < 1e-6


def test_a_jump_in_the_conductivity_is_not_smoothed_away():
    problem = apfos.Problem(
        domain=SQUARE | {"periodic": ["z"]},
        field={"B": [0, 1]},
        equation={"epsilon": 1e-9, "conductivity": "1 + 3*heaviside(x - 0.5)"},
        boundary={"x_min": {"value": 0}, "x_max": {"value": 1}},
        solver={"max_memory_gb": 0.1},
    )
    solution = apfos.solve(problem)
    x = np.linspace(0, 1, 101)
    error = relative(solution(np.c_[x, x]), np.interp(x, [0, 0.5, 1], [0, 0.8, 1]))
    assert error < min(0.02, 10 * solution.error_estimate)


def test_the_heat_balance_closes_round_the_torus():
    problem = apfos.Problem(
        domain={"disc": {"centre": {"R": 3, "Z": 1}, "radius": 0.5}, "axisymmetric": True},
        field={"psi": "(R - 3)^2 + (Z - 1)^2", "guide": 4},
        equation={"epsilon": 1e-9, "source": 7, "conductivity": "R"},
        boundary=COLD,
    )
    heat = solve_to(problem, 1e-8).summary["heat_balance"]
    power = 7 * 2 * np.pi * 3 * np.pi * 0.25
    assert [heat["sources"], heat["outflow"]] == pytest.approx([power, power], rel=1e-7)
    assert heat["imbalance"] < 1e-7


def test_the_heat_balance_is_given_face_by_face():
    problem = apfos.Problem(
        domain={"box": {"x": [0, 2], "y": [0, 3], "z": [0, 1]}, "periodic": ["y", "z"]},
        field={"B": [0, "cos(x)", "sin(x)"]},
        equation={"epsilon": 0, "source": "x"},
        boundary={"x_min": {"inflow": 5}, "x_max": {"value": 0}},
    )
    heat = solve_to(problem, 1e-8).summary["heat_balance"]
    assert heat["sources"] == pytest.approx(6)
    assert heat["faces"] == pytest.approx({"x_min": -15, "x_max": 21})
