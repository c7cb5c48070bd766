"""The units in which a problem is of size one."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.fields.magnetic import MagneticField
from apfos_core.functions.base import require_positive
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.physics.equation import Dirichlet, HeatEquation, Neumann, Robin
from apfos_core.support.messages import InputError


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


def measure_scales(equation: HeatEquation) -> Scales:
    inside = scattered(equation.geometry).over(equation.end)
    length = float(equation.geometry.extent.min())
    known = equation.known_at(inside)
    values = equation.conductivity(inside.points, known=known)
    require_positive(equation.conductivity, inside.points, values, known)
    conductivity = float(np.exp(_mean(np.log(values), inside)))

    levels, inflows = [], [np.zeros(1)]
    for face, condition in equation.boundary.items():
        wall = scattered(equation.geometry, PROBES // 8, face=face).over(equation.end)
        match condition:
            case Dirichlet(value=level) | Robin(ambient=level):
                levels.append(level(wall.points, known=equation.known_at(wall)))
            case Neumann(inflow=inflow):
                inflows.append(inflow(wall.points, known=equation.known_at(wall)))
    if equation.initial:
        levels.append(equation.initial(inside.points))
    elif equation.state:
        levels = [*(levels or [np.zeros(1)]), equation.state.phi(inside)]
    walls = np.concatenate(levels or [np.zeros(1)])
    spread = float(np.ptp(walls)) / 2
    heating = np.abs(equation.source(inside.points, known=known)).mean() * length / 10
    heating += np.abs(np.concatenate(inflows)).mean()
    if equation.is_wave and equation.modulation:
        walls, spread = np.zeros(1), 0.0
        heating = np.abs(equation.modulation(inside.points, known=known)).mean() * length / 10
    # In a short time, the heat is stored where it is put.
    conductance = conductivity / length
    if equation.capacity and (equation.end or equation.is_wave):
        capacity = np.abs(equation.capacity(inside.points, known=known)).mean()
        conductance += (
            capacity * length / 10 * (1 / equation.end if equation.end else equation.frequency)
        )
    offset = float(walls.min()) + spread
    # With nothing to move φ, only a nonlinear equation has a unit of its own.
    unit = abs(offset) * equation.is_nonlinear or 1.0
    temperature = max(spread, float(heating / conductance)) or unit
    return Scales(length, conductivity, field_scale(equation.field, inside), temperature, offset)


def field_scale(field: MagneticField, inside: Quadrature) -> float:
    """The size of B in the domain's own plane: only that part carries heat anywhere."""
    in_plane = _mean(np.hypot.reduce(field.vector(inside.points)), inside)
    scale = in_plane or _mean(np.abs(field.guide(inside.points)), inside)
    if scale == 0:
        raise InputError("field: B is zero everywhere, so it has no direction; give a nonzero one")
    return scale


def _mean(values: Array, quadrature: Quadrature) -> float:
    return float(np.average(values, weights=quadrature.measure))
