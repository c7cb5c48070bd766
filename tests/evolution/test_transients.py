"""Transients against solutions that are known, in space and in time."""

import numpy as np
import pytest

import apfos
from apfos._job import chosen_backend, make_job
from apfos._spec.build import build
from apfos_core.drivers.controller import adapt, candidates
from apfos_core.evolution.radau import radau
from apfos_core.evolution.stepping import Stepper, initial_field
from apfos_core.evolution.transient import first_step
from apfos_core.geometries.quadrature import scattered
from apfos_core.residuals.catalogue import formulate
from problems import SQUARE, error_in_time, in_time, solve_to, true_error

PSI = "x + 0.6*x*(1 - x)*cos(pi*z)"


def decay(x, z, t):
    return np.sin(np.pi * x) * np.exp(-(np.pi**2) * t)


def test_sovinecs_test_shows_no_cross_field_diffusion():
    solution = solve_to(apfos.example("sovinec"), 1e-7)
    assert true_error(solution) < 1e-7
    assert solution([0, 0], t=0.2) == pytest.approx(1 - np.exp(-0.4 * np.pi**2), rel=1e-7)


@pytest.mark.parametrize("epsilon", [1, 1e-12])
def test_three_stages_have_order_five_at_any_anisotropy(epsilon):
    """The start varies along the field, by a part that is gone at once if ε is tiny."""
    problem = in_time({"epsilon": epsilon}, "sin(pi*x)*(1 + cos(pi*z))", 0.2)
    built, solver = build(problem), problem.updated({"solver.tolerance": 1e-10}).solver
    formulation = formulate(built.equation)
    job = first_step(make_job(formulation, solver, chosen_backend(solver)))
    on, probes = (
        adapt(job, candidates(job, "spectral")).engine.discretisation,
        scattered(built.equation.geometry),
    )
    x, z = probes.points.T
    exact = decay(x, z, 0.2) * (1 + np.cos(np.pi * z) * np.exp(-0.2 * np.pi**2 / epsilon))
    errors = []
    for count in (4, 8, 16):
        stepper, first = Stepper(formulation, 1e-10), initial_field(formulation)
        for start in 0.2 * np.arange(count) / count:
            span = start, start + 0.2 / count
            attempt = stepper.attempt(on, "", radau(3), span, first, lambda size: 1e-12 * size)
            first = attempt.step.stages[-1].phi_at
        errors.append(probes.norm(first(probes) - exact))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([5, 5], abs=0.2)


def test_the_step_does_not_shrink_with_epsilon():
    def steps(epsilon):
        problem = in_time({"epsilon": epsilon}, "sin(pi*x)*(1 + cos(pi*z))", 0.2)
        solution = solve_to(problem, 1e-5)
        assert error_in_time(solution, decay) < 1e-5
        return solution.summary["time"]["steps"]

    assert steps(1e-16) == steps(1e-10) <= 6


@pytest.mark.parametrize("basis", ["aligned", "global", "patches"])
def test_each_engine_follows_curved_lines_and_moving_walls(basis):
    problem = apfos.Problem(
        domain=SQUARE,
        field={"psi": PSI},
        equation={"epsilon": 1e-10, "capacity": "1 + x"},
        exact={"limit": f"sin({PSI} + 3*t)", "correction": "t*cos(pi*z)*sin(pi*x)"},
        initial={"value": "exact"},
        time={"end": 0.5},
        boundary={"default": {"value": "exact"}},
    )
    solution = solve_to(problem, 1e-3, **{"solver.basis": basis})
    assert true_error(solution) < 1e-3
    assert solution.summary["heat_balance"]["imbalance"] < 1e-2


@pytest.mark.parametrize(
    ("pulse", "heat"),
    [
        ("exp(-((t - 0.613)/1e-4)^2)", 1e-4 * np.sqrt(np.pi)),
        ("heaviside(t - 0.613)*heaviside(0.61301 - t)", 1e-5),
        ("max(0, 1 - abs(t - 0.613)/1e-3)", 1e-3),
    ],
)
def test_a_short_pulse_is_not_stepped_over(pulse, heat):
    problem = in_time({"source": f"{pulse}*(1 + cos(pi*x))"}, 0, 1, {"inflow": 0})
    solution = solve_to(problem, 1e-4)
    assert solution([0.5, 0.3], t=1) == pytest.approx(heat, rel=3e-4)
    balance = solution.summary["heat_balance"]
    assert (balance["sources"], balance["stored"]) == pytest.approx((heat, heat), rel=3e-4)


def test_a_pulse_in_a_table_is_not_stepped_over(tmp_path):
    times = np.linspace(0, 1, 501)
    power = np.exp(-(((times - 0.613) / 0.008) ** 2))
    np.savetxt(tmp_path / "p.csv", np.c_[times, power], delimiter=",", header="t,p", comments="")
    problem = in_time({"source": "p"}, 0, 1, {"inflow": 0})
    solution = solve_to(problem, 1e-3, **{"parameters.p": {"table": tmp_path / "p.csv"}})
    assert solution([0.5, 0.3], t=1) == pytest.approx(0.008 * np.sqrt(np.pi), rel=3e-3)


def test_no_heat_leaves_by_an_insulated_wall():
    spot = "100*heaviside(0.02 - t)*exp(-((x - 0.4)^2 + (z - 0.3)^2)/0.15^2)"
    problem = in_time({"source": spot}, 0, 0.1).updated({"field": {"psi": PSI}})
    balance = solve_to(problem, 1e-3).summary["heat_balance"]
    assert abs(balance["faces"]["z_min"]) + abs(balance["faces"]["z_max"]) < 1e-12
    assert balance["outflow"] + balance["stored"] == pytest.approx(balance["sources"], rel=1e-3)


def test_a_capacity_and_a_conductivity_that_both_go_as_phi():
    """Then φ² obeys the linear equation."""
    equation = {"capacity": "phi", "conductivity": "phi"}
    solution = solve_to(in_time(equation, "sqrt(1 + 8*sin(pi*x))", 0.2, {"value": 1}), 1e-5)
    assert error_in_time(solution, lambda *at: np.sqrt(1 + 8 * decay(*at))) < 1e-5


def test_a_source_that_moves():
    problem = in_time({}, "exact", 1, {"value": "exact"}).updated(
        {"exact.limit": "exp(-((x - 0.2 - 0.6*t)/0.1)^2)", "equation.conductivity": 0.01}
    )
    assert true_error(solve_to(problem, 1e-4)) < 1e-4


def test_heating_that_grows_with_phi_is_checked_by_a_second_pass():
    solution = solve_to(in_time({"source": "40*phi"}, "sin(pi*x)", 0.2), 1e-4)
    assert error_in_time(solution, lambda x, z, t: decay(x, z, t) * np.exp(40 * t)) < 1e-4


def test_a_blow_up_says_how_far_it_got():
    problem = in_time({"source": "phi^2"}, 1, 2, {"inflow": 0})
    solution = apfos.solve(problem.updated({"solver.tolerance": 1e-2}))
    assert solution.status == "breakdown"
    assert solution.summary["time"]["end"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("periodic", [[], ["y", "z"]], ids=["box", "torus"])
def test_three_dimensions(periodic):
    problem = apfos.Problem(
        domain={"box": {"x": [0, 1], "y": [0, 1], "z": [0, 1]}, "periodic": periodic},
        field={"B": [0, 0, 1]},
        equation={"epsilon": 1e-9},
        initial={"value": "sin(pi*x)*cos(2*pi*y)"},
        time={"end": 0.05},
        boundary={"x_min": {"value": 0}, "x_max": {"value": 0}}
        | ({} if periodic else {"default": {"inflow": 0}}),
    )

    def exact(x, y, z, t):
        return np.sin(np.pi * x) * np.cos(2 * np.pi * y) * np.exp(-5 * np.pi**2 * t)

    assert error_in_time(solve_to(problem, 1e-3), exact) < 1e-3


@pytest.mark.parametrize("basis", ["aligned", "global", "patches"])
def test_a_run_that_goes_on_long_after_all_has_settled(basis):
    problem = in_time({}, "3 + cos(pi*x)", 1000, {"inflow": 0})
    solution = solve_to(problem, 1e-2, **{"solver.basis": basis})
    assert solution([[0.1, 0.2], [0.7, 0.5]], t=1000) == pytest.approx(3, rel=1e-4)
    assert solution.summary["time"]["steps"] < 15


def test_a_patch_spreads_along_circles_and_nothing_cools():
    """Two long steps of the ring. Its flux must follow curved elements, or the heat stays put."""
    problem = apfos.example("ring").updated({"time.end": 2000, "solver.basis": "patches"})
    formulation = formulate(build(problem).equation)
    job = first_step(make_job(formulation, problem.solver, chosen_backend(problem.solver)))
    on = candidates(job, "spectral", "patches")[0](job).discretisation
    stepper, first = Stepper(formulation, 1e-3), initial_field(formulation)
    for span in ((0, 1000), (1000, 2000)):
        step = stepper.attempt(on, "", radau(3), span, first, lambda size: 1e-4).step
        first = step.stages[-1].phi_at
    points = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    phi, gap = step.stages[-1].phi(points), np.abs(np.hypot(*points.T) - 0.6)
    assert phi.min() > 9.998
    assert phi[gap < 0.07] == pytest.approx(10 + 2 / 12, abs=0.01)
    assert phi[gap > 0.13] == pytest.approx(10, abs=2e-3)
    assert on.assemble(job.formulation).residual < 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time": None, "equation.source": "t"}, "time.end"),
        ({"time.frequency": 3}, "end.*frequency"),
        ({"initial": None}, "initial.value"),
        ({"equation.capacity": 0}, "capacity.*positive|capacity.*above"),
        ({"equation.capacity": "x - 0.5"}, "capacity.*positive|capacity.*above"),
        ({"equation.capacity": "0.1 - t"}, "capacity.*positive|capacity.*above"),
        ({"time.end": -1}, "time.end"),
        ({"equation.modulation": 1}, "modulation.*frequency"),
        ({"field.B": [0, "1 + t"]}, "field.B"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.solve(in_time({}, "sin(pi*x)", 0.2).updated(change))
