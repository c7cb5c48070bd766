"""The heat that is stored at a point, H(φ) = ∫ capacity dφ, which is called the enthalpy.

A step takes capacity ∂φ/∂t as the slope in time of H. So it stores the right heat even if it
passes over a latent heat, which is a narrow peak of the capacity.
"""

from collections.abc import Callable, Sequence

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import NARROW, Band, bands_of, is_sharp
from apfos_core.diagnostics.integrals import Integral, integral_over_phi
from apfos_core.evolution.coupled import MixedVariable
from apfos_core.functions.base import Function
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.scheme import Formulation

#: φ at any points, in the user's units.
Field = Callable[[Quadrature], Array]


def table_range(at: Coefficients, *levels: Array) -> tuple[float, float]:
    """A range of φ round these values of φ̂, rounded so that it serves for many steps."""
    scales, state = at.scales, at.equation.state
    assert state
    least, most = min(each.min() for each in levels), max(each.max() for each in levels)
    unit = 2 ** np.ceil(np.log2(max(most - least, 1) / 2))
    ends = unit * np.array([np.floor(least / unit - 0.25), np.ceil(most / unit + 0.25)])
    low, high = (scales.offset + scales.temperature * ends).clip(*state.bounds).tolist()
    if low < high:
        return low, high
    # The values lie wholly beyond a bound, where a datum keeps the value that it has there.
    width = min(scales.temperature, state.bounds[1] - state.bounds[0])
    return (low, low + width) if low == state.bounds[0] else (high - width, high)


def sharp_bands(function: Function | None, at: Coefficients, *levels: Array) -> list[Band]:
    """The function's jumps and narrow features near these values of φ̂, at the points of `at`."""
    if not (function and "phi" in function.variables and at.equation.state):
        return []
    # A feature is narrow against all the range that φ covers, which includes the expected one.
    low, high = table_range(at, *levels, np.array([-1.0, 1.0]))
    found = bands_of(function, at.equation.geometry, at.quadrature.face, low, high)
    return [each for each in found if is_sharp(each, high - low, at.equation.state.bounds)]


def touching(bands: Sequence[Band], at: Coefficients, levels: Array) -> Array:
    """One for each point whose values of φ̂, with shape (k, N), meet a band, and else zero."""
    met = np.zeros(len(at.points), dtype=bool)
    low, high = at.scales.offset + at.scales.temperature * np.sort(levels, axis=0)[[0, -1]]
    for band in bands:
        # Its width is that of the narrower piece beside it, and the other may hold the very peak.
        reach = min(4 * band.width, 2 * NARROW * at.scales.temperature)
        ends = low - reach, high + reach
        first, last = (band.side(at.points, at.known | {"phi": each}) > 0 for each in ends)
        met |= first != last
    return met.astype(float)


def usual_capacity(formulation: Formulation, phi: Field, points: Quadrature) -> Array:
    """The capacity near that φ, in the user's units, with any narrow peak or dip left out.

    It is the median of three values, which lie further apart than a narrow feature is wide.
    """
    capacity, state = formulation.equation.capacity, formulation.equation.state
    assert capacity
    assert state
    reach = 2 * NARROW * formulation.scales.temperature
    near = (phi(points) + reach * np.array([[-1], [0], [1]])).clip(*state.bounds)
    return np.asarray(np.median([capacity(points.points, known={"phi": e}) for e in near], axis=0))


class Enthalpy:
    """H as a function of φ̂ at the points of `at`, in the units of `Coefficients.capacity` times φ̂.

    It is exact over a range that holds the given `levels` of φ̂, and goes on linearly beyond.
    """

    def __init__(self, at: Coefficients, *levels: Array) -> None:
        function, points = at.equation.capacity, at.quadrature
        assert function
        self._at, self._scales, self._span = at, at.scales, table_range(at, *levels)
        self._unit = at.scales.length**2 / at.scales.conductivity
        kept: dict[tuple[float, float], Integral] = points.remembered("enthalpy", function, dict)
        if self._span not in kept:
            kept.clear()
            kept[self._span] = integral_over_phi(function, points, {}, *self._span)
        self._integral = kept[self._span]

    def __call__(self, level: Array) -> Array:
        return self._integral(self._phi(level)) * (self._unit / self._scales.temperature)

    def capacity(self, level: Array) -> Array:
        """The slope of H."""
        return self._integral.integrand(self._phi(level)) * self._unit

    def inverse(self, values: Array, tilt: Array) -> Array:
        """The φ̂ at which H + `tilt` φ̂ has these values."""
        scales, tilt = self._scales, tilt / self._unit
        values = values * (scales.temperature / self._unit) + tilt * scales.offset
        return scales.level(self._integral.inverse(values, tilt))

    def covers(self, level: Array) -> bool:
        """Whether it is exact at all these values."""
        assert self._at.equation.state
        phi = self._phi(level).clip(*self._at.equation.state.bounds)
        return bool(self._span[0] <= phi.min() and phi.max() <= self._span[1])

    def _phi(self, level: Array) -> Array:
        return self._scales.offset + self._scales.temperature * level


class Storing:
    """capacity ∂φ̂/∂t in each stage of one step, at some points.

    Args:
        stages: The coefficients of each stage there.
        derivative: The method's matrix, over the step's length.
        start: φ̂ when the step begins.
        surplus: The heat that is stored then, beyond the H of that φ̂.
        reached: Other values of φ̂ for which H must be exact.
    """

    def __init__(
        self,
        stages: Sequence[Coefficients],
        derivative: Array,
        start: Array,
        surplus: Array | float = 0.0,
        reached: Sequence[Array] = (),
    ) -> None:
        self._stages, self.derivative, self._start = stages, derivative, start
        self._surplus, capacity = surplus, stages[0].equation.capacity
        assert capacity
        depends = "phi" in capacity.variables
        self.enthalpies = [Enthalpy(at, start, *reached) for at in stages] if depends else []
        self._firsts = [each(start) + surplus for each in self.enthalpies]
        self._is_shared = not capacity.is_timed

    def powers(self, levels: Array) -> Array:
        """From φ̂ in all the stages; shape (s, N)."""
        if not self.enthalpies:
            capacities = np.array([at.capacity for at in self._stages])
            rises = capacities * (self.derivative @ (levels - self._start))
            return np.asarray(rises - self.derivative.sum(axis=1)[:, None] * self._surplus)
        if self._is_shared:
            return np.asarray(self.derivative @ (self.enthalpies[0](levels) - self._firsts[0]))
        rows = zip(self.derivative, self.enthalpies, self._firsts, strict=True)
        return np.array([slopes @ (heat(levels) - first) for slopes, heat, first in rows])

    def covers(self, levels: Array) -> bool:
        """Whether the powers are exact for these values of φ̂."""
        return all(each.covers(levels) for each in self.enthalpies[:1])


class HeatAndLevel(MixedVariable):
    """The iterate y = φ̂ + H/c, for a held system with the capacity c.

    Within a latent heat φ̂ stands still while H moves, and within a dip of the capacity H stands
    still. y moves in both, so a correction that the held system asks for cannot overshoot far.
    Where the capacity is high, this is the iteration that is named after Chernoff.
    """

    # Two would be right where the capacity is the held one, but is barely stable in a latent heat.
    gain = 1.6

    def __init__(self, storing: Storing, held: Array) -> None:
        self._stages, self._derivative, self._held = storing.enthalpies, storing.derivative, held

    def iterate(self, levels: Array) -> Array:
        heats = [stage(each) for stage, each in zip(self._stages, levels, strict=True)]
        return np.asarray(levels + np.array(heats) / self._held)

    def levels(self, iterate: Array) -> Array:
        pairs = zip(self._stages, iterate * self._held, strict=True)
        return np.array([stage.inverse(each, self._held) for stage, each in pairs])

    def surplus(self, given: Array, found: Array, rate: float) -> Array:
        """The heat that the last round stored, beyond the H of the φ̂ that it `found`.

        The loads were made from the `given` φ̂. Within a latent heat, a small gap between the two is
        a large one in H. The next step takes that up, so heat is conserved however soon the
        iteration stops.
        """
        held = np.linalg.solve(self._derivative, rate * self._held * (found - given))[-1]
        return np.asarray(self._stages[-1](given[-1]) + held - self._stages[-1](found[-1]))
