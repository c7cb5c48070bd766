"""Latent heats, and other narrow features in φ that a step could pass over."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import apfos
from problems import error_in_time, in_time, solve_to

INSULATED = {"inflow": 0}


def uniform(capacity, source):
    """φ(t) from φ = 1, by integrating dt = capacity dφ/source."""
    phi = np.linspace(1, 14, 1_300_001)
    middles = (phi[1:] + phi[:-1]) / 2
    times = np.append(0, np.cumsum(capacity(middles) / source(middles) * np.diff(phi)))
    return lambda x, z, t: np.interp(t, times, phi)


def peak(phi, width):
    return np.exp(-(((phi - 4.3) / width) ** 2))


@pytest.mark.parametrize(
    ("formula", "capacity"),
    [
        ("1 + 500*exp(-((phi - 4.3)/0.003)^2)", lambda phi: 1 + 500 * peak(phi, 0.003)),
        ("1 + 3000*heaviside(5e-4 - abs(phi - 4.3))", lambda p: 1 + 3000 * (abs(p - 4.3) < 5e-4)),
    ],
)
def test_a_latent_heat_holds_phi_until_it_is_taken_up(formula, capacity):
    problem = in_time({"capacity": formula, "source": 10}, 1, 1, INSULATED)
    solution = solve_to(problem, 1e-3)
    assert error_in_time(solution, uniform(capacity, lambda phi: 10)) < 1e-3
    assert solution.summary["heat_balance"]["stored"] == pytest.approx(10, rel=1e-3)


def test_a_melting_point_may_vary_with_position():
    """So little is conducted that each point takes up its own heat."""
    capacity = "1 + 3/(0.2*sqrt(pi))*exp(-((phi - 4 - x)/0.2)^2)"
    equation = {"capacity": capacity, "source": 10, "conductivity": 1e-4, "epsilon": 1}
    solution = solve_to(in_time(equation, 1, 1, INSULATED), 1e-2)
    assert solution([[0.2, 0.5], [0.8, 0.5]], t=1) == pytest.approx(8, rel=1e-2)
    assert solution([[0.2, 0.5], [0.8, 0.5]], t=0.5) == pytest.approx([4.24, 4.77], abs=0.05)


def test_phi_nearly_comes_to_rest_in_a_narrow_dip_of_the_source():
    problem = in_time({"source": "10 - 9.98*exp(-((phi - 4.3)/0.02)^2)"}, 1, 1, INSULATED)
    exact = uniform(lambda phi: 1, lambda phi: 10 - 9.98 * peak(phi, 0.02))
    assert error_in_time(solve_to(problem, 3e-2), exact) < 3e-2


def test_a_melting_front_follows_neumanns_solution():
    """It melts at φ = 0.4 with a latent heat of 1, and the front lies at x = 2λ√(1 + t)/5."""
    rate = brentq(
        lambda r: np.exp(-(r**2)) * (0.6 / erf(r) - 0.4 / erfc(r)) - r * np.sqrt(np.pi), 0.01, 2
    )
    liquid, solid = 0.6 / erf(rate), 0.4 / erfc(rate)

    def exact(x, z, t):
        similar = 2.5 * x / np.sqrt(1 + t)
        return np.maximum(1 - liquid * erf(similar), solid * erfc(similar))

    capacity = "1 + exp(-((phi - 0.4)/1e-4)^2)/(1e-4*sqrt(pi))"
    initial = f"max(1 - {liquid}*erf(2.5*x), {solid}*erfc(2.5*x))"
    walls = {"boundary.x_min.value": 1, "boundary.x_max.value": f"{solid}*erfc(2.5/sqrt(1 + t))"}
    problem = in_time({"capacity": capacity, "conductivity": 0.04}, initial, 2)
    assert error_in_time(solve_to(problem, 2e-2, **walls), exact) < 2e-2


def test_a_band_of_the_conductivity_is_saved_and_resumed(tmp_path):
    """With the same band in the capacity, Θ = φ + 49 clip(φ − 0.37) obeys the linear equation."""
    band = "1 + 49*heaviside(0.005 - abs(phi - 0.375))"

    def exact(x, z, t):
        theta = 1.49 * t**2
        return theta - 0.98 * (theta - 0.37).clip(0, 0.5)

    problem = in_time({"capacity": band, "conductivity": band, "source": "2.98*t"}, 0, 1, INSULATED)
    problem, lines = problem.updated({"solver.tolerance": 1e-2}), []

    def interrupt(line):
        lines.append(line)
        if "step 2, estimated" in line:
            raise KeyboardInterrupt

    saved = tmp_path / "steps.sqlite"
    assert apfos.solve(problem, checkpoint=saved, progress=interrupt).status == "interrupted"
    solution = apfos.solve(problem, checkpoint=saved, resume=True, progress=lines.append)
    assert solution.status == "converged"
    assert sum("step 1, estimated" in line for line in lines) == 1
    assert error_in_time(solution, exact) < 1e-2
    solution.save(tmp_path / "result")
    opened = apfos.load_result(tmp_path / "result")
    assert opened([0.3, 0.5], t=0.05) == pytest.approx(solution([0.3, 0.5], t=0.05), rel=1e-10)
