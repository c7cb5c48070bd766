"""Fields, sources, conductivities and wall values from files."""

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import apfos
from apfos._readers.grid import GridFile
from apfos._spec.build import build
from problems import COLD, SQUARE, points_in, relative, solve_to

X, Z = np.linspace(-0.1, 1.1, 25), np.linspace(0, 1, 25) ** 1.2
GRID = xarray.Dataset(coords={"x": X, "z": Z})
FIELD = xarray.Dataset(
    {
        "Bx": 0.3 * np.sin(3 * GRID.z) * GRID.x,
        "B_z": 1 + GRID.z * GRID.x,
        "By": 2 + GRID.x + 0 * GRID.z,
    }
).transpose("x", "z")
FORMULAS = apfos.Problem(
    domain=SQUARE,
    field={"B": ["0.3*sin(3*z)*x", "1 + z*x", "2 + x"]},
    equation={"epsilon": 0.01, "source": "exp(x*z)", "conductivity": "1 + x^2"},
    boundary={"default": {"inflow": 0}, "x_min": {"value": "cos(pi*z)"}},
)
WRITERS = {
    "shuffled.csv": lambda data, path: (
        data.to_dataframe().sample(frac=1, random_state=0).to_csv(path)
    ),
    "axes.npz": lambda data, path: np.savez(
        path, **{k: v.values for k, v in data.variables.items()}
    ),
    "mesh.npz": lambda data, path: np.savez(path, **data.to_dataframe().reset_index()),
    "classic.nc": lambda data, path: data.transpose().to_netcdf(path, engine="scipy"),
    "hdf.nc": lambda data, path: data.expand_dims(time=[1]).to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_field_in_each_format(name, tmp_path):
    WRITERS[name](FIELD, tmp_path / name)
    problems = (FORMULAS.updated({"field": {"table": tmp_path / name}}), FORMULAS)
    read, stated = (build(each).equation.field for each in problems)
    points = np.random.default_rng(0).random((50, 2))
    assert read.vector(points) == pytest.approx(stated.vector(points), abs=1e-7)
    assert read.guide(points) == pytest.approx(stated.guide(points))


def test_a_field_in_3d_whose_periodic_axis_stops_one_step_short(tmp_path):
    grid = xarray.Dataset(coords={"x": X, "y": np.arange(32) / 32, "z": Z})
    wave = np.sin(2 * np.pi * grid.y) * grid.x * grid.z
    xarray.Dataset({"u": wave, "v": grid.z, "w": grid.x}).to_netcdf(tmp_path / "b.nc")
    problem = apfos.Problem(
        domain={"box": {"x": [0, 1], "y": [0, 1], "z": [0, 1]}, "periodic": ["y"]},
        field={"table": tmp_path / "b.nc", "columns": ["u", "v", "w"]},
        boundary=COLD,
    )
    x, y, z = points = np.array([[0.3, 0.99, 0.7], [0.9, 0.2, 0.1]]).T
    expected = np.array([np.sin(2 * np.pi * y) * x * z, z, x])
    assert build(problem).equation.field.vector(points.T) == pytest.approx(expected, abs=1e-6)


def test_every_input_from_a_table_gives_the_formulas_solution_and_is_saved(tmp_path):
    data = FIELD.assign(source=np.exp(GRID.x * GRID.z), kappa=1 + GRID.x**2)
    data.to_dataframe().to_csv(tmp_path / "data.csv")
    pd.DataFrame({"x": 0, "z": Z, "T": np.cos(np.pi * Z)}).to_csv(
        tmp_path / "wall.csv", index=False
    )
    (tmp_path / "p.toml").write_text(
        """
        domain.box = { x = [0, 1], z = [0, 1] }
        field.table = "data.csv"
        equation.epsilon = 0.01
        equation.source = { table = "data.csv" }
        equation.conductivity = { table = "data.csv", column = "kappa" }
        boundary = { default = { inflow = 0 }, x_min = { value = { table = "wall.csv" } } }
        """
    )
    tabulated, stated = solve_to(apfos.load(tmp_path / "p.toml"), 1e-3), solve_to(FORMULAS, 1e-3)
    points = points_in(stated, [0, 0], [1, 1])
    assert relative(tabulated(points), stated(points)) < 2e-3

    tabulated.save(tmp_path / "out")
    for name in ("data.csv", "wall.csv"):
        (tmp_path / name).unlink()
    again = apfos.load_result(tmp_path / "out")
    assert again.heat_flux(points) == pytest.approx(tabulated.heat_flux(points))


def test_linear_interpolation_does_not_overshoot_a_step(tmp_path):
    pd.DataFrame({"x": X, "k": np.where(X > 0.5, 100, 1)}).to_csv(tmp_path / "k.csv", index=False)
    table = {"table": tmp_path / "k.csv", "interpolation": "linear"}
    conductivity = build(FORMULAS.updated({"equation.conductivity": table})).equation.conductivity
    values = conductivity(np.random.default_rng(0).random((500, 2)))
    assert (values.min(), values.max()) == pytest.approx((1, 100))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows[rows.x < 0.92], "runs from x = -0.1 to 0.9, but is needed from 0 to 1"),
        (lambda rows: rows.drop(index=30), "0 values at x = 0.15"),
        (lambda rows: pd.concat([rows, rows[:1]]), "2 values at x = -0.1, z = 0"),
        (lambda rows: rows.assign(x=rows.x + rows.z), "do not form a rectangular grid"),
        (lambda rows: rows.assign(Bx=rows.Bx.mask(rows.index == 3)), "row 5: 'B_x' is missing"),
        (lambda rows: rows.drop(columns="B_z"), "there is no column 'B_z'"),
        (lambda rows: rows.rename(columns={"By": "Bout"}), "'Bout' may or may not be a guide"),
        (lambda rows: rows[rows.z == 0], "runs from z = 0 to 0"),
    ],
)
def test_a_bad_grid_names_its_fault(change, cause, tmp_path):
    change(FIELD.to_dataframe().reset_index()).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(apfos.InputError, match=cause):
        apfos.solve(FORMULAS.updated({"field": {"table": tmp_path / "b.csv"}}))


def test_an_array_the_wrong_way_round_is_refused(tmp_path):
    np.savez(tmp_path / "f.npz", x=X, z=Z[:9], f=np.zeros((9, 25)))
    with pytest.raises(apfos.InputError, match=r"shape \(9, 25\); it should be \(25, 9\)"):
        apfos.solve(FORMULAS.updated({"equation.source": {"table": tmp_path / "f.npz"}}))


@pytest.mark.parametrize("name", ["shuffled.csv", "axes.npz", "classic.nc"])
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.floats(0, 1), junk=st.binary(max_size=6), cut=st.booleans())
def test_a_damaged_file_gives_a_grid_or_our_own_error(name, tmp_path, place, junk, cut):
    WRITERS[name](FIELD.isel(x=slice(3), z=slice(3)), path := tmp_path / name)
    content = path.read_bytes()
    at = int(place * len(content))
    path.write_bytes(content[:at] + junk + (b"" if cut else content[at + len(junk) :]))
    try:
        values = GridFile(path, ["x", "z"]).read(["Bx"]).values["Bx"]
    except apfos.InputError as error:
        message = str(error)
    else:
        message = name if np.isfinite(values).all() else ""
    assert name in message


@pytest.mark.parametrize("value", [1.7e308, -1e200, 9.96921e36])
@pytest.mark.parametrize("name", ["x", "source"])
def test_an_absurd_number_in_a_grid_is_refused(name, value, tmp_path):
    arrays = {"x": np.linspace(0, 1, 7), "source": np.ones(7)}
    arrays[name][6] = value
    np.savez(tmp_path / "t.npz", **arrays)
    settings = {"equation.source": {"table": tmp_path / "t.npz"}}
    with pytest.raises(apfos.InputError, match=f"t.npz: row 6: '{name}' is .* too large"):
        apfos.solve(apfos.example("straight").updated(settings))
