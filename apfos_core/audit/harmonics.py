"""Finds how short a wave a datum needs along each axis, once it is seen to be unresolved."""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.misfits import Misfit
from apfos_core.engines.base import Demand
from apfos_core.geometries.base import Axis
from apfos_core.geometries.quadrature import Quadrature

# Samples round an angle. It is a prime, so no harmonic that people choose falls on to the mean.
_SAMPLES = 2053
_LINES = 3  # Along each axis, through the probes where the misfit does most harm.
# The demand lists the probes that hold this share of the squared harm.
_BULK = 0.9
# The axis that lacks most gains at least this factor, so that every demand makes progress.
_LEAST_GROWTH = 1.3


def demand_of(misfit: Misfit, fall: float) -> Demand:
    """What would bring the misfit's harm down to that share of itself."""
    site, order = misfit.site, np.argsort(-misfit.harms)
    squares = np.cumsum((misfit.harms[order] / (misfit.harms.max() or 1)) ** 2)
    worst = order[: np.searchsorted(squares, _BULK * squares[-1]) + 1]
    places, geometry = site.probes.reference[worst], site.probes.geometry
    present = np.hypot.reduce(site.subject.system.wavevectors(site.probes.some(worst)), axis=1)
    present = present.min(axis=0)
    if not geometry.fills_chart:
        return Demand(misfit.audited.datum, places, _LEAST_GROWTH * present)
    allowed = fall * float(np.sqrt((misfit.gaps[:, worst] ** 2).sum(axis=0).mean()))
    needed, lacking, face = present.copy(), np.zeros(len(present)), site.probes.face
    for axis in range(geometry.dimension):
        if face is None or axis != geometry.faces[face].axis:
            wavenumbers, tails = _tails(misfit, places[:_LINES], axis)
            # A shorter wave does less harm, so more of it may be left out.
            harmful = tails * np.minimum(present[axis] / wavenumbers, 1) > allowed
            needed[axis] = wavenumbers[harmful].max(initial=present[axis])
            lacking[axis] = np.interp(present[axis], wavenumbers, tails)
    axis = int(lacking.argmax())
    needed[axis] = max(needed[axis], _LEAST_GROWTH * present[axis])
    return Demand(misfit.audited.datum, places, needed)


def _tails(misfit: Misfit, places: Array, axis: int) -> tuple[Array, Array]:
    """Rising wavenumbers, and the size of the datum in the waves from each one up.

    It is sampled on lines along that axis through the places. An interval is taken as half a turn,
    as for Chebyshev's polynomials.
    """
    probes, subject = misfit.site.probes, misfit.site.subject
    is_angle = probes.geometry.axes[axis] is Axis.PERIODIC
    turns = (np.arange(_SAMPLES) + 1 / 4) / _SAMPLES
    lines = places[:, None].repeat(_SAMPLES, axis=1)
    lines[..., axis] = turns if is_angle else (1 - np.cos(2 * np.pi * turns)) / 2
    reference = probes.geometry.off_pole(lines.reshape(-1, places.shape[1]))
    points = Quadrature(probes.geometry, reference, np.ones(len(reference)), probes.face)
    values = misfit.audited.read(subject.formulation.at(points)).reshape(-1, len(places), _SAMPLES)
    squares = 2 * (np.abs(np.fft.rfft(values, norm="forward")) ** 2).sum(axis=0).max(axis=0)[1:]
    orders = np.arange(2, len(squares) + 2, dtype=np.float64)
    return orders * (2 * np.pi if is_angle else 2.0), np.sqrt(np.cumsum(squares[::-1])[::-1])
