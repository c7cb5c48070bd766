"""The equation's coefficients at a set of points, in scaled units: all that an engine sees of it.

In a 2D domain, B has a part of size P and direction p in the plane, and a guide field G out of it.
The conduction law then reads, with nothing divided by ε,

    κ ∇φ = u across p,    (P² + εG²) κ p·∇φ = ε |B|² p·u

Write that as ∇φ = R u. Where the data depend on φ, Newton's method about a state (φ₀, u₀) turns the
source's slope into a reaction, an inflow's into a Robin condition, and that of R into a drift:

    ∇φ − (φ − φ₀) R′(φ₀) u₀ = R(φ₀) u

R′ is as small as ε along B, so every step is asymptotic-preserving too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.functions.base import Function, require_positive
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Anisotropy, Dirichlet, HeatEquation, Neumann, Robin
from apfos_core.physics.expression import (
    EPSILON,
    PHI,
    Coefficient,
    Expression,
    Slot,
    Unknown,
    dot,
    total,
)
from apfos_core.physics.scales import Scales


class WallData(NamedTuple):
    """φ̂ = `value` if there is one, and otherwise u·n = `inflow` − `transfer` φ̂."""

    value: Array | None = None
    inflow: Array | float = 0.0
    transfer: Array | float = 0.0


@dataclass(frozen=True)
class Coefficients:
    """Scalars have shape (N,) and vectors (d, N). Nothing is computed until it is asked for."""

    equation: HeatEquation
    scales: Scales
    quadrature: Quadrature

    @property
    def points(self) -> Array:
        """Shape (N, d), in the user's units."""
        return self.quadrature.points

    @property
    def dimension(self) -> int:
        return self.equation.geometry.dimension

    @cached_property
    def source(self) -> Array:
        """With the parts of the reaction that act on the offset of φ and on the state."""
        equation, scales = self.equation, self.scales
        source = np.zeros(len(self.points))
        if equation.is_wave and equation.modulation:
            source += self._values("modulation", equation.modulation)
        elif not equation.is_wave:
            source += self._values("source", equation.source) - scales.offset * self._stated_rate
            source += self._state_rate * (self.known.get("phi", 0) - scales.offset)
        if equation.inertia and equation.inertia.lag:
            source -= self._capacity * self._lag
        return source * (scales.length / scales.flux)

    def stand_in_for_source(self, values: Callable[[], Array]) -> None:
        """From now on, take these values for the stated source at these points.

        An engine may give values with which its own points integrate a narrow source correctly.
        """
        self.quadrature.remembered("source", self.equation.source, values)

    @cached_property
    def reaction(self) -> Array | float:
        rate = self._stated_rate + self._state_rate
        return rate * (self.scales.length**2 / self.scales.conductivity)

    @cached_property
    def capacity(self) -> Array:
        """The factor on ∂φ̂/∂t, with t in the user's unit."""
        return self._capacity * (self.scales.length**2 / self.scales.conductivity)

    @property
    def storage(self) -> Expression:
        """capacity ∂φ̂/∂t, for a model whose last axis is t/end. A capacity in φ only lags."""
        assert self.equation.end
        return self.capacity / self.equation.end * PHI.d(self.dimension)

    @property
    def pace(self) -> Array | float:
        """∂φ/∂t at the state, in the user's units."""
        inertia = self.equation.inertia
        return inertia.rate * self.known.get("phi", 0.0) + self._lag if inertia else 0.0

    @property
    def times(self) -> Array | float:
        return self.equation.time if self.quadrature.times is None else self.quadrature.times

    @cached_property
    def _capacity(self) -> Array:
        assert self.equation.capacity
        if (inertia := self.equation.inertia) and inertia.capacity:
            return inertia.capacity(self.quadrature)
        return self._positive("capacity", self.equation.capacity)

    @cached_property
    def _lag(self) -> Array | float:
        inertia = self.equation.inertia
        return inertia.lag(self.quadrature) if inertia and inertia.lag else 0.0

    @cached_property
    def _stated_rate(self) -> Array | float:
        """The reaction that acts on φ itself."""
        given, inertia = self.equation.reaction, self.equation.inertia
        rate = self._values("reaction", given) if given else 0.0
        return rate + inertia.rate * self._capacity if inertia else rate

    @cached_property
    def _state_rate(self) -> Array | float:
        """The reaction that acts on φ's distance from the state."""
        equation, rate = self.equation, -self._slope(self.equation.source)
        inertia = equation.inertia
        if inertia and not inertia.capacity and equation.capacity and not equation.is_wave:
            return rate + self._slope(equation.capacity) * self.pace
        return rate

    @cached_property
    def conductivity(self) -> Array:
        return self._positive("conductivity", self.equation.conductivity) / self.scales.conductivity

    @cached_property
    def drift(self) -> tuple[Array, Array] | None:
        """w = R′u₀ and w φ̂₀, each (d, N), if a conductivity depends on φ."""
        equation, scales = self.equation, self.scales
        if not (equation.state and any(each.variables for each in equation.conductivities)):
            return None
        if (flux := equation.state.flux(self.quadrature)) is None:
            return None
        slopes = map(self._slope, (equation.conductivity, equation.epsilon))
        drift = self.gradient_change(flux, *slopes) * scales.temperature
        return drift, drift * (0 if equation.is_wave else scales.level(self.known["phi"]))

    def driving(self, flux: Array, other: "Coefficients") -> Array:
        """(R − the other's R) û for fluxes (…, d, N), in scaled units."""
        if self.equation.field is not other.equation.field:
            return self._resisted(flux, 1, self.resistance) - other._resisted(
                flux, 1, other.resistance
            )
        # Apart, or the round-off in one part would swamp the other at tiny ε.
        ratio = self.conductivity / other.conductivity
        return self._resisted(flux, 1 - ratio, self.resistance - ratio * other.resistance)

    def _resisted(self, flux: Array, across: Coefficient, along: Coefficient) -> Array:
        parallel = self.direction * (self.direction * flux).sum(axis=-2, keepdims=True)
        return np.asarray((across * (flux - parallel) + along * parallel) / self.conductivity)

    def gradient_change(
        self, flux: Array, conductivity: Coefficient, epsilon: Coefficient
    ) -> Array:
        """δR u in scaled units, for these changes in κ and ε and a flux u in the user's units."""
        growth = conductivity / (self.conductivity * self.scales.conductivity)
        rising = (
            self.strength_squared * self.in_plane_squared / np.where(self.drive, self.drive, 1) ** 2
        )
        return self._resisted(
            flux / self.scales.flux, -growth, rising * epsilon - growth * self.resistance
        )

    def gradient_turn(self, flux: Array, vector: Array, guide: Array) -> Array:
        """The same for changes in B, where R u = (u − (1 − resistance) p (p·u))/κ."""
        flux, p, field = flux / (self.scales.flux * self.conductivity), self.direction, self.field
        vector, guide = vector / self.scales.field, guide / self.scales.field
        size = np.sqrt(np.where(self.in_plane_squared > 0, self.in_plane_squared, np.inf))
        turn = (vector - p * (p * vector).sum(axis=0)) / size
        tilt = self.in_plane_squared * self._of_field(self.equation.field.guide) * guide
        tilt -= self.guide_squared * (field * vector).sum(axis=0)
        rise = (
            2 * self.epsilon * (1 - self.epsilon) * tilt / np.where(self.drive, self.drive, 1) ** 2
        )
        along, turned = (p * flux).sum(axis=0), (turn * flux).sum(axis=0)
        return np.asarray(rise * p * along - (1 - self.resistance) * (turn * along + p * turned))

    @cached_property
    def conductivity_gradient(self) -> Array:
        gradient = self._gradient("conductivity", self.equation.conductivity)
        return gradient / self.scales.conductivity

    @cached_property
    def epsilon(self) -> Array | float:
        epsilon = self.equation.epsilon
        if not isinstance(epsilon, Function):
            return epsilon
        if isinstance(epsilon, Anisotropy):
            self._positive("parallel conductivity", epsilon.along)
        return self._positive("epsilon", epsilon, or_zero=True)

    def resolved(self, expression: Expression) -> dict[Slot | None, Coefficient]:
        """At this ε, which is not even evaluated for an expression that does not hold it."""
        holds_epsilon = any(power for _, power in expression.coefficients)
        return expression.at(self.epsilon if holds_epsilon else 1.0)

    @property
    def epsilon_gradient(self) -> Array | None:
        """None where ε is a number."""
        epsilon = self.equation.epsilon
        return self._gradient("epsilon", epsilon) if isinstance(epsilon, Function) else None

    @cached_property
    def wall(self) -> WallData | None:
        """The condition on this face, or None if it is free."""
        scales, phi = self.scales, self.known.get("phi", self.scales.offset)
        is_driven = not self.equation.is_wave
        match self.equation.boundary[str(self.quadrature.face)]:
            case Dirichlet(value):
                return WallData(is_driven * scales.level(self._values("value", value)))
            case Neumann(given):
                inflow, rate = self._values("inflow", given), -self._slope(given)
            case Robin(transfer, ambient):
                rate = self._positive("transfer", transfer, or_zero=True)
                gap = self._values("ambient", ambient) - phi
                inflow, rate = rate * gap, rate - self._slope(transfer) * gap
            case _:
                return None
        inflow = is_driven * (inflow + rate * (phi - scales.offset)) / scales.flux
        return WallData(inflow=inflow, transfer=rate * (scales.length / scales.conductivity))

    @cached_property
    def measure(self) -> Array:
        """The volume or area that each point stands for, with any turn round a torus."""
        turns = self.equation.geometry.radius_axis is not None
        power = self.dimension + turns - (self.quadrature.face is not None)
        return self.quadrature.physical_measure / self.scales.length**power

    @cached_property
    def field(self) -> Array:
        """B without its guide component."""
        return self._of_field(self.equation.field.vector)

    @cached_property
    def in_plane_squared(self) -> Array:
        """P²."""
        return np.asarray((self.field**2).sum(axis=0))

    @cached_property
    def guide_squared(self) -> Array:
        return self._of_field(self.equation.field.guide) ** 2

    @property
    def strength_squared(self) -> Array:
        """|B|²."""
        return self.in_plane_squared + self.guide_squared

    @property
    def inverse_strength_squared(self) -> Array:
        """1/|B|², and zero on a null."""
        return 1 / np.where(self.strength_squared > 0, self.strength_squared, np.inf)

    @cached_property
    def direction(self) -> Array:
        """p, and zero where P vanishes."""
        return self.field / np.sqrt(np.where(self.in_plane_squared > 0, self.in_plane_squared, 1))

    @property
    def parallel_law(self) -> tuple[Expression, Expression]:
        """The factors on κ p·∇φ and on p·u, with ε as a symbol."""
        return self.in_plane_squared + EPSILON * self.guide_squared, EPSILON * self.strength_squared

    @cached_property
    def drive(self) -> Array:
        """The first of those at this ε."""
        return np.asarray(self.parallel_law[0].at(self.epsilon)[None])

    @cached_property
    def resistance(self) -> Array:
        """Their ratio: the resistance along p against that across it, or 1 where there is no p."""
        has_direction, resisting = self.in_plane_squared > 0, self.parallel_law[1].at(self.epsilon)
        return np.where(has_direction, resisting[None] / np.where(has_direction, self.drive, 1), 1)

    @property
    def field_jacobian(self) -> Array:
        """∂B_i/∂x_j, shape (i, j, N)."""
        return self._of_field(self.equation.field.jacobian) * self.scales.length

    @cached_property
    def guide_squared_gradient(self) -> Array:
        guide, slope = map(
            self._of_field, (self.equation.field.guide, self.equation.field.guide_gradient)
        )
        return 2 * guide * slope * self.scales.length

    @cached_property
    def field_divergence(self) -> Array:
        return self.known_divergence(self.field, self.field_jacobian)

    def known_divergence(self, vector: Array, jacobian: Array) -> Array:
        """∇·v from v and ∂v_i/∂x_j."""
        bending = sum(vector[axis] * value for axis, value in self._curvature.items())
        return np.asarray(np.trace(jacobian) + bending)

    def gradient(self, unknown: Unknown) -> list[Expression]:
        return [unknown.d(axis) for axis in range(self.dimension)]

    def divergence(self, vector: list[Unknown]) -> Expression:
        bending = total(vector[axis] * value for axis, value in self._curvature.items())
        return total(component.d(axis) for axis, component in enumerate(vector)) + bending

    def diffusion(self, unknown: Unknown) -> Expression:
        """∇·(κ∇unknown)."""
        bending = total(unknown.d(axis) * value for axis, value in self._curvature.items())
        laplacian = total(unknown.d(axis, axis) for axis in range(self.dimension)) + bending
        drift = dot(self.conductivity_gradient, self.gradient(unknown))
        return self.conductivity * laplacian + drift

    @property
    def _curvature(self) -> dict[int, Array]:
        """In axisymmetric or cylindrical coordinates ∇·v gains v_R/R."""
        axis = 0 if self.equation.geometry.cylindrical else self.equation.geometry.radius_axis
        return {} if axis is None else {axis: self.scales.length / self.points[:, axis]}

    @cached_property
    def known(self) -> dict[str, Array]:
        """The variables, in the user's units."""
        return self.equation.known_at(self.quadrature)

    def _values(self, name: str, function: Function) -> Array:
        if self._needs_known(function):
            return function(self.points, known=self.known)
        return self.quadrature.remembered(name, function, lambda: function(self.points))

    def _needs_known(self, function: Function) -> bool:
        return bool(function.variables) or (function.is_timed and self.quadrature.times is not None)

    def _positive(self, name: str, function: Function, or_zero: bool = False) -> Array:
        known = self.known if self._needs_known(function) else None
        return require_positive(function, self.points, self._values(name, function), known, or_zero)

    def _slope(self, function: Function | float) -> Array | float:
        """In φ."""
        if isinstance(function, Function) and "phi" in function.variables:
            return function(self.points, ("phi",), self.known)
        return 0.0

    def _gradient(self, name: str, function: Function) -> Array:
        slope = partial(function.gradient, self.points, self.known if function.is_timed else None)
        return self.quadrature.remembered(f"∇{name}", function, slope) * self.scales.length

    def _of_field(self, part: Callable[[Array], Array]) -> Array:
        values = partial(part, self.points)
        return (
            self.quadrature.remembered(part.__name__, self.equation.field, values)
            / self.scales.field
        )
