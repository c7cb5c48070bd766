"""Wall values that make the solution singular are warned of, and the error stays honest."""

import numpy as np
import pytest

import apfos
from problems import COLD, SQUARE, points_in, relative

INSULATED = {"default": {"inflow": 0}}


def solve(epsilon, boundary, tolerance=1e-3):
    problem = apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        equation={"epsilon": epsilon},
        boundary=boundary,
        solver={"tolerance": tolerance, "max_memory_gb": 0.5},
    )
    solution = apfos.solve(problem)
    return (
        solution,
        points_in(solution, [0, 0], [1, 1], 2000),
        " ".join(solution.summary["warnings"]),
    )


def test_a_jump_at_a_corner():
    solution, points, warnings = solve(1, COLD | {"z_min": {"value": 1}})
    assert "jump by 1 between x_min and z_min, at x = 0, z = 0" in warnings
    k, (x, z) = np.pi * np.arange(1, 20_000, 2)[:, None], points.T
    decay = np.exp(-k * z) * np.expm1(-2 * k * (1 - z)) / np.expm1(-2 * k)
    exact = (4 / k * np.sin(k * x) * decay).sum(axis=0)
    assert relative(solution(points), exact) < 10 * solution.error_estimate < 0.1


def test_values_that_vary_along_a_wall_that_the_field_follows():
    walls = {"x_min": {"value": "1 + cos(pi*z)"}, "x_max": {"value": 0}}
    solution, points, warnings = solve(1e-8, INSULATED | walls, tolerance=1e-2)
    assert "vary along the field line through x = 0" in warnings
    x, z = np.vstack([points * [1e-3, 1], points * [1 - 1e-3, 1] + [1e-3, 0]]).T
    exact = 1 - x + np.exp(-1e4 * np.pi * x) * np.cos(np.pi * z)
    shares = np.sqrt(np.repeat([1e-3, 1 - 1e-3], len(points)))
    error = relative(shares * solution(np.c_[x, z]), shares * exact)
    assert error < 10 * solution.error_estimate < 0.5


def test_a_field_line_between_two_different_values():
    walls = {"z_min": {"value": 0}, "z_max": {"value": 1}}
    solution, points, warnings = solve(1e-10, INSULATED | walls)
    assert "parallel flux of order 1/epsilon" in warnings
    assert relative(solution(points), points[:, 1]) < 10 * solution.error_estimate
    assert solution.heat_flux([0.5, 0.5])[1] == pytest.approx(-1e10, rel=1e-2)


def test_values_that_follow_the_field_raise_no_warning():
    solution = apfos.solve(apfos.example("circular").updated({"solver.tolerance": 1e-2}))
    assert solution.summary["warnings"] == []
