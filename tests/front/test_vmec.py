"""VMEC files, and what is saved, drawn and exported from a torus."""

import meshio
import numpy as np
import pytest

import apfos
from problems import points_in, relative, solve_to
from wout import MAJOR, MINOR, heated, write

BOUNDS = [2.4, 0, -0.6], [3.6, 2 * np.pi, 0.6]


@pytest.mark.parametrize(("iota", "count"), [(0.4, 17), (-0.4, 5)])
def test_circular_surfaces_give_a_parabola(iota, count, tmp_path):
    solution = solve_to(heated(write(tmp_path / "wout.nc", iota=iota, count=count)), 1e-5)
    r, _, z = (points := points_in(solution, *BOUNDS)).T
    assert relative(solution(points), MINOR**2 - (r - MAJOR) ** 2 - z**2) < 1e-5
    made = solution.summary["heat_balance"]["sources"]
    assert made == pytest.approx(8 * np.pi**2 * MAJOR * MINOR**2)


def test_a_file_without_symmetry_gives_the_turned_solution(tmp_path):
    plain, turned = (
        solve_to(heated(write(tmp_path / f"{each}.nc", twist=0.25, turned=each)), 1e-4)
        for each in (0, 0.3)
    )
    points = points_in(plain, *BOUNDS)
    assert relative(turned(points + np.array([0, 0.3, 0])), plain(points)) < 2e-4


def test_a_perturbation_opens_an_island_of_the_stated_width(tmp_path):
    """It lowers the core as much as a slab's island does, at the same width and layer."""
    width, rho = 0.15, np.sqrt(1 / 3)
    amplitude = width**2 / 16 * 2 * 0.3 * rho * MINOR / MAJOR
    helix = {"m": 2, "n": 1, "amplitude": f"{amplitude}*4.5*s*(1 - s)"}
    problem = heated(write(tmp_path / "wout.nc", iota=0.45))
    solution = solve_to(problem.updated({"field.perturbations": [helix]}), 1e-3)
    lost = (MINOR**2 - solution([MAJOR, 0, 0])) / (2 * MINOR**2 * rho)
    slab = apfos.Problem(
        domain={"box": {"x": [-1, 1], "y": [0, "2*pi"]}, "periodic": ["y"]},
        field={"psi": f"x^2/2 + {width**2 / 16}*(1 - x^2)*cos(y)", "guide": 1},
        equation={"epsilon": 1e-10 * (MAJOR / MINOR / (2 * 0.3 * rho)) ** 2},
        boundary={"x_min": {"value": -1}, "x_max": {"value": 1}},
    )
    gradient = solve_to(slab, 1e-4).summary["heat_balance"]["faces"]["x_min"] / (2 * np.pi)
    assert lost == pytest.approx(2 - 2 / gradient, rel=0.1)
    profile = solution.radial_profile()
    assert profile.effective_conductivity[profile.s > 0.7].to_numpy() == pytest.approx(1, rel=2e-2)
    assert profile.effective_conductivity.max() > 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ier_flag": 2}, "did not converge"),
        ({"fsqr": 1e-4, "ftolv": 1e-12}, "force residual"),
        ({"rmnc": None}, "no 'rmnc'"),
        ({"ns": 12}, "has shape"),
        ({"volume_p": 3.0}, "but it states 3"),
        ({"iotas": np.append(np.ones(16), np.inf)}, "'iotas' holds inf"),
        ({"iotas": np.full(17, 1e6)}, "'iotas' holds 1e"),
        ({"phi": np.zeros(17)}, "'phi' should rise or fall"),
        ({"phi": np.linspace(0, 1e-300, 17)}, "'phi' should rise or fall"),
        ({"ns": np.inf}, "'ns' holds inf"),
        ({"nfp": 2.5}, "whole number"),
        ({"xm": [0, 1, 1e12]}, "whole number"),
        ({"xn": [0, 0, 0]}, "repeat a mode"),
        ({"fsqr": np.nan}, "'fsqr'"),
        ({"volume_p": 0}, "but it states 0"),
        ({"zmns": np.zeros((17, 3))}, "do not make a torus"),
        ({"lmns": np.full((17, 3), 1e6)}, "no angle"),
        ({"nfp": 2}, "multiples of 'nfp'"),
        ({"twist": np.linspace(2, 0.1, 17), "volume_p": None}, "surfaces cross"),
    ],
)
def test_an_unsound_file_is_refused(changes, cause, tmp_path):
    with pytest.raises(apfos.InputError, match=cause):
        apfos.solve(heated(write(tmp_path / "wout.nc", **changes)))


@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_truncated_file_is_refused(share, tmp_path):
    whole = (path := write(tmp_path / "wout.nc")).read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(apfos.InputError, match=r"wout\.nc"):
        apfos.solve(heated(path))


def test_a_torus_is_saved_drawn_and_exported(tmp_path):
    solution = solve_to(heated(path := write(tmp_path / "wout.nc", twist=0.2)), 1e-3)
    solution.save(tmp_path / "out")
    path.unlink()
    again, points = apfos.load_result(tmp_path / "out"), points_in(solution, *BOUNDS)
    assert again(points) == pytest.approx(solution(points))
    assert again.heat_flux(points) == pytest.approx(solution.heat_flux(points))
    assert {"phi.png", "profiles.png", "radial.csv"} <= {
        each.name for each in (tmp_path / "out").iterdir()
    }
    again.export(tmp_path / "torus.vtu", 13)
    x, y, z = (mesh := meshio.read(tmp_path / "torus.vtu")).points.T
    assert np.hypot(np.hypot(x, y) - MAJOR, z).max() == pytest.approx(1.2 * MINOR, rel=0.02)
    assert np.ptp(x) > 2 * MAJOR < np.ptp(y)
    assert mesh.point_data["phi"].max() == pytest.approx(solution([MAJOR, 0, 0]), rel=1e-2)
