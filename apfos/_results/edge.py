"""What an edge physicist reads off a 2D solution: the wall load, strike points, and profiles."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from apfos._libraries import pandas
from apfos_core.arrays import Array, Indices
from apfos_core.diagnostics.separatrix import (
    Separatrix,
    find_separatrix,
    flux_coordinate,
    outer_midplane,
)
from apfos_core.diagnostics.wall_load import wall_load
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import spread_over
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.deferred import optimize, special
from apfos_core.support.messages import InputError

_POINTS = 8000  # A millimetre apart round a tokamak's wall.
# More on either side of a strike point, as shares of its face: each a twentieth further out.
_BESIDE_STRIKE = np.geomspace(1e-8, 1e-2, 280)
# A strike zone reaches this share of the domain's size, and counts if it takes this of the heat.
_ZONE_REACH, _LEAST_POWER = 0.25, 0.005
_RAYS, _SURFACES, _ALONG_RAY = 128, 100, 400  # Each good to 1e-4 on a real equilibrium.


#: A table by its columns. A solve's summary is made from these, and so does not wait for pandas.
Columns: TypeAlias = dict[str, Any]


def wall_table(temperature: Temperature) -> Columns:
    geometry = temperature.geometry
    if geometry.dimension != 2:
        raise InputError("the load along the wall is for 2D domains; use heat_flux on a face")
    count = max(_POINTS // len(geometry.faces), 100)
    tables = []
    separatrix = _separatrix(temperature)
    for face in geometry.faces:
        edges = np.linspace(0, 1, count + 1)
        if separatrix:
            strikes = _strikes(separatrix, geometry, face, edges)[:, None]
            edges = np.union1d(
                edges, (strikes + np.append(_BESIDE_STRIKE, -_BESIDE_STRIKE)).clip(0, 1)
            )
        wall = spread_over(geometry, np.tile(edges[:-1] + np.diff(edges) / 2, (2, 1)).T, face)
        wall = replace(wall, weights=wall.weights.sum() * np.diff(edges))
        columns = {
            "face": np.full(len(wall.points), face, dtype=object),
            "distance": np.cumsum(wall.measure) - wall.measure / 2,
            **dict(zip(geometry.coordinates, wall.points.T, strict=True)),
            "phi": temperature.phi(wall.points),
            "load": wall_load(temperature, wall),
            "area": wall.physical_measure,
        }
        tables.append(columns)
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def strike_columns(coordinates: Sequence[str]) -> list[str]:
    return ["face", *coordinates, "power", "peak_load", "lambda_q", "spreading", "misfit"]


def strike_points(temperature: Temperature, wall: Columns) -> list[dict[str, Any]]:
    """One row for each place where the separatrix meets the wall and brings heat.

    Its zone is the wall nearer to it than to any other, so it holds a baffle that shades the leg.
    """
    names, separatrix, rows = list(temperature.geometry.coordinates), _separatrix(temperature), []
    if separatrix is None:
        return []
    points, load = np.column_stack([wall[name] for name in names]), wall["load"]
    psi_n, heat = separatrix.normalised(points), load * wall["area"]
    faces = [np.flatnonzero(wall["face"] == face) for face in temperature.geometry.faces]
    places = [int(place) for own in faces for place in own[_meetings(psi_n[own])]]
    reach, levels = outer_midplane(separatrix, temperature.geometry, inside=False)[1:]
    upstream = np.interp(psi_n, levels, reach) - np.interp(1, levels, reach)
    distances = np.linalg.norm(points - points[places, None], axis=-1)
    farthest = distances.min(axis=0, initial=_ZONE_REACH * temperature.geometry.extent.max())
    for place, zone in zip(places, distances == farthest, strict=True):
        if (power := heat[zone].sum()) > _LEAST_POWER * heat.clip(0).sum():
            fitted = _eich_fit(upstream[zone], heat[zone])
            figures = map(float, [*points[place], power, load[zone].max(), *fitted])
            rows.append([wall["face"][place], *figures])
    return [dict(zip(strike_columns(names), row, strict=True)) for row in rows]


def midplane_profile(temperature: Temperature) -> "pandas.DataFrame":
    """From the magnetic axis outwards, as far as the domain goes."""
    points, _, levels = outer_midplane(
        _required_coordinate(temperature), temperature.geometry, inside=True
    )
    columns = dict(zip(temperature.geometry.coordinates, points.T, strict=True))
    return pandas.DataFrame(columns | {"psi_n": levels, "phi": temperature.phi(points)})


def flux_surface_profile(temperature: Temperature) -> "pandas.DataFrame":
    """⟨φ⟩ = ∮ φ dl/B_pol / ∮ dl/B_pol, on the closed surfaces that lie in the domain."""
    flux, geometry = _required_coordinate(temperature), temperature.geometry
    angles = 2 * np.pi * (np.arange(_RAYS) + 0.5) / _RAYS
    rays = np.stack([np.cos(angles), np.sin(angles)], axis=1) * geometry.extent
    reach = np.linspace(0, 1, _ALONG_RAY)
    along = flux.normalised((flux.axis + reach[:, None] * rays[:, None]).reshape(-1, 2)).reshape(
        _RAYS, -1
    )
    levels = (np.arange(_SURFACES) + 0.5) / _SURFACES
    radii = np.array(
        [np.interp(levels**0.5, np.fmax.accumulate(each.clip(0)) ** 0.5, reach) for each in along]
    ).T
    for _ in range(3):
        points = (flux.axis + radii[..., None] * rays).reshape(-1, 2)
        rates = (flux.psi.gradient(points).T.reshape(*radii.shape, 2) * rays).sum(axis=-1) / (
            flux.value - flux.axis_value
        )
        excess = flux.normalised(points).reshape(radii.shape) - levels[:, None]
        radii = radii - (excess / rates).clip(-1 / _ALONG_RAY, 1 / _ALONG_RAY)
    whole = (geometry.contains(points).reshape(radii.shape) & (np.abs(excess) < 1e-4)).all(axis=1)
    points = points.reshape(*radii.shape, 2)[whole].reshape(-1, 2)
    volumes = (radii / rates)[whole]
    if geometry.radius_axis is not None:
        volumes *= points[:, geometry.radius_axis].reshape(volumes.shape)
    phi = temperature.phi(points).reshape(volumes.shape) if whole.any() else volumes
    return pandas.DataFrame(
        {"psi_n": levels[whole], "phi": (phi * volumes).sum(axis=1) / volumes.sum(axis=1)}
    )


def has_profiles(temperature: Temperature) -> bool:
    geometry = temperature.geometry
    with suppress(InputError):
        flux = flux_coordinate(temperature.formulation.equation.field, geometry)
        return flux is not None and len(outer_midplane(flux, geometry, inside=True)[0]) > 0
    return False


def as_csv(table: "pandas.DataFrame") -> bytes:
    """A face's name may start with a minus sign, which a spreadsheet would take for a formula."""
    if "face" in table:
        table = table.assign(face=["'" * name.startswith("-") + name for name in table["face"]])
    return table.to_csv(index=False).encode()


def _required_coordinate(temperature: Temperature) -> Separatrix:
    flux = flux_coordinate(temperature.formulation.equation.field, temperature.geometry)
    if flux is None or not has_profiles(temperature):
        raise InputError(
            "a profile needs an equilibrium or a field.psi with closed lines, and a domain on its "
            "outer midplane"
        )
    return flux


def _separatrix(temperature: Temperature) -> Separatrix | None:
    with suppress(InputError):  # A saved result may have lost its field.
        return find_separatrix(temperature.formulation.equation.field, temperature.geometry)
    return None


def _strikes(separatrix: Separatrix, geometry: Geometry, face: str, shares: Array) -> Array:
    """How far along the face each is."""

    def levels(along: Array) -> Array:
        return separatrix.normalised(spread_over(geometry, np.tile(along, (2, 1)).T, face).points)

    found = []
    for place in _meetings(levels(shares)):
        near = np.linspace(
            shares[max(place - 1, 0)], shares[min(place + 1, len(shares) - 1)], 20_001
        )
        found.append(near[np.abs(levels(near) - 1).argmin()])
    return np.array(found)


def _meetings(psi_n: Array) -> Indices:
    """Where ψ passes that of the separatrix, or touches it at a limiter."""
    crossings = np.flatnonzero(np.diff(psi_n > 1 + 1e-6))
    nearest = int(np.abs(psi_n - 1).argmin())
    touches = abs(psi_n[nearest] - 1) < 1e-3 and not len(crossings)
    # A touch may show as two crossings, with nothing between them that is inside.
    inner = [
        psi_n[a : b + 1].min() < 1 - 1e-4 or psi_n[a : b + 1].max() > 1 + 1e-4
        for a, b in pairwise(crossings)
    ]
    return np.array([nearest]) if touches else crossings[np.array([True, *inner])[: len(crossings)]]


def _eich_fit(upstream: Array, heat: Array) -> tuple[float, float, float]:
    """λq and S of Eich et al. (Phys. Rev. Lett. 107, 215001, 2011), and the worst misfit.

    The profile is an exponential of length λq, spread by a Gaussian of width S. Its integral is
    fitted to the share of the heat that arrives within each distance at the midplane, which no
    angle of the wall changes.
    """
    order = np.argsort(upstream)
    x, share = upstream[order], (np.cumsum(heat[order]) - heat[order] / 2) / heat.sum()
    levels = np.linspace(0.02, 0.98, 49)
    x = np.interp(levels, np.maximum.accumulate(share), x)
    if not (width := x[40] - x[8]) > 0:
        return math.nan, math.nan, math.nan

    def misfit(logs: Array) -> Array:
        length, spreading = width * np.exp(logs)
        sigma = spreading / math.sqrt(2)
        z, ratio = x / sigma, sigma / length
        delayed = np.exp(ratio * (ratio / 2 - z) + special.log_ndtr(z - ratio))
        return np.asarray(special.ndtr(z) - delayed - levels)

    fit = optimize.least_squares(misfit, np.log([0.5, 0.3]), bounds=(-8, 3))
    length, spreading = width * np.exp(fit.x)
    return float(length), float(spreading), float(np.abs(fit.fun).max())
