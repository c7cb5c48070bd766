"""A computed solution as the state about which the equation is next linearised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import State
from apfos_core.physics.first_guess import Guess
from apfos_core.residuals.temperature import Temperature

# A step may take φ this share of the way to where a formula loses its value.
_TOWARDS_EDGE = 0.7


@dataclass(frozen=True, eq=False)
class Computed(State):
    """The `temperature`, kept within `bounds` and at each point near an `earlier` state.

    A limit at each point, unlike one damping factor, lets no stray undershoot hold up all the rest.
    `reach` is the change that is allowed even where φ is small, and `longest` is the most that is.
    """

    temperature: Temperature
    bounds: tuple[float, float]
    earlier: State | None = None
    reach: float = 0.0
    longest: float = np.inf

    @classmethod
    def of(cls, temperature: Temperature, guess: Guess, margin: float) -> Self:
        """It keeps that `margin` from where a formula loses its value, and forgets older states."""
        formulation = temperature.formulation
        bare = replace(
            formulation, equation=replace(formulation.equation, state=None, inertia=None)
        )
        return cls(
            replace(temperature, formulation=bare), (guess.low + margin, guess.high - margin)
        )

    def phi(self, quadrature: Quadrature) -> Array:
        return self.wanted_and_limited(quadrature)[1]

    def flux(self, quadrature: Quadrature) -> Array:
        wanted, limited = self.wanted_and_limited(quadrature)
        # A model of φ alone needs the conductivities for its flux, but no drift.
        formulation = self.temperature.formulation.linearised(self.without_flux)
        flux = replace(self.temperature, formulation=formulation).flux_at(quadrature)
        return np.where(wanted == limited, flux, 0)

    @property
    def without_flux(self) -> State:
        return Given(self.phi, self.bounds)

    def wanted_and_limited(self, quadrature: Quadrature) -> tuple[Array, Array]:
        return quadrature.remembered("state", self, partial(self._limit, quadrature))

    def _limit(self, quadrature: Quadrature) -> tuple[Array, Array]:
        low, high = self.bounds
        limited = wanted = self.temperature.phi_at(quadrature)
        if self.earlier:
            before = self.earlier.phi(quadrature)
            step = np.minimum(2 * np.maximum(np.abs(before), self.reach), self.longest)
            down, up = (
                np.minimum(step, _TOWARDS_EDGE * room) for room in (before - low, high - before)
            )
            limited = wanted.clip(before - down, before + up)
        return wanted, limited.clip(low, high)

    def owning(self, temperature: Temperature) -> Temperature:
        """The temperature, with coefficients that are taken at this state."""
        formulation = temperature.formulation
        return replace(temperature, formulation=formulation.linearised(self))


@dataclass(frozen=True, eq=False)
class Given(State):
    """A φ alone, at which the conductivities only lag."""

    values: Callable[[Quadrature], Array]
    bounds: tuple[float, float]

    def phi(self, quadrature: Quadrature) -> Array:
        return self.values(quadrature).clip(*self.bounds)


def snapshot(temperature: Temperature, time: float) -> Temperature:
    """For points that have no times of their own."""
    formulation = temperature.formulation.at_time(time)
    if isinstance(state := formulation.equation.state, Computed):
        formulation = formulation.linearised(
            replace(state, temperature=snapshot(state.temperature, time))
        )
    return replace(temperature, formulation=formulation)


def about_itself(temperature: Temperature, guess: State | None, margin: float) -> Temperature:
    """With the coefficients of its own φ, if they depend on it and so there is a `guess`."""
    if not isinstance(guess, Guess):
        return temperature
    return Computed.of(temperature, guess, margin).owning(temperature)


def at_own_phi(temperature: Temperature, bounds: tuple[float, float] | None) -> Temperature:
    """The same, within `bounds` that are already known."""
    return about_itself(temperature, Guess(1, *bounds), 0) if bounds else temperature
