"""Tangent and adjoint solves give the derivative of φ in a parameter, wherever that stands."""

import numpy as np
import pytest

import apfos
from apfos._job import chosen_backend, make_job
from apfos._spec.build import build
from apfos._spec.functions import Varied
from apfos_core.drivers.controller import candidates
from apfos_core.drivers.parametric import NUDGE, Parametric, state_of
from apfos_core.residuals.catalogue import formulate
from problems import relative

NUMBERS = {"across": 0.5, "power": 1.5, "heat": 2, "level": 1, "sheath": 3, "room": 0.7}
NUMBERS |= {"bend": 0.2, "tilt": 0.8}
PROBLEM = apfos.Problem(
    domain={"box": {"R": [1, 2], "z": [0, 1]}, "axisymmetric": True},
    field={"psi": "R + bend*sin(pi*z)*(R - 1)*(2 - R)", "guide": "tilt*R"},
    parameters={"along": "30*phi^power"},
    equation={
        "conductivity": "across*shape + 0.1*B_abs",
        "parallel_conductivity": "along",
        "source": lambda r, z, *, heat: heat**2 * np.sin(np.pi * z) ** 2,
    },
    boundary={
        "R_min": {"value": "level^2"},
        "R_max": {"transfer": "across*phi", "ambient": "room"},
        "z_min": {"inflow": "-sheath*b_n*phi*(R - 1)^2*(2 - R)^2"},
        "z_max": {"inflow": 0},
    },
)
# The aligned basis follows the field, so it cannot vary that. Its lines end on the walls.
FIXED_FIELD = PROBLEM.updated(
    {"parameters.bend": 0.2, "parameters.tilt": 0.8, "equation.source": "heat^2*sin(pi*z)^2"}
)
# Modes need two periodic axes. The field crosses the wall at R = 2, so that b_n counts there.
RING = apfos.Problem(
    domain={"box": {"R": [1, 2], "y": [0, "2*pi"], "z": [0, "2*pi"]}, "periodic": ["y", "z"]},
    field={"B": ["bend*(R - 1)*(2 + sin(y - z))/2", "tilt*R", "1"]},
    parameters={"along": "3*phi^power"},
    equation={
        "conductivity": "across*shape + 0.1*B_abs",
        "parallel_conductivity": "along",
        "source": "heat^2*(1 + cos(y - z)/4)",
    },
    boundary={
        "R_min": {"value": "level^2"},
        "R_max": {"transfer": "sheath*b_n + across*phi", "ambient": "room"},
    },
)
# Each engine's problem, and the tolerance that suits it.
CASES = {
    "aligned": (FIXED_FIELD, 1e-4),
    "modes": (RING, 1e-3),
    "global": (PROBLEM, 1e-6),
    "patches": (PROBLEM, 1e-4),
}


@pytest.mark.parametrize("basis", CASES)
@pytest.mark.parametrize("over", ["R", "phi"])
def test_derivatives_agree_with_differences_of_solves(basis, over):
    problem, tolerance = CASES[basis]
    numbers = {name: each for name, each in NUMBERS.items() if name not in problem.parameters}
    varied = {name: Varied(np.array(float(each))) for name, each in numbers.items()}
    varied["shape"] = Varied(
        np.array([1, 1.3, 0.9]), over, span=(0.2, 4) if over == "phi" else None
    )
    solver = apfos.Solver(basis=basis, tolerance=tolerance)
    equation = build(problem, varied).equation
    points = np.random.default_rng(0).uniform(
        *equation.geometry.bounds, (30, len(problem.domain.coordinates))
    )
    job = make_job(formulate(equation), solver, chosen_backend(solver))
    model = Parametric(job, candidates(job, solver.model, basis))
    model.error = 1e-8  # So that Newton's method goes on to the end.
    values = {name: each.values for name, each in varied.items()}
    start = state_of(model.temperature)
    trial = model.solve(values, start)
    ones = {name: np.ones_like(each) for name, each in values.items()}
    tangents = np.array([each.phi(points) for each in trial.tangents(values, ones)])
    nudged = np.array([each.phi(points) for each in trial.nudged(values, ones)])
    assert relative((nudged - trial.temperature.phi(points)) / NUDGE, tangents) < 1e-4

    weights = np.random.default_rng(1).normal(size=len(points))
    gradients = np.hstack(list(trial.gradients(points, weights, list(values)).values()))
    assert gradients == pytest.approx(tangents @ weights, rel=1e-4)

    steps = [(name, 1e-4) for name in numbers] + [("shape", 1e-4 * each) for each in np.eye(3)]
    for tangent, (name, step) in zip(tangents, steps, strict=True):
        above, below = (
            model.solve(values | {name: values[name] + each}, start) for each in (step, -step)
        )
        difference = (above.temperature.phi(points) - below.temperature.phi(points)) / 2e-4
        assert relative(tangent, difference) < 1e-3, name
