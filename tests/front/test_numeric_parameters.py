"""A key that takes a number takes a formula of parameters too, and follows them."""

import json
import pickle
import tomllib

import jsonschema
import numpy as np
import pytest
from distributed import LocalCluster
from typer.testing import CliRunner

import apfos
from apfos._cli import app
from apfos._spec.schema import problem_schema
from apfos._spec.section import as_tables

# φ = (a² − r²)/4, so the centre is at a²/4 and the heat that is made is πa².
DISC = """
parameters = { a = "width/2", width = 2, digits = 5 }
domain.disc = { centre = { x = "a", z = 0 }, radius = "a" }
field.B = [0, 0, 1]
equation = { epsilon = 1, source = 1 }
boundary.wall.value = 0
solver.tolerance = "10^-digits"
"""
PROBLEM = apfos.Problem(**tomllib.loads(DISC))


def test_a_setting_moves_the_domain_and_a_saved_problem_keeps_the_formulas(tmp_path, monkeypatch):
    monkeypatch.setattr(apfos.Solution, "_extras", lambda _: {})
    (file := tmp_path / "disc.toml").write_text(DISC)
    out = tmp_path / "out"
    words = ["solve", str(file), "--set", "parameters.width=6", "--json", "--out", str(out)]
    summary = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert summary["tolerance"] == pytest.approx(1e-5)
    assert summary["heat_balance"]["sources"] == pytest.approx(9 * np.pi)
    assert apfos.load_result(out)([3, 0]) == pytest.approx(9 / 4, rel=1e-5)
    assert apfos.load(out / "problem.toml", {"parameters.width": 1}).domain.disc.radius == 0.5


def test_a_study_sweeps_it():
    settings = {"exact.limit": "(a^2 - (x - a)^2 - z^2)/4", "study.sweep.parameters.width": [1, 8]}
    local = {"n_workers": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **local) as cluster:
        runs = apfos.study(PROBLEM.updated(settings), client=cluster).runs
    assert (runs["E2"] < 1e-5).tolist() == [True, True]


def test_every_kind_of_number_follows_its_parameter():
    tables = {
        "parameters": {"a": 0.5, "k": 3},
        "domain": {"flux_surface": "a"},
        "field": {
            "solovev": {"major_radius": "6*a", "minor_radius": "a"},
            "perturbations": [{"m": "0.1*k*10", "n": "-k", "amplitude": 0}],
        },
        "equation": {"modulation": 1},
        "time": {"frequency": "1/a"},
        "boundary": {"wall": {"value": 0}},
        "observations": {"synthetic": {"count": "100*k", "noise": "a/100", "seed": "k"}},
        "fit": {"unknowns": {"c": {"guess": "a", "bounds": [0, "k"]}}},
    }
    jsonschema.validate(tables, problem_schema())
    first = apfos.Problem(**tables)
    assert as_tables(first) == tables
    moved = pickle.loads(pickle.dumps(first)).updated({"parameters": {"a": 0.25, "k": 4}})
    (helix,), synthetic = moved.field.perturbations, moved.observations.synthetic
    assert (moved.domain.flux_surface, moved.field.solovev.major_radius) == (0.25, 1.5)
    assert (helix.m, helix.n, moved.time.frequency) == (4, -4, 4)
    assert (synthetic.count, synthetic.noise, synthetic.seed) == (400, 0.0025, 4)
    assert moved.fit.unknowns["c"].bounds == (0, 4)


def test_tables_that_are_built_alone_wait_for_their_problem():
    box = apfos.Domain(box={"x": (0, "L"), "z": (0, 1)})
    disc = apfos.Domain(disc=apfos.Disc(centre={"x": 0, "z": 0}, radius="L"))

    def problem(domain, length):
        rest = {"field": PROBLEM.field, "boundary": PROBLEM.boundary}
        return apfos.Problem(domain=domain, parameters={"L": length}, **rest)

    assert problem(box, 2).domain.box["x"] == (0, 2)
    assert problem(problem(disc, 2).domain, 3).domain.disc.radius == 3
    with pytest.raises(apfos.InputError, match=r"domain.box.x: \[0, -1\] is empty"):
        problem(box, -1)
    with pytest.raises(apfos.InputError, match="basis: unknown choice"):
        apfos.Solver(tolerance="L", basis="patch")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"domain.disc.radius": "widht"}, "domain.disc.radius: unknown name .* mean 'width'"),
        ({"parameters.width": "1 + x"}, "parameters.width depends on 'x'"),
        ({"parameters.width": np.cos}, "neither a number nor a formula"),
        ({"parameters.width": {"table": "w.csv"}}, "neither a number nor a formula"),
        ({"parameters.width": "2*a"}, "form a cycle"),
        ({"parameters.width": -1}, "domain.disc.radius: .* greater than 0"),
        ({"parameters.width": np.inf}, "parameters.width: it should be a finite number"),
        ({"parameters.width": 0, "domain.disc.centre.z": "1/a"}, "domain.disc.centre.z: "),
        ({"solver.seed": "a/2"}, "solver.seed: it should be a whole number, but 'a/2' is 0.5"),
        ({"parameters.digits": -1}, "solver.tolerance: .* less than 1"),
        ({"parameters": 3}, "unknown name 'a'"),
    ],
)
def test_a_formula_that_gives_no_fit_number_is_refused(settings, cause):
    with pytest.raises(apfos.InputError, match=cause):
        PROBLEM.updated(settings)


def test_a_fit_refuses_to_vary_what_the_domain_depends_on():
    """It would move the source and leave the wall where it was."""
    settings = {"equation.source": "width", "fit.unknowns.width.guess": 1}
    with pytest.raises(apfos.InputError, match=r"domain\.disc\.centre\.x: it depends on width"):
        apfos.identify(PROBLEM.updated(settings), {"x": [1], "z": [0], "phi": [1]})
