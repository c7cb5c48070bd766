"""B in a torus points as its equilibrium says, and exported cells have positive volumes."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import xarray

import apfos
from apfos._spec.build import build
from problems import SHARED, needs_shared, solve_to
from wout import MAJOR, MINOR, heated, write

RELEASED = Path(__file__).parents[1] / "stored_runs" / "torus"
RADII = MINOR * np.sqrt(np.linspace(0, 1, 17))
#: With these, θ runs down the outer side of the torus, as VMEC's does if `signgs` is 1.
CLOCKWISE = {"zmns": np.outer(RADII, [0, -1, 0]), "signgs": 1}


def field_of(problem):
    return build(problem).equation.field


def hexahedron_volumes(mesh):
    """Each as six tetrahedra round its diagonal."""
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    edges, ring = corners - corners[:, :1], [1, 2, 3, 7, 4, 5, 1]
    return sum(np.linalg.det(edges[:, [ring[k], ring[k + 1], 6]]) for k in range(6)) / 6


@needs_shared
@pytest.mark.parametrize("name", ["circular", "lhd", "ncsx", "tiny-iota", "w7x"])
def test_b_agrees_with_a_real_files_own_components(name):
    path = SHARED / "data" / f"{name}.wout.nc"
    field = field_of(heated(path))
    theta, zeta = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 20))
    with xarray.open_dataset(path) as file:
        row = int(file["ns"]) // 2
        rho = np.sqrt((row - 0.5) / (int(file["ns"]) - 1))
        waves = np.cos(np.outer(theta, file["xm_nyq"]) - np.outer(zeta, file["xn_nyq"]))
        stated = [waves @ file[key][row].to_numpy() for key in ("bsupumnc", "bsupvmnc")]
    frame = field.surfaces.frame(np.array([np.full(20, rho), theta, zeta]))
    found = np.linalg.solve(
        frame.tangents.T, field.vector(field.surfaces.points(frame)).T[..., None]
    )
    for own, theirs in zip(found[:, 1:, 0].T, stated, strict=True):
        assert own == pytest.approx(theirs, abs=0.02 * np.abs(theirs).max())


@pytest.mark.parametrize(("shape", "up"), [({"signgs": -1}, 1), (CLOCKWISE, -1)])
@pytest.mark.parametrize(
    ("flux", "stated", "sign"), [(1, None, 1), (-1, None, -1), (1, 1, 1), (1, -1, -1), (-1, 1, 1)]
)
def test_b_on_circular_surfaces(shape, up, flux, stated, sign, tmp_path):
    """A flux of 1 Wb through a section of area πa², with ι = 0.4."""
    own = {
        "phi": flux * np.linspace(0, 1, 17),
        "iotas": np.full(17, 0.4),
        "bsupvmnc": stated and np.outer(np.ones(17), [stated, 0, 0]),
    }
    field = field_of(heated(write(tmp_path / "wout.nc", **shape, **own)))
    toroidal = sign / (np.pi * MINOR**2)
    expected = [0, toroidal, up * toroidal * 0.4 * 0.3 / (MAJOR + 0.3)]
    assert field.vector(np.array([[MAJOR + 0.3, 1, 0]]))[:, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("flux", [1, -1])
def test_a_perturbation_moves_the_lines_as_stated_for_either_direction(flux, tmp_path):
    path = write(tmp_path / "wout.nc", phi=flux * np.linspace(0, 1, 17))
    helix = {"m": 2, "n": 1, "amplitude": 1e-3, "phase": 0.3}
    field = field_of(heated(path).updated({"field.perturbations": [helix]}))
    radial, toroidal, _ = field.vector(np.array([[MAJOR + 0.3, 1.0, 0]]))[:, 0]
    rate = radial / MINOR / (toroidal / (MAJOR + 0.3))
    assert rate == pytest.approx(MAJOR / MINOR * 1e-3 * np.sin(0.3 - 1), rel=1e-4)


def test_a_tokamak_has_the_same_field_in_three_dimensions_as_in_two():
    flat = apfos.Problem(
        domain={"flux_surface": 0.8},
        field={"solovev": {"major_radius": 3, "minor_radius": 1}},
        boundary={"wall": {"value": 0}},
    )
    section = field_of(flat)
    torus = field_of(flat.updated({"field.perturbations": [{"m": 2, "n": 1, "amplitude": 0}]}))
    point = np.array([[3.3, 0.2]])
    expected = np.insert(section.vector(point)[:, 0], 1, section.guide(point))
    assert torus.vector(np.array([[3.3, 1, 0.2]]))[:, 0] == pytest.approx(expected, rel=1e-3)


def test_a_released_torus_keeps_its_values_and_gains_the_right_parallel_flux():
    """The source is 1 + cos ζ, so at ζ = π/2 heat flows towards rising ζ, which is along B."""
    solution = apfos.load_result(RELEASED)
    rows = np.loadtxt(RELEASED / "values.csv", delimiter=",", skiprows=1)
    assert solution(rows[:, :3]) == pytest.approx(rows[:, 3], rel=1e-10)
    assert solution.heat_flux(rows[:, :3]) == pytest.approx(rows[:, 4:], rel=1e-8, abs=1e-10)
    quarter = solution.to_xarray(5).isel(rho=1).sel(zeta=np.pi / 2, method="nearest")
    assert (quarter["q_parallel"] > 0).all()
    assert quarter["q_parallel"].to_numpy() == pytest.approx(quarter["q_zeta"].to_numpy(), rel=0.02)


@pytest.mark.parametrize("shape", [{}, CLOCKWISE], ids=["anticlockwise", "clockwise"])
def test_the_cells_of_a_torus_fill_it(shape, tmp_path):
    solution = solve_to(heated(write(tmp_path / "wout.nc", **shape)), 1e-3)
    solution.export(tmp_path / "torus.vtu", 17)
    volumes = hexahedron_volumes(meshio.read(tmp_path / "torus.vtu"))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(2 * np.pi**2 * MAJOR * MINOR**2, rel=0.04)
    with pytest.raises(apfos.InputError, match="cells are flat"):
        solution.export(tmp_path / "flat.vtu", 3)


def test_the_cells_of_a_box_fill_it_in_any_order_of_axes(tmp_path):
    problem = apfos.Problem(
        domain={"box": {"z": [0, 1], "y": [-2, 0], "x": [0, 3]}},
        field={"B": [0, 0, 1]},
        equation={"epsilon": 1},
        boundary={"default": {"value": "x"}},
    )
    solve_to(problem, 1e-3).export(tmp_path / "box.vtk", 3)
    assert hexahedron_volumes(meshio.read(tmp_path / "box.vtk")) == pytest.approx(6 / 8)
