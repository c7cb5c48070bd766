"""The heat that reaches the walls of a 2D domain, as a table and as a picture."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from apfos_core.errors import InputError
from apfos_core.sites import spread_sites
from apfos_core.temperature import Temperature

_POINTS = 8000


def wall_load(temperature: Temperature) -> pd.DataFrame:
    geometry = temperature.formulation.problem.geometry
    if geometry.dimension != 2:
        raise InputError("the load along the wall is for 2D domains; use heat_flux on a face")
    count, tables = max(_POINTS // len(geometry.faces), 100), []
    even = np.tile((np.arange(count) + 0.5) / count, (2, 1)).T
    for face in geometry.faces:
        sites = spread_sites(geometry, even, face)
        columns = {
            "face": face,
            "distance": np.cumsum(sites.measure) - sites.measure / 2,
            **dict(zip(geometry.coordinates, sites.points.T, strict=True)),
            "phi": temperature.phi(sites.points),
            "load": (temperature.heat_flux(sites.points) * sites.normal.T).sum(axis=1),
            "area": sites.physical_measure,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def plot_wall_load(table: pd.DataFrame, coordinates: tuple[str, ...]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    where, along = figure.subplots(1, 2, width_ratios=(1, 2))
    strongest_last = table.iloc[table["load"].abs().argsort()]
    across, up, load = (strongest_last[name] for name in (*coordinates, "load"))
    size = 2 + 30 * load.abs() / (load.abs().max() or 1)
    figure.colorbar(where.scatter(across, up, size, load, cmap="viridis"), ax=where)
    where.set(xlabel=coordinates[0], ylabel=coordinates[1])
    where.set_aspect("equal", adjustable="datalim")
    for face, rows in table.groupby("face", sort=False):
        along.plot(rows["distance"], rows["load"], label=str(face))
    along.set(xlabel="distance along the face", ylabel="heat flux into the wall")
    along.legend()
    along.grid(alpha=0.3)
    figure.suptitle("Heat load on the wall")
    return figure
