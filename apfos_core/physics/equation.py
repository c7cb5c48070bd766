"""The heat equation in a magnetic field of direction b:

    capacity ∂φ/∂t − ∇·u + reaction φ = source

    u = κ (∇⊥φ + ∇∥φ/ε),    ∇∥ = b b·∇,    ∇⊥ = ∇ − ∇∥

−u is the heat flux, and n the outward normal of a wall. κ, ε, the capacity, the source and the
inflows may depend on φ, and the equation is then linearised about a state. An engine sees no time:
a driver states ∂φ/∂t in terms of φ, which leaves a steady equation with a reaction.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from apfos_core.arrays import Array
from apfos_core.fields.magnetic import MagneticField
from apfos_core.functions.base import TIME, Function, Values
from apfos_core.functions.composite import Composite
from apfos_core.functions.formula import Formula
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered


@dataclass(frozen=True)
class Dirichlet:
    """φ = value."""

    value: Function


@dataclass(frozen=True)
class Neumann:
    """u·n = inflow."""

    inflow: Function


@dataclass(frozen=True)
class Robin:
    """u·n = transfer (ambient − φ)."""

    transfer: Function
    ambient: Function


@dataclass(frozen=True)
class Free:
    """No condition: observations must stand in for one."""


Condition: TypeAlias = Dirichlet | Neumann | Robin | Free


class Anisotropy(Composite):
    """ε = κ⊥/κ∥."""

    def __init__(self, across: Function, along: Function) -> None:
        ratio = Formula("_across/_along", along.label, (*along.coordinates, "_across", "_along"))
        super().__init__(ratio, [across, along], along.coordinates)

    @property
    def along(self) -> Function:
        return self.inputs[-1]


class State(ABC):
    """A φ and a u, in the user's units, about which to linearise."""

    #: Between these, every formula has a value.
    bounds: tuple[float, float]

    @abstractmethod
    def phi(self, quadrature: Quadrature) -> Array: ...

    def flux(self, quadrature: Quadrature) -> Array | None:
        """Shape (d, N). Where it is zero, or if there is none, the conductivities only lag."""
        return None


class Inertia(NamedTuple):
    """∂φ/∂t = `rate` φ + `lag`, which gives its values at any points.

    If a `capacity` is given in the same way, it stands in for the equation's own.
    """

    rate: float
    lag: Callable[[Quadrature], Array] | None = None
    capacity: Callable[[Quadrature], Array] | None = None


@dataclass(frozen=True)
class HeatEquation:
    """In the user's units, with a condition for each face of the geometry.

    A transient runs from `initial` at t = 0 to the `end`, and its data are taken at the `time`.
    With a `frequency`, the source gains `modulation` cos ωt. If it `is_wave`, φ stands for the
    small change that the modulation alone makes to the state.

    It holds no exact solution, since that must not reach a solver.
    """

    geometry: Geometry
    field: MagneticField
    conductivity: Function
    epsilon: Function | float
    source: Function
    boundary: dict[str, Condition]
    reaction: Function | None = None
    state: State | None = None
    capacity: Function | None = None
    initial: Function | None = None
    end: float | None = None
    modulation: Function | None = None
    frequency: float | None = None
    time: float = 0.0
    inertia: Inertia | None = None
    is_wave: bool = False

    @property
    def span(self) -> float | None:
        """The length of the run or of one period, or None if it is steady."""
        return 1 / self.frequency if self.frequency else self.end

    @property
    def is_nonlinear(self) -> bool:
        return any("phi" in each.variables for each, _ in self.functions())

    def linearise(self, state: State) -> Self:
        """The linear equation whose solution is Newton's next iterate."""
        return replace(self, state=state)

    def with_values(self, values: Values) -> Self:
        """With other values for the parameters that can be varied."""
        done: dict[Function, Function] = {}

        def changed(holder: object) -> dict[str, Any]:
            parts = vars(holder).items()
            return {
                key: each.with_values(values, done)
                for key, each in parts
                if isinstance(each, Function | MagneticField)
            }

        boundary = {face: type(each)(**changed(each)) for face, each in self.boundary.items()}
        time = float(values.get(TIME, self.time))
        return replace(self, **changed(self), boundary=boundary, time=time)

    def with_functions(self, changed: Mapping[Function, Function]) -> Self:
        """With other functions in place of some of its own."""

        def parts(holder: object) -> dict[str, Any]:
            own = vars(holder).items()
            return {key: changed.get(each, each) for key, each in own if isinstance(each, Function)}

        boundary = {face: type(each)(**parts(each)) for face, each in self.boundary.items()}
        return replace(self, **parts(self), boundary=boundary)

    @property
    def parts(self) -> list[Function]:
        """Every function in it, and all that those are made from."""
        wholes = *self.field.inputs, *(each for each, _ in self.functions())
        return [
            part
            for each in wholes
            for part in (each.parts() if isinstance(each, Composite) else [each])
        ]

    @property
    def is_varied(self) -> bool:
        """Whether it has parameters that a fit or a gradient varies."""
        return any(each.parameters for each in self.parts)

    def known_at(self, quadrature: Quadrature) -> dict[str, Array]:
        """The variables that the functions on these points use."""
        used = {
            name
            for each, face in self.functions()
            if face in (None, quadrature.face)
            for name in each.variables
        }
        known = {"phi": self.state.phi(quadrature)} if "phi" in used and self.state else {}
        if quadrature.times is not None:
            known[TIME] = quadrature.times
        if "b_n" in used:
            known["b_n"] = incidence(self.field, quadrature)
        return known

    @property
    def conductivities(self) -> list[Function]:
        """κ, and ε if it varies."""
        return [each for each in (self.conductivity, self.epsilon) if isinstance(each, Function)]

    def functions(self) -> Iterator[tuple[Function, str | None]]:
        """All but the field's, each with the face on which it holds, or None for the inside."""
        inside = *self.conductivities, self.source, self.reaction
        timed = self.capacity, self.initial, self.modulation
        yield from ((each, None) for each in (*inside, *timed) if each)
        for face, condition in self.boundary.items():
            yield from ((each, face) for each in vars(condition).values())


def incidence(field: MagneticField, wall: Quadrature) -> Array:
    """The variable b_n, which is |B·n|/|B|, at points on a face."""
    vector = field.vector(wall.points)
    strength = np.hypot(np.hypot.reduce(vector), field.guide(wall.points))
    return np.asarray(np.abs((vector * wall.normal).sum(axis=0)) / np.where(strength, strength, 1))


def probes_of(equation: HeatEquation, count: int = PROBES // 4) -> Quadrature:
    """Scattered points, with times over its span if it has one."""
    return scattered(equation.geometry, count).over(equation.span)
