"""Outputs against closed forms. None may understate its error threefold."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy import pi
from typer.testing import CliRunner

import apfos
from apfos._cli import app
from closed_forms import CENTRE, checked
from problems import COLD, SQUARE, in_time, manufactured


def hill(basis="auto", tolerance=1e-3):
    """φ = sin πx sin πz."""
    return apfos.Problem(
        domain=SQUARE,
        field={"B": [0, 1]},
        equation={"epsilon": 0.1, "source": "11*pi^2*sin(pi*x)*sin(pi*z)"},
        boundary=COLD,
        solver={"basis": basis, "tolerance": tolerance},
    )


def cold_edge(basis):
    """φ = exp(−12x)(2 + sin 9z), so that the L2 norm does not feel the far wall at all."""
    problem = manufactured(SQUARE, {"B": [0, 1]}, "exp(-12*x)*(2 + sin(9*z))", 0, epsilon=0.1)
    return problem.updated({"solver": {"basis": basis, "tolerance": 1e-2}})


@pytest.mark.parametrize("basis", ["aligned", "global", "patches"])
def test_what_the_norm_hardly_feels(basis):
    cold, far = np.exp(-12), {"x": 0.9, "z": 0.3}
    checked(
        cold_edge(basis),
        point=(
            {"value": "phi", "at": far, "tolerance": 1e-2},
            np.exp(-10.8) * (2 + np.sin(2.7)),
            1,
        ),
        peak=({"maximum": "load", "face": "x_max", "tolerance": 0.1}, 36 * cold, 1),
        beyond=(
            {"integral": "phi*heaviside(x - 0.83)", "tolerance": 1e-2},
            (np.exp(-12 * 0.83) - cold) / 12 * (2 + (1 - np.cos(9)) / 9),
            1,
        ),
    )


def test_without_a_tolerance_the_error_is_still_honest():
    at = {"x": 0.9, "z": 0.3}
    checked(
        cold_edge("global"),
        point=({"value": "phi", "at": at}, np.exp(-10.8) * (2 + np.sin(2.7)), 1e-2),
        peak=({"minimum": "load", "face": "x_min"}, -36, 1),
    )


def test_rules_meet_small_regions_and_count_their_own_error():
    checked(
        hill(),
        disc=({"integral": "heaviside(0.003^2 - (x - 0.41)^2 - (z - 0.33)^2)"}, pi * 9e-6, 1e-6),
        spot=({"integral": "exp(-((x - 0.7)^2 + (z - 0.2)^2)/1e-6)"}, pi * 1e-6, 1e-9),
        strip=({"integral": "heaviside(1e-5 - abs(x - 0.3333))"}, 2e-5, 1e-8),
        slant=({"integral": "heaviside(1e-3 - abs(x + z - 0.9))"}, 1.8e-3, 1e-2),
        apart=(
            {"integral": "heaviside(x - 0.3)*heaviside(exp(0.3001) - exp(x + 1e-9*z))"},
            1e-4,
            1e-7,
        ),
        warm=({"integral": "heaviside(phi - 0.5*sin(pi*z))"}, 2 / 3, 1e-2),
        root=({"minimum": "sqrt(phi)"}, 0, 1e-3),
        walls=({"integral": "load", "face": ["x_min", "z_max"]}, 22, 1e-4),
        tile=(
            {"value": "load", "face": "x_max", "at": {"x": 1, "z": 0.3}},
            pi * np.sin(0.3 * pi),
            1e-4,
        ),
    )


def test_integrals_run_once_round_a_torus():
    problem = apfos.Problem(
        domain={"disc": {"centre": {"R": 3, "Z": 0}, "radius": 1}, "axisymmetric": True},
        field={"psi": "(R - 3)^2 + Z^2"},
        equation={"epsilon": 1e-6, "source": 1},
        boundary=COLD,
    )
    checked(
        problem,
        volume=({"integral": 1}, 6 * pi**2, 1e-4),
        power=({"integral": "load", "face": "wall"}, 6 * pi**2, 1e-2),
        area=({"integral": "1 + b_n", "face": "wall"}, 12 * pi**2, 1e-4),
    )


def test_a_polygon():
    corners = {"x": [0, 1, 1, 0.5, 0.5, 0], "z": [0, 0, 0.5, 0.5, 1, 1]}
    problem = manufactured({"polygon": {"corners": corners}}, {"B": [0, 1]}, "exp(x)", 0, 1e-3)
    whole = (np.exp(0.5) + np.e) / 2 - 1
    checked(
        problem.updated({"solver.tolerance": 1e-3}),
        stored=({"integral": "phi"}, whole, 1e-6),
        power=({"integral": "load", "face": "wall"}, -whole, 1e-5),
        step=({"value": "load", "face": "wall", "at": {"x": 0.5, "z": 0.7}}, -np.exp(0.5), 1e-5),
    )


def test_fourier_modes():
    box = {"box": {"x": [0, 1], "y": [0, "2*pi"], "z": [0, "2*pi"]}, "periodic": ["y", "z"]}
    problem = manufactured(box, {"B": [0, 1, 1]}, "exp(6*x)*(2 + cos(y - z))", 0, 1e-3)
    checked(
        problem.updated({"solver": {"basis": "modes", "tolerance": 1e-2}}),
        stored=({"integral": "phi"}, 8 * pi**2 * np.expm1(6) / 6, 10),
        peak=({"maximum": "load", "face": "x_min", "tolerance": 1e-2}, 18, 1),
    )


def test_an_estimate_that_falls_on_the_same_unknowns_tests_nothing():
    """In this torus a lower tolerance at first only settles the audit's doubt."""
    problem = apfos.Problem(
        domain={"flux_surface": 0.856},
        field={
            "solovev": {
                "major_radius": 2.31,
                "minor_radius": 0.68,
                "elongation": 1.11,
                "safety_factor": 1.31,
            },
            "perturbations": [{"m": 2, "n": 1, "amplitude": 0}],
        },
        parameters={"p": "psi_n/0.856"},
        equation={
            "epsilon": 1e-12,
            "conductivity": "(1 + 2.13*p)*(1 - 0.066*(1 + tanh((p - 0.346921)/0.00664)))",
            "source": "13.3*(1.5 - p)",
        },
        boundary={"wall": {"transfer": 2.48, "ambient": 0.407}},
        solver={"tolerance": 1e-2},
    )
    # The value is from the equation for the flux surfaces' averages, solved by quadrature.
    axis = {"value": "phi", "at": {"R": 2.30998767, "zeta": 1.8, "Z": -3.25764622e-5}}
    checked(problem, axis=(axis, 3.33969584, 1e-3))


def test_a_point_beside_a_jump_in_a_walls_value():
    """So near the jump, φ is the angle round it over π."""
    walls = {"z_min": {"value": "heaviside(0.5 - x)"}, "default": {"inflow": 0}}
    problem = hill(tolerance=1e-2).updated({"equation": {"epsilon": 1}, "boundary": walls})
    checked(problem, near=({"value": "phi", "at": {"x": 0.5 + 1e-8, "z": 1e-8}}, 0.25, 1))


def test_a_transient_has_its_extremes_and_its_traces(tmp_path):
    problem = in_time({"source": "sin(pi*x)*(6*cos(6*t) + pi^2*sin(6*t))"}, 0, 1)
    figures = {"value": np.sin(6), "greatest": 1, "least": -1}
    solution = checked(
        problem.updated({"solver.tolerance": 1e-2}),
        centre=(CENTRE | {"tolerance": 1e-3}, figures, 1),
        power=({"integral": "load/pi", "face": "x_max"}, figures, 0.1),
    )
    solution.save(tmp_path)
    table = pd.read_csv(tmp_path / "outputs.csv")
    assert list(table) == ["t", "centre", "power"]
    assert np.allclose(table["centre"], np.sin(6 * table["t"]), atol=3e-3)
    opened = apfos.load_result(tmp_path)
    assert opened.outputs == solution.outputs
    assert np.allclose(opened.output_traces([0.1])["power"], np.sin(0.6), atol=1e-2)


def test_a_periodic_state_has_an_amplitude_and_a_phase():
    settings = {"initial": None, "time": {"frequency": 2}, "equation.modulation": "sin(pi*x)"}
    problem = in_time({"source": "pi^2*sin(pi*x)"}, 0, 1).updated(settings)
    wave = 1 / (pi**2 + 4j * pi)
    solution = checked(problem, centre=(CENTRE, {"value": 1, "amplitude": abs(wave)}, 1e-6))
    assert solution.outputs["centre"]["phase"] == pytest.approx(-np.angle(wave))


def test_an_output_that_cannot_meet_its_tolerance_is_not_converged():
    solution = apfos.solve(
        hill().updated({"outputs.odd": {"integral": "x - 0.5", "tolerance": 0.1}})
    )
    assert solution.status != "converged"
    assert any("outputs.odd" in each for each in solution.summary["warnings"])


def test_a_solve_that_stops_short_still_covers_its_error():
    peak = {"maximum": "load", "face": "x_max", "tolerance": 1e-3}
    late = cold_edge("global").updated({"solver.max_seconds": 1e-3})
    checked(late, "max_seconds", peak=(peak, 36 * np.exp(-12), np.inf))


def test_the_command_prints_them(tmp_path):
    apfos.solve(hill()).save(tmp_path)
    setting = 'outputs.a_rather_long_name={ integral = "pi^2*phi" }'
    command = ["solve", str(tmp_path / "problem.toml"), "--set", setting]
    assert "a_rather_long_name 4 (error " in CliRunner().invoke(app, command).stdout
    assert "outputs" not in json.loads((tmp_path / "summary.json").read_text())


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ({"maximum": "load", "face": "xmax"}, r"outputs.q.face: there is no face.*'x_max'"),
        ({"integral": "load"}, "outputs.q.integral: load has no meaning here"),
        ({"integral": "b_n"}, "b_n has no meaning here"),
        ({"integral": "t*phi"}, "t has no meaning here"),
        ({"value": "phi", "at": {"x": 2, "z": 0}}, "outputs.q.at: outside the domain"),
        ({"value": "phi", "at": {"x": 0.5}}, "outputs.q.at.z: it is missing"),
        ({"value": "phi", "at": {"x": 0, "y": 0}}, "outputs.q.at.y: there is no such coordinate"),
        (CENTRE | {"face": "x_max"}, "is not on x_max"),
        ({"value": "phi"}, "outputs.q.at: it is missing"),
        (CENTRE | {"integral": "phi"}, "not integral and value together"),
        ({"integral": "phi", "at": {"x": 0, "z": 0}}, "only a value is taken at a point"),
        ({"integral": "phi", "face": []}, "name one or more faces"),
        ({"integral": "phi", "tolerance": 0}, "outputs.q.tolerance"),
        ({"integral": "log(phi - 2)"}, "outputs.q.integral: it is not a finite real number at"),
    ],
)
def test_bad_input_names_its_cause(output, cause):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.solve(hill().updated({"outputs.q": output}))


def test_load_means_nothing_outside_an_output():
    with pytest.raises(apfos.InputError, match="load has no meaning here"):
        apfos.solve(hill().updated({"boundary.x_max": {"inflow": "load"}}))
