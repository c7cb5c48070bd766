"""What a step misses if φ passes a narrow band of the data between two of its stages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.integrals import integral_over_phi
from apfos_core.evolution.coupled import HeldSystem
from apfos_core.evolution.enthalpy import Enthalpy, sharp_bands, table_range, touching
from apfos_core.evolution.radau import Radau
from apfos_core.functions.base import Function
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import Neumann, Robin
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation

# φ is taken to be linear in time over each of this many parts of a step.
_PARTS = 32
# Over a smaller share of its table's range, a difference of the integral has too few digits.
_LEAST_RISE = 1e-7
# A latent heat is slight if it is below this share of the heat that a point stores in the step.
_SLIGHT = 0.03


class Missed(NamedTuple):
    """The `change` in φ̂ that the missed heat would make, and the `width` in φ̂ of the band."""

    change: float = 0.0
    width: float = np.inf


NOTHING_MISSED = Missed()


def missed_heat(
    held: HeldSystem, formulation: Formulation, method: Radau, first: Load, values: Load
) -> Missed:
    """Compare the stages' mean of each load with its integral along the path of φ.

    Args:
        held: The step's system, which spreads the heat as the step would have.
        formulation: That of a stage in the middle of the step.
        method: The step's.
        first: φ̂ when it begins, inside and on each face.
        values: φ̂ in its stages there, each with shape (s, N).
    """
    load: Load = {}
    width, unit = np.inf, formulation.scales.temperature
    for at in held.coefficients(formulation):
        face = at.quadrature.face
        path = method.basis(np.linspace(0, 1, _PARTS + 1))
        for function, factor in _loads(at):
            if not (bands := sharp_bands(function, at, first[face], values[face])):
                continue
            levels = np.vstack([first[face], path[1:] @ values[face]])
            if (met := touching(bands, at, levels)).any():
                gap = _gap(function, at, levels, values[face], method)
                load[face] = met * gap * factor
                width = min(width, *(each.width / unit for each in bands))
    if not load:
        return NOTHING_MISSED
    change = held.system.sampled(held.system.responses([load]), [load], False)[None][0]
    # The held system gives the response to a load that lasts for 1/σ of the step.
    return Missed(method.rate * float(np.sqrt(change**2 @ held.weights)), width)


def error_between_stages(at: Coefficients, method: Radau, stages: Array) -> Array:
    """The mean square error of φ̂ over a step at each point, from a slight latent heat.

    Such a heat hardly disturbs the enthalpy's course in time, so it puts a small jump in φ's, which
    the polynomial through the `stages` (s, N) rounds off. A large one is a kink, and is left out.
    """
    if not (at.equation.capacity and "phi" in at.equation.capacity.variables):
        return np.zeros(stages.shape[1])
    path = method.basis((np.arange(_PARTS) + 0.5) / _PARTS)
    levels = np.vstack([stages, path @ stages])
    heats, between = np.split(Enthalpy(at, levels)(levels), [len(stages)])
    gaps, stored = between - path @ heats, np.ptp(heats, axis=0)
    is_slight = np.abs(gaps).max(axis=0) < _SLIGHT * stored
    errors = gaps * np.ptp(stages, axis=0) / np.where(is_slight, stored, np.inf)
    return np.asarray((errors**2).mean(axis=0))


def _loads(at: Coefficients) -> Iterator[tuple[Function, Array | float]]:
    """Each datum that brings heat to these points, and the factor that makes a load of it."""
    scales, face = at.scales, at.quadrature.face
    match at.equation.boundary[face] if face else None:
        case None:
            yield at.equation.source, scales.length / scales.flux
        case Neumann(inflow):
            yield inflow, 1 / scales.flux
        case Robin(transfer, ambient) if "phi" in transfer.variables:
            yield transfer, (ambient(at.points, known=at.known) - at.known["phi"]) / scales.flux


def _gap(function: Function, at: Coefficients, path: Array, stages: Array, method: Radau) -> Array:
    """The function's mean along the path of φ̂ at each point, less its mean over the stages."""
    scales, (low, high) = at.scales, table_range(at, path, stages)
    integral = integral_over_phi(function, at.quadrature, at.known, low, high)
    path, stages = (scales.offset + scales.temperature * each for each in (path, stages))
    rises = np.diff(path, axis=0)
    is_level = np.abs(rises) < _LEAST_RISE * (high - low)
    means = np.diff(integral(path), axis=0) / np.where(is_level, 1, rises)
    means = np.where(is_level, integral.integrand(path[1:]), means)
    return np.asarray(means.mean(axis=0) - method.weights @ integral.integrand(stages))
