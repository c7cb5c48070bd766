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
POINTS = np.random.default_rng(0).uniform([1, 0], [2, 1], (30, 2))


@pytest.mark.parametrize("basis", ["global", "patches"])
@pytest.mark.parametrize("over", ["R", "phi"])
def test_derivatives_agree_with_differences_of_solves(basis, over):
    varied = {name: Varied(np.array(float(each))) for name, each in NUMBERS.items()}
    varied["shape"] = Varied(
        np.array([1, 1.3, 0.9]), over, span=(0.2, 4) if over == "phi" else None
    )
    solver = apfos.Solver(basis=basis, tolerance=1e-6 if basis == "global" else 1e-4)
    job = make_job(formulate(build(PROBLEM, varied).equation), solver, chosen_backend(solver))
    model = Parametric(job, candidates(job, solver.model, basis))
    model.error = 1e-8  # So that Newton's method goes on to the end.
    values = {name: each.values for name, each in varied.items()}
    start = state_of(model.temperature)
    trial = model.solve(values, start)
    nudged = trial.nudged(values, {name: np.ones_like(each) for name, each in values.items()})
    tangents = (
        np.array([each.phi(POINTS) for each in nudged]) - trial.temperature.phi(POINTS)
    ) / NUDGE

    weights = np.random.default_rng(1).normal(size=len(POINTS))
    gradients = np.hstack(list(trial.gradients(POINTS, weights, list(values)).values()))
    assert gradients == pytest.approx(tangents @ weights, rel=1e-4)

    steps = [(name, 1e-4) for name in NUMBERS] + [("shape", 1e-4 * each) for each in np.eye(3)]
    for tangent, (name, step) in zip(tangents, steps, strict=True):
        above, below = (
            model.solve(values | {name: values[name] + each}, start) for each in (step, -step)
        )
        difference = (above.temperature.phi(POINTS) - below.temperature.phi(POINTS)) / 2e-4
        assert relative(tangent, difference) < 1e-3, name
