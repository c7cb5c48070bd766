"""The audit catches what an engine's own indicators miss, and the engines then converge on it."""

from dataclasses import replace

import numpy as np
import pytest

import apfos
from apfos._job import chosen_backend, make_job
from apfos._spec.build import build
from apfos_core.diagnostics.evidence import Evidence
from apfos_core.drivers.controller import adapt
from apfos_core.engines import engine_with
from apfos_core.engines.base import Engine
from apfos_core.geometries.quadrature import scattered
from apfos_core.residuals.catalogue import formulate
from problems import relative, solve_to

TURN = [0, "2*pi"]
RING = {"box": {"x": [0, 1], "y": TURN}, "periodic": ["y"]}
TORUS = {"box": {"x": [0, 1], "y": TURN, "z": TURN}, "periodic": ["y", "z"]}
BASES = "aligned", "global", "patches", "modes"
#: What a faulty engine leaves out: a key, with its true value and the one that the engine takes.
DROPPED = {
    "smooth heating": ("equation.source", "1 + x", "1"),
    "faint heating": ("equation.source", "1 + 0.002*sin(y)", "1"),
    "a harmonic": ("equation.source", "1 + 300*cos(40*y)", "1"),
    "a beam": ("equation.source", "1 + 100*exp(-((x - 0.37)/0.0003)^2)", "1"),
    "a barrier": ("equation.conductivity", "1 - 0.99*exp(-((x - 0.3)/0.0003)^2)", "1"),
    "a band in phi": ("equation.source", "1 + 9*exp(-((phi - 0.05)/0.0001)^2)", "1 + 1e-9*phi"),
    "a wall's ripple": ("boundary.x_max.value", "0.01*cos(30*y)", "0"),
}


def layer(basis):
    """A uniform source between two cold walls, with B along them."""
    return apfos.Problem(
        domain=TORUS if basis == "modes" else RING,
        field={"B": [0, 1, 0.7] if basis == "modes" else [0, 1]},
        equation={"epsilon": 1, "source": 1},
        boundary={"x_min": {"value": 0}, "x_max": {"value": 0}},
        solver={"tolerance": 1e-5, "basis": basis},
    )


def job_of(problem):
    solver = problem.solver
    return make_job(formulate(build(problem).equation), solver, chosen_backend(solver))


@pytest.fixture
def planted(monkeypatch):
    """Makes an engine that solves another equation than it is given, and claims no error."""
    monkeypatch.setattr(Engine, "registered", list(Engine.registered))

    def plant(basis, taken, hides):
        class Faulty(engine_with("spectral", basis)):
            def __init__(self, job, earlier=None):
                super().__init__(replace(job, formulation=mistaken(job.formulation)))
                self.job, assemble = job, self.discretisation.assemble

                def faulty(formulation):
                    system = assemble(mistaken(formulation))
                    if hides:
                        own = replace(system.temperature.formulation, equation=formulation.equation)
                        system.rendered = lambda data, at: [d.read(own.at(at)) for d in data]
                    return system

                vars(self.discretisation)["assemble"] = faulty

            def assess(self, system):
                own = super().assess(system)
                return replace(own, error=0.0, trend=0.0, evidence=lambda: Evidence(0, 0))

            def refinement(self, error):
                return None

            resolving = refinement

            def flux_need(self):
                return None

        def mistaken(formulation):
            return replace(formulation, equation=replace(taken, state=formulation.equation.state))

        return Faulty

    return plant


def solved_by(planted, basis, key, true, taken, hides=False):
    problem = layer(basis)
    job = job_of(problem.updated({key: true}))
    geometry = job.formulation.geometry
    wrong = replace(build(problem.updated({key: taken})).equation, geometry=geometry)
    return adapt(job, [planted(basis, wrong, hides)])


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("what", DROPPED)
def test_an_engine_that_drops_data_and_claims_no_error_is_caught(planted, basis, what):
    found = solved_by(planted, basis, *DROPPED[what])
    assert found.status == "unresolved"
    assert found.error > 3e-5
    assert DROPPED[what][0] in found.cause or found.cause == "the heat does not balance"


@pytest.mark.parametrize("basis", BASES)
def test_the_same_engine_passes_when_it_drops_nothing(planted, basis):
    assert solved_by(planted, basis, "equation.source", "1", "1").status == "converged"


@pytest.mark.parametrize("basis", BASES)
def test_lost_heat_is_caught_even_if_the_engine_shows_the_true_data(planted, basis):
    found = solved_by(planted, basis, "equation.source", "1.1", "1", hides=True)
    assert (found.status, found.cause) == ("unresolved", "the heat does not balance")
    assert found.error == pytest.approx(1 / 11, rel=0.6)


@pytest.mark.parametrize("order", [24, 33, 47, 100])
@pytest.mark.parametrize("share", [1, 1e-4])
def test_a_harmonic_of_any_order_and_size_is_converged_on(order, share):
    wave = f"{share}*(pi^2 + {order}^2)*cos({order}*y)"
    problem = layer("auto").updated({"equation.source": f"sin(pi*x)*(pi^2 + {wave})"})
    solution = solve_to(problem, 1e-6)
    points = scattered(build(problem).equation.geometry).points
    exact = np.sin(np.pi * points[:, 0]) * (1 + share * np.cos(order * points[:, 1]))
    assert relative(solution(points), exact) < 3 * solution.error_estimate + 1e-12


def test_a_transient_keeps_a_harmonic_of_its_first_state():
    problem = layer("auto").updated(
        {
            "equation.source": 0,
            "initial.value": "sin(pi*x)*(1 + cos(33*y))",
            "time.end": 1e-3,
        }
    )
    solution = solve_to(problem, 1e-3)
    x, y, t = (np.random.default_rng(0).random((2000, 3)) * [1, 2 * np.pi, 1e-3]).T
    exact = np.sin(np.pi * x) * np.exp(-(np.pi**2) * t) * (1 + np.cos(33 * y) * np.exp(-1089 * t))
    assert relative(solution(np.c_[x, y, t]), exact) < 3 * solution.error_estimate


def test_a_fit_does_not_take_a_harmonic_for_noise():
    """With B along y, the harmonic's amplitude is all that tells ε."""
    x, y = (np.random.default_rng(0).random((300, 2)) * [1, 2 * np.pi]).T
    phi = np.sin(np.pi * x) * (1 + 2000 * np.cos(33 * y) / (np.pi**2 + 33**2 / 0.2))
    phi += np.random.default_rng(1).normal(0, 1e-3, len(x))
    problem = layer("auto").updated(
        {"equation.source": "sin(pi*x)*(pi^2 + 2000*cos(33*y))", "solver": {}}
    )
    fit = apfos.identify(problem, {"x": x, "y": y, "phi": phi, "error": np.full(len(x), 1e-3)})
    assert (fit.status, fit.verdict) == ("converged", "identified")
    assert fit.epsilon == pytest.approx(0.2, rel=2e-3)
