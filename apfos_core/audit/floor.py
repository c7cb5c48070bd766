"""The error from an engine's floor on the resistance along B, which stands in for a smaller ε."""

import numpy as np

from apfos_core.audit.sites import Site
from apfos_core.residuals.functional import SLOPE

# Beside a separatrix φ nears its limit only as the fourth root of ε. The rest of the way is then
# four times the derivative in ln ε.
_SLOWEST_APPROACH = 4.0
_NO_TWIST = 1e-14  # A smaller ratio of B's two angular components is round-off.


def floor_error(site: Site, negligible: float) -> float:
    """The change in φ̂ if the floor were taken away, for a site of random probes inside.

    A cheap bound serves if it is below `negligible`.
    """
    subject, at = site.subject, site.at
    system, floor = subject.system, subject.system.least_resistance
    if not (at.resistance < floor).any():
        return 0.0
    temperature = system.temperature
    if temperature.geometry.is_toroidal:
        unevenness = _along_slowest_angle(site)
    elif floor * _largest_flux(site) < negligible**2:
        return 0.0
    else:
        unevenness = 0.0
    inside = temperature.formulation.at(system.quadratures[0])
    flux = temperature.flux_at(inside.quadrature) / inside.scales.flux
    along = (inside.direction * flux).sum(axis=0) / inside.conductivity
    slope = inside.direction * along * (floor - inside.resistance).clip(0)
    return max(_SLOWEST_APPROACH * subject.change_from({SLOPE: slope}), unevenness)


def _largest_flux(site: Site) -> float:
    """|û|/κ, which times the floor bounds the false gradient along B."""
    flux = site.subject.system.temperature.flux_at(site.probes) / site.at.scales.flux
    return float((np.hypot.reduce(flux) / site.at.conductivity).max())


def _along_slowest_angle(site: Site) -> float:
    """How much φ̂ varies along a line while that goes once round both angles.

    If lines twist very slowly, φ at the floor has not yet begun to even out along them, and its
    derivative in ε says nothing of how far it has to go.
    """
    at, probes, floor = site.at, site.probes, site.subject.system.least_resistance
    gradients = probes.chart_derivatives[0][probes.geometry.radius_first[1:]] * at.scales.length
    rates = [probes.norm(each) for each in (gradients * at.direction).sum(axis=1)]
    slowest = min((each for each in rates if each > _NO_TWIST * max(rates)), default=np.inf)
    slope = site.along * (1 - at.resistance / floor).clip(0)
    return probes.norm(slope) / (2 * np.pi * slowest)
