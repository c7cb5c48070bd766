import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import apfos
from problems import COLD, manufactured, points_in, relative, solve_to, true_error

SOLOVEV = {"major_radius": 1.7, "minor_radius": 0.6, "elongation": 1.7, "safety_factor": 1.1}
SOLOVEV_FLUX = "((R*Z/1.7)^2 + (R^2 - 1.7^2)^2/4)"
ISLAND = "(x - 0.5)^2 + 0.05*x*(1 - x)*cos(y)"
PROBLEMS = {
    "periodic": manufactured(
        {"box": {"x": [0, 1], "y": [1, "1 + 2*pi"]}, "periodic": ["y"]},
        {"psi": ISLAND, "guide": 1},
        f"sin(8*({ISLAND}))",
        "x*sin(y)",
    ),
    "disc": manufactured(
        {"disc": {"centre": {"x": 0.2, "y": 0}, "radius": 1}},
        {"psi": "x^2 + 2*y^2", "guide": 3},
        "cos(x^2 + 2*y^2)",
        "x*y + x",
        conductivity="2 + x",
    ),
    "on the axis of symmetry": manufactured(
        {"box": {"Z": [0, 2], "R": [0, 1]}, "axisymmetric": True},
        {"psi": "R^2*(2 + cos(Z))", "guide": "R^2"},
        "cos(R^2*(2 + cos(Z)))",
        "R^2*Z",
    ),
    "flux surface": manufactured(
        {"flux_surface": 0.8}, {"solovev": SOLOVEV}, f"exp(-{SOLOVEV_FLUX})", "R*Z", 1e-3, "1 + R"
    ),
    "box in an equilibrium": manufactured(
        {"box": {"Z": [-0.5, 0.4], "R": [1.3, 2]}}, {"solovev": SOLOVEV}, SOLOVEV_FLUX, "R*Z"
    ),
    "3D, periodic": manufactured(
        {"box": {"x": [0, 1], "y": [0, 1], "z": [0, "2*pi"]}, "periodic": ["z"]},
        {"B": ["0.5 - y", "x - 0.5", 1]},
        "(x - 0.5)^2 + (y - 0.5)^2",
        "x*y*cos(z)",
    ),
    "long and thin": manufactured(
        {"box": {"x": [0, 0.01], "y": [0, 10]}},
        {"B": [0, 1]},
        "sin(300*x)",
        "cos(pi*y/10)",
        1e-4,
        y_min={"inflow": 0},
        y_max={"inflow": 0},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_tolerance_is_met(name):
    solution = solve_to(PROBLEMS[name], 1e-6)
    assert true_error(solution) < 3e-6
    assert solution.plot().axes[0].collections


def test_the_papers_3d_problem():
    assert true_error(solve_to(apfos.example("cube"), 2e-3)) < 2e-3


def test_a_tokamak_follows_the_flux_surface_integrals_of_the_limit():
    """dφ/dψ = −(the heat made inside) / ∮|∇ψ| dA, and ∮|∇ψ| dA = ∫Δψ dV."""
    problem = apfos.Problem(
        domain={"flux_surface": 0.9},
        field={"solovev": SOLOVEV},
        equation={"epsilon": 1e-14, "source": 1},
        boundary=COLD,
    )
    solution = solve_to(problem, 1e-8)
    # On a surface of ψ = a², R² = R₀² + 2a cos t and Z = k a sin t / R; dV ∝ Z dR².
    a = np.linspace(1e-9, 0.6 * 1.7 * np.sqrt(0.9), 2001)
    t = (np.arange(400) + 0.5) * np.pi / 400
    r2 = 1.7**2 + 2 * a[:, None] * np.cos(t)
    z, dr2 = 1.7 * a[:, None] * np.sin(t) / np.sqrt(r2), 2 * a[:, None] * np.sin(t)
    laplacian = z * (2 * r2 / 1.7**2 + 4 * r2 - 2 * 1.7**2) + 4 * z**3 / (3 * 1.7**2)
    slope = 2 * a * (z * dr2).sum(axis=1) / (laplacian * dr2).sum(axis=1)
    drop = cumulative_trapezoid(slope, a, initial=0)
    assert relative(solution(np.c_[np.sqrt(1.7**2 + 2 * a), 0 * a]), drop[-1] - drop) < 1e-6


@pytest.mark.parametrize("one", [1, lambda r, z: np.ones_like(r)], ids=["two-field", "chart-flux"])
def test_a_tokamaks_heat_flux_has_the_right_part_along_the_field(one, tmp_path):
    problem = manufactured(
        {"flux_surface": 0.9}, {"solovev": SOLOVEV}, SOLOVEV_FLUX, "300*(R + Z)", 1e-14, one
    )
    solve_to(problem, 1e-7).save(tmp_path)
    solution = apfos.load_result(tmp_path)
    r, z = points_in(solution, [1, -1], [2.2, 1]).T
    gradient = np.array([2 * r * z**2 / 1.7**2 + r * (r**2 - 1.7**2), 2 * r**2 * z / 1.7**2])
    field = np.array([-gradient[1], gradient[0]]) / (2 * 1.1 * 1.7)
    along = 300 * field * field.sum(axis=0) / ((field**2).sum(axis=0) + 1.7**2)
    assert relative(solution.heat_flux(np.c_[r, z]), -(gradient + along).T) < 1e-4
