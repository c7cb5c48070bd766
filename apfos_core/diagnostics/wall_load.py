"""The heat flux into a wall, −u·n.

On a Neumann or Robin wall the condition itself gives it, as accurately as φ. On a Dirichlet wall,
or one whose transfer is so large that it is nearly that, it is the model's own flux. But at tiny ε
a flux g(ψ) B from wall to wall costs almost nothing, so elements that do not follow the field leave
g to noise. The conduction law along each line fixes it:

    ∫ (resistance/κ) u·dl = φ(end) − φ(start)
"""

from contextlib import suppress

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.diagnostics.separatrix import find_separatrix
from apfos_core.fields.magnetic import FluxFunctionField
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature, scattered
from apfos_core.physics.equation import Dirichlet
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import CHUNK, Temperature
from apfos_core.support.clock import is_overdue
from apfos_core.support.deferred import ndimage
from apfos_core.support.messages import InputError

# Above this resistance along the field, elements fix g better than an integral along a line would.
_FREE_FLOW = 1e-5
# An error in φ reaches about this deep, in the domain's size. The load is then less in error
# by the condition than by the flux if the transfer is below that layer's conductance.
_DEPTH = 0.01
# No line is traced from a point if it and so many neighbours take this share of the mean heat.
_NEIGHBOURS, _UNLIT = 15, 1e-3
# A line's step, in the domain's size, and as many as take it several times round.
_STEP, _MOST_STEPS = 0.01, 1000


def wall_load(temperature: Temperature, wall: Quadrature) -> Array:
    formulation = temperature.formulation
    own = -(temperature.flux_at(wall) * wall.normal).sum(axis=0)
    # A saved result may have lost the callables that the rest needs.
    with suppress(InputError):
        at = formulation.at(wall)
        if at.wall and at.wall.value is None:
            inflow = at.wall.inflow - at.wall.transfer * temperature.scaled_phi(wall)
            given = -inflow * formulation.scales.flux * temperature.conductivity_factor
            crossing = (at.direction * wall.normal).sum(axis=0) ** 2
            conductance = at.conductivity * (1 + crossing / at.resistance.clip(1e-100)) / _DEPTH
            return np.asarray(own + (given - own) / (1 + (at.wall.transfer / conductance) ** 2))
        if temperature.model.leaves_flow_free and flows_freely(formulation):
            heat = ndimage.maximum_filter1d(np.abs(own * wall.measure), _NEIGHBOURS)
            lit = heat > _UNLIT * heat.mean()
            own[lit] += _spurious_flow(temperature, wall, lit)
    return np.asarray(own)


def flows_freely(formulation: Formulation) -> bool:
    """Whether the domain is a vessel round a plasma, with lines that hardly resist a flux."""
    if find_separatrix(formulation.equation.field, formulation.geometry) is None:
        return False
    return bool(np.median(formulation.at(scattered(formulation.geometry)).resistance) < _FREE_FLOW)


def _spurious_flow(temperature: Temperature, wall: Quadrature, lit: Mask) -> Array:
    """g B·n at the `lit` points, on the lines that end on a Dirichlet wall too."""
    formulation, geometry = temperature.formulation, temperature.geometry
    field, scales, count = formulation.equation.field, formulation.scales, int(lit.sum())
    assert isinstance(field, FluxFunctionField)
    entering, starts = (field.vector(wall.points) * wall.normal).sum(axis=0)[lit], wall.points[lit]
    lines, points, steps, ends = _trace(field, geometry, starts, -np.sign(entering), scales.field)
    rise = np.full(count, np.nan)
    for face, arrived in _by_face(geometry, ends).items():
        if isinstance(condition := formulation.equation.boundary[face], Dirichlet):
            start = formulation.equation.boundary[str(wall.face)]
            assert isinstance(start, Dirichlet)
            rise[arrived] = condition.value(ends[arrived]) - start.value(starts[arrived])
    driven, resisted = np.zeros((2, count))
    for some in (
        np.split(np.arange(len(lines)), range(CHUNK, len(lines), CHUNK)) if len(lines) else ()
    ):
        at = formulation.at(Quadrature.at(geometry, points[some]))
        vector, weights = at.field * scales.field, steps[some] * at.resistance / at.conductivity
        driven += np.bincount(
            lines[some], weights * (temperature.flux_at(at.quadrature) * vector).sum(axis=0), count
        )
        resisted += np.bincount(lines[some], weights * (vector**2).sum(axis=0), count)
    driven += rise * np.sign(entering) * scales.conductivity * temperature.conductivity_factor
    return np.asarray(np.nan_to_num(driven / np.where(resisted > 0, resisted, np.inf)) * entering)


def _by_face(geometry: Geometry, ends: Array) -> dict[str, Mask]:
    faces = np.array(
        [geometry.nearest_face(end) if np.isfinite(end).all() else None for end in ends]
    )
    return {face: faces == face for face in geometry.faces if face in faces}


@np.errstate(all="ignore")
def _trace(
    field: FluxFunctionField, geometry: Geometry, starts: Array, senses: Array, usual: float
) -> tuple[Indices, Array, Array, Array]:
    """Steps of dx/dτ = ±B: each one's line, middle and Δτ, and then where each line ends, or NaN.

    They shorten with B near an X-point, where most of a line's resistance lies.
    """
    here, levels, moving = starts.copy(), field.psi(starts), np.arange(len(starts))
    longest = _STEP * geometry.extent.max()
    lengths, taken = np.full(len(starts), longest), []

    def on_line(points: Array) -> Array:
        slope = field.psi.gradient(points)
        return np.asarray(
            points
            - (slope * (field.psi(points) - levels[moving]) / (slope**2).sum(axis=0).clip(1e-300)).T
        )

    for _ in range(_MOST_STEPS):
        vector = field.vector(here[moving]).T
        steps = lengths[moving] / np.maximum(np.hypot(*vector.T), usual / 3)
        signed = (steps * senses[moving])[:, None]
        middles = on_line(here[moving] + signed / 2 * vector)
        ends = on_line(here[moving] + signed * field.vector(middles).T)
        inside = geometry.contains(middles) & geometry.contains(ends)
        taken.append((moving[inside], middles[inside], steps[inside]))
        here[moving[inside]] = ends[inside]
        lengths[moving[~inside]] /= 3
        if not len(moving := moving[lengths[moving] > longest / 300]) or is_overdue():
            break
    here[moving] = np.nan
    lines, points, steps = map(np.concatenate, zip(*taken, strict=True))
    return lines, points, steps, here
