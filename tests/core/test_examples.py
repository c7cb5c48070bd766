"""The built-in examples give the numbers that their problems are known for."""

import numpy as np
import pytest

import apfos
from problems import COLD, points_in, relative, solve_to, true_error


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("straight", 1e-6), ("curved", 1e-6), ("closed", 1e-3), ("cube", 1e-2), ("circular", 1e-4)],
)
def test_a_known_solution_is_met(name, tolerance):
    assert true_error(solve_to(apfos.example(name), tolerance)) < tolerance


def test_sovinecs_test_shows_no_pollution():
    assert abs(1 / solve_to(apfos.example("pollution"), 1e-9)([0, 0]) - 1) < 1e-9


def test_an_island_flattens_at_a_width_that_goes_as_the_fourth_root_of_epsilon():
    def gradient_left(epsilon, critical_widths):
        width = critical_widths * np.sqrt(8) * epsilon**0.25
        settings = {"equation.epsilon": epsilon, "field.psi": f"x^2/2 + {width}^2/16*cos(y)"}
        solution = solve_to(apfos.example("flattening"), 1e-3, **settings)
        return np.diff(solution([[-width / 20, np.pi], [width / 20, np.pi]]))[0] / (width / 10)

    narrow, critical, wide = (gradient_left(1e-4, widths) for widths in (0.3, 1.5, 3))
    assert narrow > 0.95 > critical > 0.2 > wide
    assert gradient_left(1e-6, 1.5) == pytest.approx(critical, abs=0.02)


def test_the_divertor_takes_the_heat_on_its_two_targets():
    balance = solve_to(apfos.example("divertor"), 1e-2).summary["heat_balance"]
    assert balance["sources"] == pytest.approx(100 * np.pi * 0.15**2 * 2 * np.pi * 1.5, rel=1e-4)
    targets = balance["faces"]["inner"] + balance["faces"]["outer"]
    assert targets == pytest.approx(balance["sources"], rel=5e-3)


@pytest.mark.parametrize("basis", ["global", "patches"])
def test_an_annulus_has_the_logarithm(basis):
    problem = apfos.Problem(
        domain={"annulus": {"centre": {"x": 3, "y": 0}, "inner_radius": 1, "outer_radius": 2}},
        field={"psi": "(x - 3)^2 + y^2"},
        equation={"epsilon": 1e-12},
        boundary=COLD | {"inner": {"inflow": 1}},
    )
    solution = solve_to(problem, 1e-5, **{"solver.basis": basis})
    points = points_in(solution, [1, -2], [5, 2])
    assert relative(solution(points), np.log(2 / np.hypot(*(points - [3, 0]).T))) < 1e-5
    assert solution.summary["heat_balance"]["faces"]["outer"] == pytest.approx(2 * np.pi, rel=1e-4)
    assert not solution.contains([3, 0.5])
