"""The load that a change in each parameter puts on the equation, linearised about its solution.

Differentiating ∇φ = R u and ∇·u + f = 0 in a parameter gives the same linear system for (δφ, δu),
with δf as its source, δR u as a slope, and the walls' own changes. So one solve with the factor in
hand gives the derivative of φ, and one adjoint solve gives a gradient in all the parameters.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.functions.base import TIME, Function, Values
from apfos_core.functions.composite import Composite
from apfos_core.functions.formula import Formula
from apfos_core.functions.profile import ParameterProfile
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import Dirichlet, HeatEquation, Neumann, Robin
from apfos_core.residuals.functional import SLOPE, Load
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.messages import InputError


class Sensitivity:
    """For a `temperature` whose coefficients are taken at its own φ."""

    def __init__(self, temperature: Temperature, quadratures: Sequence[Quadrature]) -> None:
        formulation = temperature.formulation
        self._profiles = profiles_of(formulation.equation)
        self._at = {each.face: formulation.at(each) for each in quadratures}
        self._pointwise: dict[str, Load] = defaultdict(dict)
        for at in self._at.values():
            changes = _on_wall if at.quadrature.face else _inside
            for name, key, change in changes(temperature, at):
                self._pointwise[name][key] = self._pointwise[name].get(key, 0) + change

    def loads(self, name: str) -> list[Load]:
        """One for a number, and one for each node of a profile."""
        own = self._pointwise[name]
        if name not in self._profiles:
            return [own]
        nodal = {key: self._nodal(name, key) for key in own}
        nodes = range(len(self._profiles[name].values))
        return [{key: own[key] * nodal[key][:, k] for key in own} for k in nodes]

    def gradient(self, name: str, adjoint: Load) -> Array:
        """`adjoint` · each of those."""
        total = np.zeros(self._profiles[name].values.shape if name in self._profiles else ())
        for key, change in self._pointwise[name].items():
            weighed = np.atleast_2d(change * adjoint[key]).sum(axis=0)
            total += weighed @ self._nodal(name, key) if name in self._profiles else weighed.sum()
        return total

    def _nodal(self, name: str, key: str | None) -> Array:
        at = self._at[None if key == SLOPE else key]
        return self._profiles[name].nodal_slopes(at.points, at.known)


class InitialSlope(Function):
    """The derivative of a transient's initial value in a number, or in one `node` of a profile."""

    def __init__(self, equation: HeatEquation, name: str, node: int) -> None:
        assert equation.initial
        super().__init__(equation.initial.label, equation.initial.coordinates)
        self._initial, self._name, self._node = equation.initial, name, node
        self._profile = profiles_of(equation).get(name)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        if self._name not in self._initial.parameters:
            return 0.0
        slope = _finite(self._initial.unchecked(points, (*derivative, self._name)))
        if self._profile is None:
            return slope
        return np.asarray(slope * self._profile.nodal_slopes(points, {})[:, self._node])


def profiles_of(equation: HeatEquation) -> dict[str, ParameterProfile]:
    """The varied parameters that are profiles, by name."""
    return {each.label: each for each in equation.parts if isinstance(each, ParameterProfile)}


_Changes = Iterator[tuple[str, str | None, Array]]


def _inside(temperature: Temperature, at: Coefficients) -> _Changes:
    equation, scales, done = at.equation, at.scales, dict[Any, Any]()
    for name, slope in _slopes(equation.source, at, done).items():
        yield name, None, slope * np.full(len(at.points), scales.length / scales.flux)
    if equation.inertia and equation.capacity:
        for name, slope in _slopes(equation.capacity, at, done).items():
            yield name, None, np.asarray(-slope * at.pace * (scales.length / scales.flux))
    across, ratio = (_slopes(each, at, done) for each in (equation.conductivity, equation.epsilon))
    if across or ratio or equation.field.parameters:
        flux = temperature.flux_at(at.quadrature)
        per_across, per_ratio = at.gradient_change(flux, 1, 0), at.gradient_change(flux, 0, 1)
        yield from ((name, SLOPE, per_across * slope) for name, slope in across.items())
        yield from ((name, SLOPE, per_ratio * slope) for name, slope in ratio.items())
        for name in equation.field.parameters:
            yield (
                name,
                SLOPE,
                at.gradient_turn(flux, *equation.field.parameter_slope(at.points, name)),
            )


def _on_wall(temperature: Temperature, at: Coefficients) -> _Changes:
    face, scales, points = at.quadrature.face, at.scales, at.points
    parts: list[tuple[Function, Array | float]] = []
    match at.equation.boundary[str(face)]:
        case Dirichlet(value):
            parts = [(value, 1 / scales.temperature)]
        case Neumann(inflow):
            parts = [(inflow, 1 / scales.flux)]
        case Robin(transfer, ambient):
            gap = ambient(points, known=at.known) - temperature.phi_at(at.quadrature)
            parts = [
                (transfer, gap / scales.flux),
                (ambient, transfer(points, known=at.known) / scales.flux),
            ]
    for function, factor in parts:
        for name, slope in _slopes(function, at, {}).items():
            yield name, face, slope * factor * np.ones(len(points))
        for name in at.equation.field.parameters if "b_n" in function.variables else ():
            yield (
                name,
                face,
                function(points, ("b_n",), at.known) * factor * _incidence_slope(at, name),
            )


def _slopes(function: Function | float, at: Coefficients, done: dict[Any, Any]) -> Values:
    if not isinstance(function, Function):
        return {}
    with np.errstate(all="ignore"):
        slopes = function.parameter_slopes(at.points, at.known, done)
    return {name: _finite(each) for name, each in slopes.items()}


def _finite(slope: Array | float) -> Array:
    """A formula such as a·x^b has no finite slope where it vanishes, and needs none."""
    return np.where(np.isfinite(slope), slope, 0)


def _incidence_slope(at: Coefficients, name: str) -> Array:
    """Of b_n = |B·n|/|B|."""
    field, normal = at.equation.field, at.quadrature.normal
    whole = np.vstack([field.vector(at.points), field.guide(at.points)])
    change, strength = np.vstack(field.parameter_slope(at.points, name)), np.hypot.reduce(whole)
    entering = np.sign((whole[:-1] * normal).sum(axis=0)) * (change[:-1] * normal).sum(axis=0)
    return np.asarray(
        (entering - at.known["b_n"] * (whole * change).sum(axis=0) / strength) / strength
    )


def require_differentiable(equation: HeatEquation) -> None:
    for part in equation.parts:
        if isinstance(part, ParameterProfile) and part.label in equation.field.parameters:
            raise InputError(
                f"field: it may use numbers that are varied, but not the profile {part.label}"
            )
        if isinstance(part, Composite) and isinstance(part.outer, Formula):
            for axis, each in enumerate(part.inputs):
                if (varied := each.parameters - {TIME}) and part.outer.jumps_along(axis):
                    raise InputError(
                        f"{part.label}: {min(varied)} moves a jump, which has no "
                        "derivative; write the step with tanh in place of heaviside or sign"
                    )
