"""Jumps and narrow peaks in φ of a steady source or inflow, which are reached from wider ones."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf

import apfos
from problems import SQUARE, points_in, relative, solve_to

PEAK = "exp(-((phi - 0.4)/0.002)^2)/(0.002*sqrt(pi))"


def slab(source, high=None, **tables):
    return apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        equation={"epsilon": 1e-8, "source": source},
        boundary={"default": {"inflow": 0}, "x_min": {"value": 0}, "x_max": high or {"value": 1}},
        **tables,
    )


def error_against(integral, solution):
    """With F the integral of the source over φ, φ′²/2 + F is the same everywhere."""
    phi = np.linspace(0, 1, 200_001)
    made = integral((phi[1:] + phi[:-1]) / 2)

    def places(energy):
        return np.append(0, np.cumsum(np.diff(phi) / np.sqrt(2 * (energy - made))))

    energy = brentq(lambda each: places(each)[-1] - 1, made.max() + 1e-6, 100)
    points = points_in(solution, [0, 0], [1, 1], 4000)
    error = relative(solution(points), np.interp(points[:, 0], places(energy), phi))
    assert error < 3 * solution.error_estimate
    return error


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (f"0.3*{PEAK}", lambda phi: 0.15 * erf((phi - 0.4) / 0.002)),
        (f"-0.3*{PEAK}", lambda phi: -0.15 * erf((phi - 0.4) / 0.002)),
        ("2*heaviside(phi - 0.5)", lambda phi: 2 * (phi - 0.5).clip(0)),
    ],
)
def test_a_band_of_the_source_converges(source, integral):
    assert error_against(integral, solve_to(slab(source), 1e-3)) < 1e-3


def test_a_table_of_losses_may_hold_the_peak(tmp_path):
    nodes = np.array([-1, 0.398, 0.4, 0.402, 2])
    rows = np.c_[nodes, [0, 0, 100, 0, 0]]
    np.savetxt(path := tmp_path / "loss.csv", rows, delimiter=",", header="phi,loss", comments="")
    problem = slab("-1.5*loss", parameters={"loss": {"table": path, "interpolation": "linear"}})

    def integral(phi):
        shares = ((phi - 0.4) / 0.002).clip(-1, 1)
        return -0.3 * (shares - shares * np.abs(shares) / 2)

    assert error_against(integral, solve_to(problem, 1e-3)) < 1e-3


def test_a_wall_comes_to_rest_within_a_narrow_dip_of_its_inflow():
    inflow = lambda phi: 0.6 - 0.3 * np.exp(-(((phi - 0.6) / 0.002) ** 2))  # noqa: E731
    problem = slab(0, {"inflow": "0.6 - 0.3*exp(-((phi - 0.6)/0.002)^2)"})
    level = brentq(lambda phi: inflow(phi) - phi, 0.5, 0.6)
    assert solve_to(problem, 1e-4)([1, 0.5]) == pytest.approx(level, rel=3e-4)


def test_the_width_that_was_reached_counts_if_memory_runs_out():
    solver = {"basis": "aligned", "tolerance": 1e-5, "max_memory_gb": 0.02}
    solution = apfos.solve(slab(f"0.3*{PEAK}", solver=solver))
    error_against(lambda phi: 0.15 * erf((phi - 0.4) / 0.002), solution)


@pytest.mark.parametrize("basis", ["global", "aligned", "patches"])
def test_a_peak_between_the_points_is_not_called_converged(basis):
    """Under the root it cannot be widened, so only the audit can show that it was missed."""
    source = "sqrt(1e-20*x + (0.3/(3e-4*sqrt(pi))*exp(-((phi - 0.4137)/3e-4)^2))^2)"
    solver = {"basis": basis, "tolerance": 1e-2, "max_memory_gb": 0.05}
    solution = apfos.solve(slab(source, solver=solver))
    assert solution.status != "converged"
    error_against(lambda phi: 0.15 * erf((phi - 0.4137) / 3e-4), solution)


def test_a_fit_across_a_jump_in_phi_is_refused():
    problem = slab("a*heaviside(phi - 0.5)", solver={"tolerance": 1e-2})
    problem = problem.updated({"fit.unknowns": {"a": {"guess": 1}}})
    readings = {"x": [0.3, 0.6, 0.8], "z": [0.5] * 3, "phi": [0.35, 0.7, 0.88]}
    with pytest.raises(apfos.InputError, match=r"equation\.source: it jumps at phi = 0\.5"):
        apfos.identify(problem, readings)
