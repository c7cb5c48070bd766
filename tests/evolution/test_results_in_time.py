"""Saving, reading off, exporting and resuming a solution in time."""

import io
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray
from PIL import Image
from typer.testing import CliRunner

import apfos
from apfos._cli import app
from apfos._spec.build import build
from problems import in_time, relative, solve_to

PROBLEM = in_time({}, "sin(pi*x)", 0.2)
POINTS = np.random.default_rng(0).random((50, 3)) * [1, 1, 0.2]


def exact(x, t):
    return np.sin(np.pi * x) * np.exp(-(np.pi**2) * t)


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture(scope="module")
def solution():
    return solve_to(PROBLEM, 1e-6)


@pytest.fixture(scope="module")
def saved(solution, tmp_path_factory):
    solution.save(folder := tmp_path_factory.mktemp("transient"))
    return folder


def test_a_saved_result_has_every_time(solution, saved):
    again, (x, _, t) = apfos.load_result(saved), POINTS.T
    assert (again(POINTS) == solution(POINTS)).all()
    slope = np.pi * np.cos(np.pi * x) * np.exp(-(np.pi**2) * t)
    assert relative(again.heat_flux(POINTS), np.c_[-slope, 0 * x]) < 1e-4
    assert again.at(0.1)([0.5, 0.5]) == pytest.approx(exact(0.5, 0.1), rel=1e-5)
    assert (saved / "traces.png").is_file()


def test_eval_and_traces(saved, tmp_path):
    (points := tmp_path / "points.csv").write_text("x,z,t\n0.5,0.5,0\n0.25,0.1,0.2\n")
    table = pd.read_csv(io.StringIO(run("eval", saved, "--at", points).stdout))
    assert relative(table["phi"], exact(table["x"], table["t"])) < 1e-5
    table = pd.read_csv(io.StringIO(run("traces", saved, "--at", points, "--times", 5).stdout))
    assert len(table) == 10
    assert relative(table["phi"], exact(table["x"], table["t"])) < 1e-5


@pytest.mark.parametrize(
    ("text", "cause"), [("x,z,t\n0.5,0.5,0.3\n", "0 to 0.2"), ("x,z\n0.5,0.5\n", "'t'")]
)
def test_a_time_that_is_missing_or_outside_the_run(saved, tmp_path, text, cause):
    (points := tmp_path / "points.csv").write_text(text)
    done = run("eval", saved, "--at", points)
    assert done.exit_code == 2
    assert cause in done.output


def test_netcdf_has_a_time_axis(solution, tmp_path):
    solution.export(tmp_path / "phi.nc", nodes=9, times=[0, 0.05, 0.2])
    with xarray.open_dataset(tmp_path / "phi.nc") as data:
        assert data["phi"].dims[0] == "t"
        assert abs(data["phi"] - exact(data["x"], data["t"])).max() < 1e-5


def test_paraview_gets_a_series(solution, tmp_path):
    solution.export(tmp_path / "phi.pvd", nodes=9, times=3)
    frames = list(ElementTree.parse(tmp_path / "phi.pvd").iter("DataSet"))
    assert [float(each.get("timestep")) for each in frames] == [0, 0.1, 0.2]
    mesh = meshio.read(tmp_path / frames[1].get("file"))
    assert relative(mesh.point_data["phi"], exact(mesh.points[:, 0], 0.1)) < 1e-5


def test_an_animation_has_a_frame_for_each_time(saved, tmp_path):
    assert run("animate", saved, tmp_path / "phi.gif", "--times", 3).exit_code == 0
    with Image.open(tmp_path / "phi.gif") as film:
        assert film.n_frames == 3


def test_a_saved_wave_gives_amplitude_and_phase(tmp_path):
    solution = apfos.solve(apfos.example("heat-wave"))
    solution.save(tmp_path / "run")
    (points := tmp_path / "points.csv").write_text("R,Z,t\n2.0,0,0.01\n2.1,0,0.01\n")
    table = pd.read_csv(io.StringIO(run("eval", tmp_path / "run", "--at", points).stdout))
    steady = solution.wave(table[["R", "Z"]])["steady"]
    whole = steady + table["amplitude"] * np.cos(2 * np.pi * 25 * 0.01 - table["phase"])
    assert relative(table["phi"], whole) < 1e-12
    assert table["phase"].diff()[1] > 0 > table["amplitude"].diff()[1]


class KilledError(Exception):
    pass


def test_a_killed_run_resumes(tmp_path):
    problem, path = PROBLEM.updated({"time.end": 1, "solver.tolerance": 1e-7}), tmp_path / "steps"

    def kill(line):
        if "step 3," in line:
            raise KilledError

    with pytest.raises(KilledError):
        apfos.solve(problem, checkpoint=path, progress=kill)
    with pytest.raises(apfos.InputError, match="unfinished run"):
        apfos.solve(problem, checkpoint=path)
    with pytest.raises(apfos.InputError, match="another problem"):
        apfos.solve(problem.updated({"time.end": 2}), checkpoint=path, resume=True)
    lines = []
    solution = apfos.solve(problem, checkpoint=path, resume=True, progress=lines.append)
    assert "step 3," in lines[0]
    assert solution.status == "converged"
    assert relative(solution(POINTS), exact(POINTS[:, 0], POINTS[:, 2])) < 1e-7


def test_a_damaged_checkpoint_is_named_and_kept(tmp_path):
    (path := tmp_path / "steps").write_bytes(b"not a database" * 20)
    with pytest.raises(apfos.InputError, match="damaged"):
        apfos.solve(PROBLEM, checkpoint=path, resume=True)
    assert path.read_bytes() == b"not a database" * 20


def test_netcdf_describes_its_variables_and_keeps_the_time_of_one_frame(saved, tmp_path):
    assert run("export", saved, tmp_path / "all.nc", "--nodes", 9, "--times", 3).exit_code == 0
    assert run("export", saved, tmp_path / "one.nc", "--nodes", 9, "--time", 0.1).exit_code == 0
    for name in ("all.nc", "one.nc"):
        with xarray.open_dataset(tmp_path / name, mask_and_scale=False) as file:
            assert all(each.attrs["long_name"] for each in file.variables.values())
            assert not any("_FillValue" in each.attrs for each in file.coords.values())
    with xarray.open_dataset(tmp_path / "one.nc") as frame:
        assert (frame["t"].item(), frame["phi"].dims) == (0.1, ("z", "x"))
        assert frame["phi"].sel(x=0.5, z=0.5).item() == pytest.approx(exact(0.5, 0.1), rel=1e-4)
    # The frame's time does not keep it from serving as data at all times.
    heating = {"source": {"table": tmp_path / "one.nc", "column": "phi"}}
    source = build(in_time(heating, 0, 1)).equation.source
    assert source(np.array([[0.5, 0.5]])) == pytest.approx(exact(0.5, 0.1), rel=1e-4)
