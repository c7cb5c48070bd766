"""φ and the heat flux on a regular grid, for other tools."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import meshio
import numpy as np
import xarray

from apfos_core.arrays import Array, Indices
from apfos_core.evolution.models import Periodic, wave_parts
from apfos_core.fields.toroidal import TOROIDAL
from apfos_core.geometries.base import POLE_CLEARANCE, Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.atomic import write_files
from apfos_core.support.messages import InputError, suggestion

_NODES = {2: 201, 3: 41}  # A file of a few megabytes.
_MOST_POINTS = 10**8  # More would not fit in memory.
_LEAST_ROUND_AXIS = 4  # Nodes, of which the last repeats the first: they make a triangle.
_DESCRIBED = ("status", "error_estimate", "model", "scheme")
# The corners of a VTK hexahedron. The first four, without their last index, are a quad's.
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# The attribute `axis` is how viewers know the time.
_TIME = {"axis": "T", "long_name": "time"}
_TORUS_NAMES = {
    "rho": "square root of the flux, as a share of that at the wall",
    "theta": "poloidal angle, in radians",
    "zeta": "toroidal angle, in radians",
    "R": "major radius",
    "Z": "height",
}


def as_dataset(
    temperature: Temperature,
    summary: dict[str, Any],
    nodes: int | None,
    times: Array | None = None,
    moment: float | None = None,
) -> xarray.Dataset:
    """The grid at each of the `times`. A single frame has its `moment` as a scalar coordinate."""
    geometry = temperature.geometry
    names, nodes = geometry.coordinates, _NODES[geometry.dimension] if nodes is None else nodes
    if nodes < 2 or nodes**geometry.dimension * (1 if times is None else len(times)) > _MOST_POINTS:
        raise InputError(f"nodes: give 2 or more, for at most {_MOST_POINTS:.0e} points in all")
    labels = ["phi", *(f"q_{name}" for name in names), "q_parallel"]
    labels += [f"q_perpendicular_{name}" for name in names]
    axes, others, sample = (_on_chart if geometry.cylindrical else _on_box)(geometry, nodes)
    shape = tuple(map(len, axes.values()))
    states = [snapshot(temperature, t) for t in ([] if times is None else times)]
    values = np.array(
        [sample([each.phi, each.heat_flux, each.split_flux]) for each in states or [temperature]]
    )
    grid = xarray.Dataset(
        {
            label: (["t", *axes], each.reshape(-1, *shape))
            if states
            else (list(axes), each.reshape(shape))
            for label, each in zip(labels, np.moveaxis(values, -1, 0), strict=True)
        },
        axes | {name: (list(axes), each.reshape(shape)) for name, each in others.items()},
        ({} if temperature.epsilon is None else {"epsilon": temperature.epsilon})
        | {key: summary[key] for key in _DESCRIBED},
    )
    if states:
        grid = grid.assign_coords(t=("t", times, _TIME))
    elif moment is not None:
        grid = grid.assign_coords(t=((), moment, _TIME))
    if isinstance(model := temperature.model, Periodic):
        steady, cosine, sine = sample([model.steady.phi, model.cosine.phi, model.sine.phi]).T
        parts = wave_parts(steady, cosine, sine).items()
        grid = grid.assign({name: (list(axes), each.reshape(shape)) for name, each in parts})
    for name, words in _long_names(geometry).items():
        if name in grid.variables:
            grid[name].attrs["long_name"] = words
    return grid.assign(_estimates(summary.get("estimates", {})))


def _long_names(geometry: Geometry) -> dict[str, str]:
    """What a viewer shows for each variable that the grid may have."""
    names = {
        "phi": "temperature",
        "q_parallel": "heat flux along the magnetic field",
        "steady": "steady part of the temperature",
        "amplitude": "amplitude of the temperature's wave",
        "phase": "phase lag of the temperature's wave, in radians",
    }
    for name in geometry.coordinates:
        names[name] = f"coordinate {name}"
        names[f"q_{name}"] = f"heat flux along {name}"
        names[f"q_perpendicular_{name}"] = f"heat flux across the magnetic field, along {name}"
    return names | (_TORUS_NAMES if geometry.cylindrical else {})


_Parts = Sequence[Callable[[Any], Array]]
#: The grid's axes, any other coordinates at its points, and what gives functions' values there.
_Sampled = tuple[dict[str, Any], dict[str, Array], Callable[[_Parts], Array]]


def _on_box(geometry: Geometry, nodes: int) -> _Sampled:
    axes = np.linspace(geometry.bounds[0], geometry.bounds[1], nodes).T
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    if not (inside := geometry.contains(points)).any():
        raise InputError("nodes: none of so few lies in the domain; give more")

    def sample(parts: _Parts) -> Array:
        found = np.column_stack([part(points[inside]) for part in parts])
        values = np.full((len(points), found.shape[1]), np.nan)
        values[inside] = found
        return values

    return dict(zip(geometry.coordinates, axes, strict=True)), {}, sample


def _on_chart(geometry: Geometry, nodes: int) -> _Sampled:
    """A torus fills little of its box. Both angles come full circle, so that its cells close."""
    turns = np.linspace(0, 1, nodes)
    radii = np.linspace(POLE_CLEARANCE, 1, nodes // 2 + 1)
    round_torus = np.linspace(0, 1, 4 * nodes - 3)
    grid = Quadrature.product(geometry, [radii, turns, round_torus])
    axes = {"rho": radii, "theta": 2 * np.pi * turns, "zeta": 2 * np.pi * round_torus}
    others = {"R": grid.points[:, 0], "Z": grid.points[:, 2]}
    return axes, others, lambda parts: np.column_stack([part(grid) for part in parts])


def _estimates(estimates: dict[str, Any]) -> dict[str, xarray.DataArray]:
    """Each has the `value`, `low` and `high` along its first axis, with NaN for none."""
    arrays = {}
    for name, entry in estimates.items():
        axes = {"estimate": ["value", "low", "high"]}
        if "at" in entry:
            rows = [entry[key] for key in axes["estimate"]]
            axes = axes | {f"{name}_{entry['over']}": entry["at"]}
        else:
            rows = [entry["value"], *entry["interval"]]
        about = {"verdict": entry["verdict"], "long_name": f"estimate of {name}"}
        array = arrays[f"fit_{name}"] = xarray.DataArray(
            np.array(rows, dtype=float), axes, attrs=about
        )
        array["estimate"].attrs["long_name"] = "best value, and the ends of its 95% interval"
        for axis in array.dims[1:]:
            array[axis].attrs["long_name"] = f"{entry['over']} along the profile of {name}"
    return arrays


def export(dataset: Callable[[], xarray.Dataset], path: Path, is_series: bool = False) -> None:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: its ending names no format; {suggestion(suffix, _WRITERS)}")
    if is_series and suffix in (".vtu", ".vtk"):
        raise InputError(
            f"{path}: it holds one time; end it in .pvd for the series, or give a time"
        )
    if suffix == ".pvd" and not is_series:
        raise InputError(f"{path}: it is for a series in time; end it in .vtu")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            _WRITERS[suffix](dataset(), (Path(scratch) / path.name).with_suffix(suffix))
            drafts = sorted(Path(scratch).iterdir(), key=lambda each: each.suffix == suffix)
            names = [*(each.name for each in drafts[:-1]), path.name]
            write_files(
                path.parent, {k: partial(_copy, d) for k, d in zip(names, drafts, strict=True)}
            )
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error}") from None


def _copy(draft: Path, file: BinaryIO) -> None:
    with draft.open("rb") as source:
        shutil.copyfileobj(source, file)


def _write_netcdf(dataset: xarray.Dataset, path: Path) -> None:
    # Viewers take the last dimension for x, and the first for time, as the CF conventions advise.
    is_timed = "t" in dataset.dims and "axis" in dataset["t"].attrs
    ordered = dataset.transpose(..., *reversed(dataset["phi"].dims[is_timed:]))
    # Those conventions allow a coordinate no missing values, and so no mark for them.
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    ordered.to_netcdf(
        path, engine="scipy", encoding=encoding, unlimited_dims=["t"] if is_timed else None
    )


def _write_series(dataset: xarray.Dataset, path: Path) -> None:
    """ParaView's collection: a file for each time, and a list of those."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for k, time in enumerate(dataset["t"].to_numpy().tolist()):
        _write_vtk(dataset.isel(t=k, drop=True), frame := path.with_name(f"{path.stem}_{k:04}.vtu"))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=frame.name)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _write_csv(dataset: xarray.Dataset, path: Path) -> None:
    others = [name for name in dataset.dims if name not in dataset["phi"].dims]
    scalars = [name for name, each in dataset.coords.items() if not each.ndim]
    grid = dataset.drop_dims(others).drop_vars(scalars)
    grid.to_dataframe(dim_order=dataset["phi"].dims).dropna().to_csv(path)


def _write_vtk(dataset: xarray.Dataset, path: Path) -> None:
    """The cells that lie wholly inside. A flux is one vector, as viewers expect."""
    phi = dataset["phi"]
    inside, dimension = np.isfinite(phi.to_numpy()), phi.ndim
    numbers = np.where(inside, inside.cumsum().reshape(inside.shape) - 1, -1)
    is_torus = "R" in dataset.coords and dataset["R"].ndim == 3
    if is_torus and dataset.sizes["theta"] < _LEAST_ROUND_AXIS:
        raise InputError(f"nodes: a torus needs {_LEAST_ROUND_AXIS} or more, or its cells are flat")
    cells = np.stack(
        [
            numbers[
                tuple(slice(k, count - 1 + k) for k, count in zip(corner, phi.shape, strict=False))
            ].reshape(-1)
            for corner in _CORNERS[: 2**dimension]
        ],
        axis=1,
    )

    def vector(prefix: str) -> Any:
        parts = (
            dataset[f"{prefix}{name}"].broadcast_like(phi)
            for name in (TOROIDAL if is_torus else phi.dims)
        )
        columns = np.column_stack([part.transpose(*phi.dims).to_numpy()[inside] for part in parts])
        if is_torus:
            angles = np.broadcast_to(dataset["zeta"].to_numpy(), phi.shape)[inside]
            turned = (columns[:, 0] + 1j * columns[:, 1] * bool(prefix)) * np.exp(1j * angles)
            columns[:, 0], columns[:, 1] = turned.real, turned.imag
        return np.pad(columns, ((0, 0), (0, 3 - dimension)))

    data = {
        name: dataset[name].to_numpy()[inside]
        for name in ("phi", "q_parallel", "amplitude", "phase")
        if name in dataset
    }
    data |= {"q": vector("q_"), "q_perpendicular": vector("q_perpendicular_")}
    kind = "quad" if dimension == 2 else "hexahedron"
    points, cells = vector(""), cells[(cells >= 0).all(axis=1)]
    if is_torus:
        cells = _right_handed(cells, points)
    meshio.Mesh(points, [(kind, cells)], data).write(path)


def _right_handed(cells: Indices, points: Array) -> Indices:
    """The hexahedra (N, 8), with top and bottom swapped wherever the volume would be negative.

    A box's axes all rise, but ρ, θ and ζ may have either handedness.
    """
    edges = (2 * np.array(_CORNERS).T - 1) @ points[cells]
    return np.where((np.linalg.det(edges) < 0)[:, None], np.roll(cells, 4, axis=1), cells)


_WRITERS = {
    ".nc": _write_netcdf,
    ".csv": _write_csv,
    ".vtu": _write_vtk,
    ".vtk": _write_vtk,
    ".pvd": _write_series,
}
