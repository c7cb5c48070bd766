"""Conductivities with jumps and narrow peaks in φ, against closed forms of Kirchhoff's integral."""

import numpy as np
import pytest
from scipy.special import erf

import apfos
from problems import COLD, SQUARE, points_in, relative, solve_to

BOX = "1 + 49*heaviside(0.005 - abs(phi - 0.375))"
DIP = "1 - 0.98*exp(-((phi - 0.4)/0.004)^2)"
INTEGRALS = {
    BOX: lambda phi: phi + 49 * (phi - 0.37).clip(0, 0.01),
    DIP: lambda phi: phi - 0.98 * 0.002 * np.sqrt(np.pi) * (1 + erf((phi - 0.4) / 0.004)),
}


def inverse(profile, theta):
    low, high = np.full(np.shape(theta), -1.0), np.full(np.shape(theta), 100.0)
    for _ in range(60):
        middle = (low + high) / 2
        is_below = INTEGRALS[profile](middle) < theta
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return low


def slab(conductivity, high=None, field=(0, 1), **equation):
    return apfos.Problem(
        domain=SQUARE,
        field={"B": list(field)},
        equation={"conductivity": conductivity} | (equation or {"epsilon": 1e-8}),
        boundary={"default": {"inflow": 0}, "x_min": {"value": 0}, "x_max": high or {"value": 1}},
    )


def check(solution, profile, theta):
    points = points_in(solution, [0, 0], [1, 1], 4000)
    error = relative(solution(points), inverse(profile, theta(*points.T)))
    assert error < 3 * solution.error_estimate <= 3 * solution.summary["tolerance"]


@pytest.mark.parametrize("profile", [BOX, DIP])
@pytest.mark.parametrize(("basis", "epsilon"), [("global", 1e-8), ("patches", 0.1)])
def test_a_band_on_curved_contours_converges(profile, basis, epsilon):
    wave = "sin(pi*x)*sin(pi*z)"
    problem = apfos.Problem(
        domain=SQUARE,
        field={"psi": wave},
        equation={"epsilon": epsilon, "conductivity": profile, "source": f"2*pi^2*{wave}"},
        boundary=COLD,
    )
    solution = solve_to(problem, 1e-4, **{"solver.basis": basis})
    check(solution, profile, lambda x, z: np.sin(np.pi * x) * np.sin(np.pi * z))


@pytest.mark.parametrize(
    "conductivity",
    [f"(1 + x)*({BOX})", lambda x, z, *, phi: (1 + x) * (1 + 49 * (abs(phi - 0.375) < 0.005))],
)
def test_the_profile_may_have_a_factor_in_position(conductivity):
    check(solve_to(slab(conductivity), 1e-6), BOX, lambda x, z: 1.49 * np.log2(1 + x))


def test_a_wall_may_exchange_heat():
    solution = solve_to(slab(BOX, {"transfer": 2, "ambient": 1 + 1.49 / 2}), 1e-6)
    check(solution, BOX, lambda x, z: 1.49 * x)


def test_the_band_may_be_in_the_parallel_conductivity():
    solution = apfos.solve(slab(1e-6, field=(1, 0), parallel_conductivity=BOX))
    assert solution.status == "converged"
    points = points_in(solution, [0, 0], [1, 1], 4000)
    assert relative(solution(points), inverse(BOX, 1.49 * points[:, 0])) < 1e-6


def test_a_band_is_met_though_phi_was_not_expected_to_reach_it():
    """A wall that conducts poorly makes φ a hundred times what the heating alone suggests."""
    problem = slab(f"(0.001 + heaviside(x - 0.05))*({BOX})", {"inflow": 0.02})
    theta = lambda x, z: 0.02 * (x.clip(0, 0.05) / 0.001 + (x - 0.05).clip(0) / 1.001)  # noqa: E731
    check(solve_to(problem, 1e-4), BOX, theta)


def test_a_band_lies_across_an_island():
    """The linear problem between the walls' values of Θ gives Θ itself."""
    linear = apfos.Problem(
        domain={"box": {"x": [-1, 1], "y": [0, "2*pi"], "z": [0, "2*pi"]}, "periodic": ["y", "z"]},
        field={"B": ["0.01*sin(y - z)", "1 + x", 1]},
        equation={"epsilon": 1e-4},
        boundary={"x_min": {"value": 0}, "x_max": {"value": 1.49}},
    )
    banded = linear.updated({"equation.conductivity": BOX, "boundary.x_max.value": 1})
    solution = solve_to(banded, 1e-3)
    points = points_in(solution, [-1, 0, 0], [1, 6, 6])
    error = relative(solution(points), inverse(BOX, solve_to(linear, 1e-5)(points)))
    assert error < max(3 * solution.error_estimate, 2e-5)


def test_a_saved_result_gives_phi_and_the_flux(tmp_path):
    solution = solve_to(slab(BOX), 1e-6)
    assert solution.summary["heat_balance"]["faces"]["x_min"] == pytest.approx(1.49)
    solution.save(tmp_path)
    points = np.array([[0.1, 0.5], [0.4, 0.5], [0.9, 0.5]])
    for each in (solution, apfos.load_result(tmp_path)):
        assert each(points) == pytest.approx(inverse(BOX, 1.49 * points[:, 0]))
        assert each.heat_flux(points)[:, 0] == pytest.approx(-1.49)
        assert each.wall_load().groupby("face")["load"].mean()["x_min"] == pytest.approx(1.49)
