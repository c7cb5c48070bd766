"""Tests a solution's heat balance against smooth functions that its engine did not choose.

For any v that vanishes where φ is held, the true flux has

    ∫ u·∇v = ∫ (source − reaction φ) v + ∮ (u·n) v

The multiple of v that would close the gap is a part of the error of φ. The data here are the
audit's own, so heat that an engine has lost shows even if it renders the data well.
"""

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.sites import Subject
from apfos_core.geometries.base import Axis
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Dirichlet, Free

# The integrals may err by this share of their terms, as they do round a null of B. A smaller loss
# is left to the checks of the data.
_QUADRATURE = 1e-3


def balance_error(subject: Subject) -> float:
    """The root mean square of the correction to φ̂ that the worst test function asks for."""
    formulation, temperature = subject.formulation, subject.system.temperature
    conditions, geometry = formulation.equation.boundary, formulation.geometry
    held = [face for face, each in conditions.items() if isinstance(each, Dirichlet | Free)]
    if held and not geometry.fills_chart:
        return 0.0  # No simple function vanishes on a polygon's wall.
    inside, *walls = subject.system.quadratures
    at, (tests, slopes) = formulation.at(inside), _tests(inside, held)
    gradients = np.einsum("tkn,kin->tin", slopes, inside.chart_derivatives[0] * at.scales.length)
    (made,) = temperature.model.values([formulation.scheme.net_source(at)], at)
    flux = temperature.flux_at(inside) / at.scales.flux
    terms = np.array([tests * made, -(gradients * flux).sum(axis=1)])
    gaps, moved = terms.sum(axis=0) @ at.measure, np.abs(terms).sum(axis=0) @ at.measure
    along = (gradients * at.direction).sum(axis=1) ** 2 * (1 / at.resistance.clip(1e-100) - 1)
    energies = at.conductivity * ((gradients**2).sum(axis=1) + along)
    energies = (energies + np.abs(at.reaction) * tests**2) @ at.measure
    for on in map(formulation.at, walls):
        if on.wall and on.wall.value is None:
            own, phi = _tests(on.quadrature, held)[0], temperature.scaled_phi(on.quadrature)
            gaps += own * (on.wall.inflow - on.wall.transfer * phi) @ on.measure
            energies += own**2 * np.abs(on.wall.transfer) @ on.measure
    sizes = np.sqrt(tests**2 @ at.measure / at.measure.sum())
    gaps = (np.abs(gaps) - _QUADRATURE * moved).clip(0)
    return float((gaps * sizes / np.where(energies > 0, energies, np.inf)).max())


def _tests(points: Quadrature, held: list[str]) -> tuple[Array, Array]:
    """The test functions (T, N) and their derivatives in ξ (T, d, N).

    The first is the plainest that vanishes on the held faces. The others are that times the
    square of one bounded coordinate, which is smooth on a pole too.
    """
    geometry, places = points.geometry, points.reference.T
    factors, slopes = np.ones(places.shape), np.zeros(places.shape)
    for axis, side in (geometry.faces[face] for face in held):
        at = places[axis]
        own, slope = (1 - at**2, -2 * at) if side else (at, 1.0)
        slopes[axis] = slopes[axis] * own + factors[axis] * slope
        factors[axis] *= own
    first = factors.prod(axis=0)
    gradient = np.array([s * np.delete(factors, k, 0).prod(axis=0) for k, s in enumerate(slopes)])
    tests, gradients = [first], [gradient]
    for axis, at in enumerate(places):
        if geometry.axes[axis] is not Axis.PERIODIC:
            tests.append(first * at**2)
            gradients.append(gradient * at**2)
            gradients[-1][axis] += 2 * at * first
    return np.array(tests), np.array(gradients)
