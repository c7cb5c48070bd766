"""Finds the last closed flux surface of a 2D domain, where the solution has its thinnest layer."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_core.diagnostics.extrema import find_peaks, find_saddles
from apfos_core.fields.equilibrium import EquilibriumField
from apfos_core.fields.magnetic import FluxFunctionField, MagneticField
from apfos_core.functions.base import Function
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.quadrature import spread_over
from apfos_core.support.deferred import interpolate

# Along a face, to find where ψ is least, and along the way there from the magnetic axis.
_ALONG_WALL, _ALONG_RAY = 8192, 64
_ALONG_MIDPLANE = 400  # Interpolation between them is good to 1e-7.
_OFF_SEAM = 0.29  # X-points often lie where a period ends, so the search begins this much further.


class Separatrix(NamedTuple):
    """The contour ψ = `value` round the magnetic `axis`, where ψ is `axis_value`.

    `x_points` (N, 2) are the saddles of ψ in the domain, with their `hessians`.
    """

    psi: Function
    axis: Array
    axis_value: float
    value: float
    x_points: Array
    hessians: Array

    def normalised(self, points: Array) -> Array:
        return (self.psi.unchecked(points) - self.axis_value) / (self.value - self.axis_value)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def find_separatrix(field: MagneticField, geometry: Geometry) -> Separatrix | None:
    """The first X-point or wall that the largest region of closed lines meets as it grows."""
    if not isinstance(field, FluxFunctionField) or Axis.PERIODIC in geometry.axes:
        return None
    psi, (corner, _) = field.psi, geometry.bounds

    def level(even: Array, sign: int = 1) -> Array:
        return sign * psi.unchecked(corner + even * geometry.extent)

    saddles, hessians = find_saddles(level)
    saddles = corner + saddles * geometry.extent
    hessians = hessians / np.outer(*[geometry.extent] * 2)
    _, distinct = np.unique((saddles / geometry.extent).round(6), axis=0, return_index=True)
    inside = distinct[geometry.contains(saddles[distinct])]
    even = np.linspace([0, 0], [1, 1], _ALONG_WALL)
    ends = np.vstack(
        [saddles[inside], *(spread_over(geometry, even, face).points for face in geometry.faces)]
    )
    heights, found = psi.unchecked(ends), []
    for sign in (-1, 1):
        peaks = find_peaks(partial(level, sign=sign), 2)
        for place, top in zip(peaks.places, peaks.heights, strict=True):
            axis = corner + place * geometry.extent
            if place.min() > 0 and place.max() < 1 and geometry.contains(axis[None])[0]:
                depths = top - sign * heights
                # Only an end that is downhill all the way counts: not one in the private flux.
                order = np.argsort(depths)
                order = order[(order < len(inside)) | _is_least(depths)[order]]
                for k in order:
                    ray = sign * psi.unchecked(np.linspace(axis, ends[k], _ALONG_RAY))
                    if depths[k] > 0 and ray.min() >= ray[-1] - 1e-3 * depths[k]:
                        size = np.linalg.norm((ends[k] - axis) / geometry.extent)
                        x_points = saddles[inside], hessians[inside]
                        found.append(
                            (size, Separatrix(psi, axis, sign * top, heights[k], *x_points))
                        )
                        break
    return max(found, key=lambda each: each[0])[1] if found else None


@np.errstate(all="ignore")
def island_x_points(psi: Function, geometry: Geometry) -> tuple[Array, Array]:
    """The saddles of ψ in a periodic domain, as places ξ, with their Hessians in x."""
    shift = _OFF_SEAM * (np.array(geometry.axes) == Axis.PERIODIC)

    def wrapped(even: Array) -> Array:
        return np.where(shift > 0, (even + shift) % 1, even)

    found, hessians = find_saddles(lambda even: psi.unchecked(geometry.to_points(wrapped(even))))
    _, distinct = np.unique(found.round(6), axis=0, return_index=True)
    return wrapped(found[distinct]), hessians[distinct] / np.outer(*[geometry.extent] * 2)


def flux_coordinate(field: MagneticField, geometry: Geometry) -> Separatrix | None:
    """The equilibrium's own normalised ψ, or else that of the separatrix in the domain."""
    stated = field.equilibrium if isinstance(field, EquilibriumField) else None
    if stated is None or stated.o_point is None:
        return find_separatrix(field, geometry)
    none = np.empty((0, 2))
    return Separatrix(stated.psi, stated.o_point, stated.psi_axis, stated.psi_boundary, none, none)


def outer_midplane(
    flux: Separatrix, geometry: Geometry, inside: bool
) -> tuple[Array, Array, Array]:
    """Points, their distance from the axis and their normalised ψ, which rises. They crowd at 1."""
    outwards = np.eye(2)[geometry.radius_axis or 0]
    reach = np.linspace(0, max((geometry.bounds[1] - flux.axis) @ outwards, 0), _ALONG_MIDPLANE)
    edge = np.interp(
        1, np.fmax.accumulate(flux.normalised(flux.axis + reach[:, None] * outwards)), reach
    )
    beside = edge + reach[-1] * np.geomspace(1e-5, 3e-2, 60) * [[1], [-1]]
    reach = np.union1d(reach, beside.clip(0, reach[-1]))
    points = flux.axis + reach[:, None] * outwards
    levels = flux.normalised(points)
    kept = (levels == np.fmax.accumulate(levels)) & (geometry.contains(points) | (not inside))
    return points[kept], reach[kept], levels[kept].clip(0)


def on_outer_midplane(flux: Separatrix, geometry: Geometry, levels: Array) -> Array:
    """The points at these values of normalised ψ. One that is too large gives a point outside."""
    _, reach, known = outer_midplane(flux, geometry, inside=False)
    known, first = np.unique(np.sqrt(known), return_index=True)
    found = interpolate.PchipInterpolator(known, reach[first])(np.sqrt(levels))
    found = np.where(np.sqrt(levels) > 1.01 * known[-1], 2 * reach[-1], found)
    return np.asarray(flux.axis + found[:, None] * np.eye(2)[geometry.radius_axis or 0])


def _is_least(values: Array) -> Mask:
    return np.asarray((values <= np.roll(values, 1)) & (values <= np.roll(values, -1)))
