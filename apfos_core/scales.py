"""The units in which a problem is of size one."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.boundary import Inflow, Transfer, Value
from apfos_core.errors import InputError
from apfos_core.problem import Problem
from apfos_core.sites import Sites, scattered_sites

_PROBES = 2048


@dataclass(frozen=True)
class Scales:
    """Inside, φ = offset + temperature φ̂, and lengths, κ and B are multiples of the rest."""

    length: float
    conductivity: float
    field: float
    temperature: float
    offset: float

    @property
    def flux(self) -> float:
        return self.conductivity * self.temperature / self.length

    def level(self, phi: Array) -> Array:
        """φ̂ from φ."""
        return (phi - self.offset) / self.temperature


def measure_scales(problem: Problem) -> Scales:
    inside = scattered_sites(problem.geometry, _PROBES, seed=0)
    length = float(problem.geometry.extent.min())
    conductivity = float(np.exp(_mean(np.log(problem.conductivity(inside.points)), inside)))

    levels, inflows = [], [np.zeros(1)]
    for face, condition in problem.boundary.items():
        points = scattered_sites(problem.geometry, _PROBES // 8, seed=0, face=face).points
        match condition:
            case Value(value=level) | Transfer(ambient=level):
                levels.append(level(points))
            case Inflow(inflow=inflow):
                inflows.append(inflow(points))
    walls = np.concatenate(levels or [np.zeros(1)])
    spread = float(np.ptp(walls)) / 2
    heating = np.abs(problem.source(inside.points)).mean() * length / 10
    heating += np.abs(np.concatenate(inflows)).mean()
    temperature = max(spread, float(heating) * length / conductivity) or 1.0
    offset = float(walls.min()) + spread
    return Scales(length, conductivity, _field_scale(problem, inside), temperature, offset)


def _field_scale(problem: Problem, inside: Sites) -> float:
    """The size of B in the domain's own plane: only that part carries heat anywhere."""
    in_plane = _mean(np.hypot.reduce(problem.field.vector(inside.points)), inside)
    scale = in_plane or _mean(np.abs(problem.field.guide(inside.points)), inside)
    if scale == 0:
        raise InputError("field: B is zero everywhere, so it has no direction; give a nonzero one")
    return scale


def _mean(values: Array, sites: Sites) -> float:
    return float(np.average(values, weights=sites.measure))
