"""The error of an output, from how much it changed when the solution was refined."""

from itertools import product
from typing import NamedTuple

import numpy as np

from apfos_core.diagnostics.evidence import remaining_error
from apfos_core.diagnostics.wall_load import wall_load
from apfos_core.functionals.gauge import Gauge, Stations
from apfos_core.functionals.reading import Reading
from apfos_core.geometries.quadrature import PROBES, Quadrature, nearest_on_walls, scattered
from apfos_core.physics.equation import Dirichlet, probes_of
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import Temperature

#: A refinement is real if it takes the L2 error to this share of what it was, or less.
REAL_FALL = 0.4
# An output's error is taken to fall as this power of the L2 error, and a load's as the second.
_POWER, _POWER_FOR_LOAD = 1 / 2, 1 / 3
_LEAST_SHARE = 0.3  # Of the change; however far the L2 error fell, so much may be left.
# A change may happen to vanish at one point, so it is also taken at these distances in ξ.
_AROUND = 0.003, 0.015
# Some errors are the same at every resolution. Beside any change, φ and the load are taken to be
# out by these multiples of the relative L2 error.
_LEAST, _LEAST_FOR_LOAD = 1.0, 3.0
# With no change to go by, φ at a point may be out by this many times its L2 error. The load may be
# out by as many times the root of that, or by the second multiple of the error itself if less.
_UNTESTED, _UNTESTED_LOAD = 10.0, 1e4
_ROUND_OFF = 1e-14  # No sum of many terms is better than this share of itself.


class Accuracy(NamedTuple):
    """What a refinement did to the solution's relative L2 error.

    `error` is the finer solution's, and `fall` its share of the coarser one's. `untested` is any
    part of it that did not really fall, such as the error in space when only the steps shrank.
    """

    error: float
    fall: float
    untested: float


def error_of(
    reading: Reading, fine: Temperature, coarse: Temperature | None, accuracy: Accuracy
) -> float:
    """The absolute error that the `fine` solution puts into the figures of its `reading`."""
    probes = probes_of(fine.formulation.equation)
    size, error, untested = probes.norm(fine.phi_at(probes)), accuracy.error, accuracy.untested
    errors = []
    for part in reading.parts:
        gauge, has_load = part.gauge, "load" in part.gauge.formula.variables
        blur = {"phi": size * max(_LEAST * error, _UNTESTED * untested, _ROUND_OFF)}
        blur["phi"] = max(blur["phi"], _misfit_beside(gauge, fine))
        if has_load:
            rough = min(_UNTESTED * untested**0.5, _UNTESTED_LOAD * untested)
            share = max(_LEAST_FOR_LOAD * error, rough, _UNTESTED_LOAD * _ROUND_OFF)
            # Modes that φ hardly needs can shape the load, whose error is then the root of φ's.
            share = max(share, error**0.5 * fine.geometry.is_toroidal)
            blur["load"] = share * _size_of_load(gauge, fine)
        left = 0.0
        if coarse is not None:
            fall = min(accuracy.fall, REAL_FALL) ** (_POWER_FOR_LOAD if has_load else _POWER)
            changes = gauge.terms(fine) - gauge.terms(coarse)
            nearby = _around(gauge)
            spread = (
                np.abs(nearby.terms(fine) - nearby.terms(coarse)).max()
                if nearby
                else np.abs(changes).sum()
            )
            change = float(abs(changes.sum()) + fall * spread)
            left = max(remaining_error(change, fall), _LEAST_SHARE * change)
        errors.append(max(left, gauge.sway(fine, blur), _ROUND_OFF * abs(part.value)))
    return max(errors)


def _misfit_beside(gauge: Gauge, temperature: Temperature) -> float:
    """For one point close to a wall of a 2D domain, how far φ misses the wall's own value there.

    Beside a jump in that value the error is large, though no refinement may come near enough to
    change it.
    """
    geometry, (at, _) = temperature.geometry, gauge.sites[0]
    if geometry.dimension != 2 or len(gauge.sites) > 1 or len(at.weights) > 1 or not geometry.faces:
        return 0.0
    frozen = temperature if gauge.time is None else snapshot(temperature, gauge.time)
    ((_, foot),) = nearest_on_walls(geometry, at.points)
    condition = frozen.formulation.equation.boundary[str(foot.face)]
    is_near = (np.abs(foot.points - at.points) < _AROUND[0] * geometry.extent).all()
    # At t = 0 a transient has its initial value, which need not agree with the wall.
    if not (is_near and isinstance(condition, Dirichlet)) or gauge.time == 0:
        return 0.0
    value = condition.value(foot.points, (), frozen.formulation.equation.known_at(foot))
    return float(np.abs(frozen.phi_at(foot) - value).max())


def _size_of_load(gauge: Gauge, temperature: Temperature) -> float:
    """The mean load at the gauge's points or over the walls, or else the problem's unit of flux."""
    frozen = temperature if gauge.time is None else snapshot(temperature, gauge.time)
    own = sum(
        np.abs(site.weights * known["load"]).sum()
        for site, known in zip(gauge.sites, gauge.solved(temperature), strict=True)
    ) / sum(np.abs(site.weights).sum() for site in gauge.sites)
    walls = [scattered(frozen.geometry, PROBES // 16, face=face) for face in frozen.geometry.faces]
    usual = np.mean([np.abs(wall_load(frozen, each)).mean() for each in walls])
    return float(max(own, usual) or frozen.formulation.scales.flux)


def _around(gauge: Gauge) -> Gauge | None:
    """For a gauge with one point, one with points all round it, which each have its weight."""
    if sum(len(site.weights) for site in gauge.sites) > 1:
        return None
    ((at, weight),) = gauge.sites
    geometry = at.geometry
    stencil = np.array(list(product((-1, 0, 1), repeat=geometry.dimension)))
    reference = (at.reference + np.vstack([step * stencil for step in _AROUND])).clip(0, 1)
    if at.face is None:
        if not geometry.fills_chart:
            reference = reference[geometry.contains(geometry.to_points(reference))]
        found = [Quadrature(geometry, reference, np.ones(len(reference)))]
    elif geometry.fills_chart:
        reference = geometry.off_pole(geometry.spread(reference, at.face).reference)
        found = [Quadrature(geometry, reference, np.ones(len(reference)), at.face)]
    else:
        feet = nearest_on_walls(geometry, geometry.to_points(reference))
        found = [wall for _, wall in feet if wall.face == at.face]
    sites = [Stations(each, np.repeat(weight, len(each.weights))) for each in (at, *found)]
    return Gauge(gauge.formula, sites, gauge.time)
