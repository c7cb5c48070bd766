"""Coefficients that depend on φ, against closed forms, and what happens with no steady state."""

import numpy as np
import pytest
from scipy.optimize import brentq

import apfos
from problems import COLD, SQUARE, points_in, relative, solve_to

CURVED = {"psi": "x + 0.6*x*(1 - x)*cos(pi*z)"}
INSULATED = {"default": {"inflow": 0}}


def slab(equation, low, high, field=None, **tables):
    return apfos.Problem(
        domain=SQUARE,
        field=field or {"B": [0, 1]},
        equation={"epsilon": 1e-12} | equation,
        boundary=INSULATED | {"x_min": low, "x_max": high},
        **tables,
    )


def error_against(exact, solution):
    points = points_in(solution, [0, 0], [1, 1], 2000)
    error = relative(solution(points), exact(*points.T))
    assert error < 3 * solution.error_estimate
    return error


@pytest.mark.parametrize("basis", ["global", "patches"])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-14])
def test_kirchhoffs_transform_makes_it_linear(basis, epsilon):
    """With κ = φ^2.5, φ^3.5/3.5 solves the linear problem, on any field."""
    walls = {"value": 2}, {"value": 0.5}
    linear = slab(
        {"epsilon": epsilon, "source": "30*z"},
        *({"value": each["value"] ** 3.5 / 3.5} for each in walls),
        CURVED,
    )
    transformed = solve_to(linear, 1e-7)
    problem = slab(
        {"epsilon": epsilon, "source": "30*z", "conductivity": "phi^2.5"}, *walls, CURVED
    )
    solution = solve_to(problem, 1e-4, **{"solver.basis": basis})
    assert (
        error_against(lambda *at: (3.5 * transformed(np.transpose(at))) ** (1 / 3.5), solution)
        < 1e-4
    )
    assert solution.summary["iteration_error"] <= solution.error_estimate


def test_the_scrape_off_layer_reproduces_the_two_point_model():
    solution = apfos.solve(apfos.example("two-point"))
    e, q = 1.602e-19, 1e8
    target = (q / (7 * 1e20 * e * np.sqrt(2 * e / 3.344e-27))) ** (2 / 3)
    upstream = (target**3.5 + 3.5 * q * 20 / 2000) ** (1 / 3.5)
    assert solution([[0.005, 0], [0.005, 2]]) == pytest.approx([upstream, target], rel=1e-4)


def bratu(strength):
    return slab({"source": f"{strength}*exp(phi)"}, {"value": 0}, {"value": 0})


def test_bratus_problem_has_its_lower_branch_and_none_beyond_the_fold():
    theta = brentq(lambda t: t - np.sqrt(6) * np.cosh(t / 4), 0, 4.7)
    exact = lambda x, z: -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))  # noqa: E731
    assert error_against(exact, solve_to(bratu(3), 1e-6)) < 1e-6
    beyond = apfos.solve(bratu(4))
    assert beyond.status == "no_steady_state"
    assert beyond.error_estimate > 1


def test_beside_the_fold_the_slow_steps_still_to_come_are_counted():
    """Each step there is about half of the one before, so the last is less than what is left."""
    theta = brentq(lambda t: t - np.sqrt(2 * 3.5138) * np.cosh(t / 4), 0, 4.7987)
    exact = lambda x, z: -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))  # noqa: E731
    solution = solve_to(bratu(3.5138), 1e-2)
    assert error_against(exact, solution) < 1.2 * solution.error_estimate


def test_a_conductivity_that_falls_with_phi_starts_low_enough():
    problem = slab({"conductivity": "exp(-phi)", "source": 7.9}, {"value": 0}, {"value": 0})
    solution = solve_to(problem, 1e-4)
    assert error_against(lambda x, z: -np.log(1 - 3.95 * x * (1 - x)), solution) < 1e-4


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("guess", [{}, {"initial.value": 0}])
def test_a_steady_state_does_not_depend_on_the_unit_of_phi(unit, guess):
    scaled = bratu(3).updated({"equation.source": f"3*{unit}*exp(phi/{unit})", **guess})
    usual = solve_to(bratu(3), 1e-6)([0.4, 0.5])
    assert solve_to(scaled, 1e-6)([0.4, 0.5]) / unit == pytest.approx(usual, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_transient_does_not_depend_on_the_unit_of_phi(unit):
    sink = {"source": f"-{unit}*(phi/{unit})^1.5"}
    problem = slab(sink, {"inflow": 0}, {"inflow": 0}, initial={"value": unit}, time={"end": 2})
    assert solve_to(problem, 1e-4)([0.4, 0.5], t=2) / unit == pytest.approx(1 / 4, rel=1e-3)


def test_a_radiative_collapse_is_named():
    """Losses of 30 outdo what a wall at φ = 1 can conduct in before φ reaches zero."""
    equation = {"conductivity": "phi^2.5", "source": "-30/sqrt(phi)"}
    solution = apfos.solve(slab(equation, {"value": 1}, {"inflow": 0}, solver={"basis": "global"}))
    assert solution.status == "no_steady_state"
    assert "losses" in solution.summary["advice"]


def test_a_source_that_depends_on_phi_fixes_the_level():
    solution = solve_to(slab({"source": "81 - phi^4"}, {"inflow": 0}, {"inflow": 0}), 1e-6)
    assert solution([0.3, 0.6]) == pytest.approx(3)


def test_a_first_guess_chooses_between_two_states():
    problem = slab({"source": "-(phi - 1)*(phi - 3)*(phi - 9)"}, {"inflow": 0}, {"inflow": 0})
    assert apfos.solve(problem)([0.5, 0.5]) == pytest.approx(1)
    assert apfos.solve(problem.updated({"initial.value": 8}))([0.5, 0.5]) == pytest.approx(9)


def test_newtons_steps_show_as_progress():
    lines = []
    apfos.solve(bratu(1), progress=lines.append)
    assert lines[0].startswith("Newton step 1, change")


def test_a_callable_asks_for_phi_and_parameters_by_keyword():
    equation = {"conductivity": lambda x, z, *, phi, power: phi**power}
    problem = slab(equation, {"value": 1}, {"value": 2}, parameters={"power": 1})
    assert error_against(lambda x, z: np.sqrt(1 + 3 * x), solve_to(problem, 1e-6)) < 1e-6


def test_a_table_runs_over_phi_and_must_cover_it(tmp_path):
    nodes = np.linspace(0.9, 2.1, 13)
    np.savetxt(
        path := tmp_path / "k.csv", np.c_[nodes, nodes], delimiter=",", header="phi,k", comments=""
    )
    problem = slab({"conductivity": {"table": path}}, {"value": 1}, {"value": 2})
    assert error_against(lambda x, z: np.sqrt(1 + 3 * x), solve_to(problem, 1e-6)) < 1e-6
    with pytest.raises(apfos.InputError, match=r"equation\.conductivity.*phi"):
        apfos.solve(problem.updated({"boundary.x_max.value": 3}))


def test_a_saved_result_keeps_its_flux_and_its_wall_load(tmp_path):
    solution = apfos.solve(apfos.example("two-point"))
    solution.save(tmp_path)
    opened = apfos.load_result(tmp_path)
    assert opened.heat_flux([0.005, 1])[1] == pytest.approx(1e7, rel=1e-3)
    load = opened.wall_load().groupby("face")["load"].mean()
    assert [load["z_min"], load["z_max"]] == pytest.approx([-1e7, 1e7], rel=1e-3)


def test_epsilon_may_vary_in_space():
    """Along straight lines, u∥ = φ′/ε."""
    problem = slab({"epsilon": "1e-8*exp(3*x)"}, {"value": 0}, {"value": 1}, {"B": [1, 0]})
    assert error_against(lambda x, z: np.expm1(3 * x) / np.expm1(3), solve_to(problem, 1e-6)) < 1e-6


def test_parameters_come_in_any_order_and_a_sweep_reaches_them():
    problem = apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        parameters={"heating": "2*level*B_abs", "level": 4},
        equation={"parallel_conductivity": 1e9, "source": "heating"},
        boundary=COLD | {"z_min": {"inflow": 0}, "z_max": {"inflow": 0}},
        exact={"limit": "4*x*(1 - x)"},
        study={"sweep": {"parameters.level": [4, 6]}},
    )
    assert apfos.study(problem, workers=1).runs["E2"].tolist() == pytest.approx([0, 0.5], abs=1e-6)


def test_nested_parameters_cost_no_more_than_their_number():
    """Written out, the last would have 2⁶⁰ terms."""
    chain = {"p0": "1 + x"} | {f"p{k + 1}": f"sqrt(p{k}*p{k})" for k in range(60)}
    problem = slab({"conductivity": "p60"}, {"value": 0}, {"value": 1}, parameters=chain)
    assert error_against(lambda x, z: np.log2(1 + x), solve_to(problem, 1e-4)) < 1e-4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"parameters": {"a": "b", "b": "2*a"}}, "cycle, in which . uses . uses"),
        ({"equation.source": "psi_n"}, "psi_n has no meaning here; it may be used with a tokamak"),
        ({"equation.source": "b_n"}, "b_n has no meaning here"),
        ({"parameters.a": "phi", "boundary.x_min.value": "a"}, "x_min.value: phi has no meaning"),
        ({"field.B": ["B_abs", 1]}, "B_abs has no meaning"),
        ({"equation.parallel_conductivity": 1}, "epsilon or parallel_conductivity, not both"),
        ({"parameters.x": 1}, "a coordinate has this name"),
        ({"equation.conductivity": "-1 - phi^2"}, "equation.conductivity: .* must be positive"),
        ({"equation.source": "heatng", "parameters.heating": 1}, "did you mean 'heating'"),
    ],
)
def test_bad_input_names_its_cause(settings, cause):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.solve(bratu(1).updated(settings))
