"""Slight changes in B that join field lines which would otherwise be apart.

At tiny ε they matter out of all proportion to their size. An engine may reproduce B to six digits,
and still have found the limit of the field without them.
"""

from functools import lru_cache

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.sites import Site
from apfos_core.diagnostics.separatrix import island_x_points
from apfos_core.fields.magnetic import FluxFunctionField, MagneticField
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.box import BoxGeometry
from apfos_core.geometries.quadrature import Quadrature

_SURFACES = 128  # Across the domain, on which a tilt is sought.
# Points round each surface. A ripple can have one sign at a few, so many more confirm a spiral.
_TO_SUSPECT, _TO_CONFIRM = 7, 64
_SLIGHT = 1e-2  # Any engine's own indicators feel a steeper tilt.
_ROUND_OFF = 1e-14  # In the tilt against a curved surface.
_NEAR_NULL = 0.1  # Of the largest B in the plane; a field with no weaker probe has no X-point.
# A short circuit across a strip moves φ elsewhere by about this share of the step that it removes.
_SHARE_OF_STEP = 0.4


def spiral_error(site: Site) -> float:
    """The error of φ̂ where lines cross the closed surfaces of the chart at a slight angle t.

    Conduction along them then adds t²/ε to that across the surfaces. The solution's own flux along
    B must carry that heat, which the law along B tests once it is averaged round each surface.
    """
    subject, geometry = site.subject, site.probes.geometry
    if geometry.follows_field or geometry.axes.count(Axis.PERIODIC) != geometry.dimension - 1:
        return 0.0
    return _spiral_error(Site(subject, _on_surfaces(geometry, _TO_SUSPECT))) and _spiral_error(
        Site(subject, _on_surfaces(geometry, _TO_CONFIRM))
    )


def _spiral_error(surfaces: Site) -> float:
    subject, geometry = surfaces.subject, surfaces.probes.geometry
    at, gradient = surfaces.at, surfaces.probes.chart_derivatives[0][geometry.radius_first[0]]
    spacing = 1 / (np.hypot.reduce(gradient) * at.scales.length * _SURFACES)
    normal = gradient / np.hypot.reduce(gradient)
    tilts = (at.direction * normal).sum(axis=0)
    rows, least = tilts.reshape(_SURFACES, -1), _ROUND_OFF * (not isinstance(geometry, BoxGeometry))
    is_spiral = (rows.min(axis=1) > least) | (rows.max(axis=1) < -least)
    is_spiral &= np.abs(rows).max(axis=1) < _SLIGHT
    if not is_spiral.any():
        return 0.0
    flux = subject.system.temperature.flux_at(surfaces.probes) / at.scales.flux
    resisted = at.resistance * (at.direction * flux).sum(axis=0) / at.conductivity
    slopes = (surfaces.gradient * normal).sum(axis=0)
    unmet = tilts * (tilts * slopes - resisted) / (tilts**2 + at.resistance).clip(1e-300)
    steps = (unmet * spacing).reshape(_SURFACES, -1).mean(axis=1) * is_spiral
    return float(np.std(np.cumsum(steps)))


def island_error(site: Site) -> float:
    """The error of φ̂ from islands that are too thin for an engine with one resolution all over.

    An island flattens φ across its width, which goes as the root of the perturbation.
    """
    subject, geometry, field = site.subject, site.probes.geometry, site.at.equation.field
    strengths, is_uniform = (
        site.at.in_plane_squared,
        len(subject.system.wavevectors(site.probes)) == 1,
    )
    if not (is_uniform and strengths.min() < _NEAR_NULL**2 * strengths.max()):
        return 0.0
    if not len((found := _x_points(field, geometry))[0]):
        return 0.0
    places, normals, aspects = found
    centres = Site(subject, Quadrature(geometry, places, np.ones(len(places))))
    length = centres.at.scales.length
    # The longest island that the domain can hold has the largest width for its aspect.
    widths = aspects * geometry.extent.max() / (np.pi * length)
    edges = Quadrature.at(geometry, centres.probes.points + normals * (widths * length)[:, None])
    dominance = aspects**2 / subject.formulation.at(edges).resistance.clip(1e-100)
    is_thin = widths * np.abs(centres.waves @ normals[..., None]).max(axis=(1, 2)) < 1
    flattened = 1 / (1 + dominance.clip(1e-100) ** -2)
    return float(_SHARE_OF_STEP * (is_thin * flattened * widths * centres.steepness).max())


@lru_cache(maxsize=4)
def _on_surfaces(geometry: Geometry, count: int) -> Quadrature:
    # Random angles, because an even spread is in step with some harmonic.
    angles = np.random.default_rng(count).random((count, geometry.dimension))
    reference = np.tile(angles, (_SURFACES, 1))
    levels = (np.arange(_SURFACES) + 0.5) / _SURFACES
    reference[:, geometry.radius_first[0]] = levels.repeat(count)
    return Quadrature(geometry, reference, np.ones(len(reference)))


@lru_cache(maxsize=4)
def _x_points(field: MagneticField, geometry: Geometry) -> tuple[Array, Array, Array]:
    """Their places ξ, the direction in x across each island, and the slope of its separatrix."""
    if not isinstance(field, FluxFunctionField) or geometry.follows_field:
        return np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0)
    places = geometry.off_pole(island_x_points(field.psi, geometry)[0])
    if not len(places):
        return places, places, np.zeros(0)
    curvatures, axes = np.linalg.eigh(field.psi.hessian(geometry.to_points(places)).T)
    sizes, is_saddle = np.abs(curvatures), curvatures.prod(axis=1) < 0
    normals = axes[np.arange(len(places)), :, sizes.argmax(axis=1)]
    aspects = np.sqrt(sizes.min(axis=1) / sizes.max(axis=1))
    return places[is_saddle], normals[is_saddle], aspects[is_saddle]
