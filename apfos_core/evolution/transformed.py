"""Solves a problem whose conductivity has a band in φ, for Kirchhoff's potential Θ.

Any engine solves for Θ as it would for φ. An error δΘ is an error δΘ/k in φ, so the tolerance on Θ
is tightened, and the estimate widened, by what the transform does to an error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import (
    Band,
    bands_of,
    expected_range,
    is_sharp,
    may_have_bands,
    range_of,
    sharp_bands_of,
)
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.engines.base import Estimate, Job, Solved
from apfos_core.functions.base import Function
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.physics.equation import Anisotropy, HeatEquation, State
from apfos_core.physics.first_guess import Guess
from apfos_core.physics.kirchhoff import PRECISION, Potential
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.potential import from_potential
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.outcome import Status

#: Solves a job for whatever its equation's unknown is.
Solve = Callable[[Job], Estimate]

# The table reaches so many times the expected range of φ beyond either end of that range.
_REACH = 2.0
# An error of Θ that is not spread evenly may do this many times the harm of one that is.
_UNEVEN = 3.0
_MOST_SOLVES = 5  # Each has a wider table or a tighter tolerance than the one before.
_FINEST = 1e-13  # No engine can meet a tighter tolerance.
# Beyond the table the equation is not the one that was asked, so it may fail for that alone.
_WORTH_AGAIN = Status.CONVERGED, Status.NO_STEADY_STATE, Status.BREAKDOWN
_NEARBY = 1e3  # Behind a barrier, φ may cover this many times its expected range.
_GRAZING = 1e-6  # A field that meets a wall at a smaller angle lies in it.


def solve_with_transform(job: Job, solve: Solve) -> Estimate:
    """Solve for Θ if a conductivity has a sharp band within the range of φ, and else for φ.

    The range is first foreseen, and then taken from the solution.
    """
    if not any(each.variables for each in job.formulation.equation.conductivities):
        return solve(job)
    usual = _foreseen(job.formulation)
    if not _banded(job.formulation.equation, usual):
        found = solve(job)
        is_final = found.status in (Status.MAX_SECONDS, Status.INTERRUPTED)
        if is_final or not may_have_bands(job.formulation):
            return found
        usual = range_of(found.temperature)
        if not _banded(job.formulation.equation, usual):
            return found
    transform = _Transform(job, usual)
    found = solve(transform.job)
    for _ in range(_MOST_SOLVES - 1):
        if found.status not in _WORTH_AGAIN or not transform.adjust(found):
            break
        found = solve(transform.job)
    return transform.read(found)


def _foreseen(formulation: Formulation) -> tuple[float, float]:
    """The expected range of φ, widened to any sharp band of a conductivity not far beyond it."""
    (low, high), (least, most) = (expected_range(formulation, each) for each in (1, _NEARBY))
    values = [
        band.value + side * band.width * (band.kind == "steep")
        for function in formulation.equation.conductivities
        for band, _ in sharp_bands_of(formulation, function)
        for side in (-1, 1)
        if least < band.value < most
    ]
    return min([low, *values]), max([high, *values])


def _banded(equation: HeatEquation, usual: tuple[float, float]) -> Function | None:
    """The conductivity whose profile is to be k, if one has a sharp band at a fixed φ."""

    def has_band(function: Function) -> bool:
        assert equation.state
        found = bands_of(function, equation.geometry, None, *usual)
        span, bounds = usual[1] - usual[0], equation.state.bounds
        return any(not each.locus and is_sharp(each, span, bounds) for each in found)

    if has_band(equation.conductivity):
        return equation.conductivity
    # Unless lines end on a wall, φ is level along them, whatever the parallel conductivity is.
    epsilon = equation.epsilon
    if isinstance(epsilon, Anisotropy) and has_band(epsilon.along) and _has_open_lines(equation):
        return epsilon.along
    return None


def _has_open_lines(equation: HeatEquation) -> bool:
    for face in equation.geometry.faces:
        wall = scattered(equation.geometry, PROBES // 32, face=face)
        field = equation.field.vector(wall.points)
        if np.abs((field * wall.normal).sum(axis=0)).max() > _GRAZING * np.abs(field).max():
            return True
    return False


class _AsPotential(State):
    """A state that is given as φ, for the equation for Θ. The flux is the same in both."""

    bounds = -np.inf, np.inf

    def __init__(self, state: State, potential: Potential) -> None:
        self._state, self._potential = state, potential

    def phi(self, quadrature: Quadrature) -> Array:
        return self._potential.theta(self._state.phi(quadrature))

    def flux(self, quadrature: Quadrature) -> Array | None:
        return self._state.flux(quadrature)


class _Transform:
    """One table of k and one tolerance on Θ, each of which a solution may show to fall short."""

    def __init__(self, job: Job, usual: tuple[float, float]) -> None:
        self._asked, equation = job, job.formulation.equation
        assert isinstance(equation.state, Guess)
        self._guess, self._conductivity = equation.state, _banded(equation, usual)
        self._probes = scattered(equation.geometry, 2 * PROBES).over(equation.end)
        self._tabulate(usual)

    def _tabulate(self, usual: tuple[float, float]) -> None:
        equation, guess, goal = self._asked.formulation.equation, self._guess, self._asked.goal
        assert self._conductivity
        span = usual[1] - usual[0]
        margin = min(goal.tolerance, 1e-3) / 10 * span
        self._limits = guess.low + margin, guess.high - margin
        low, high = np.clip([usual[0] - _REACH * span, usual[1] + _REACH * span], *self._limits)
        bands: list[Band] = bands_of(self._conductivity, equation.geometry, None, *usual)
        bands += bands_of(self._conductivity, equation.geometry, None, low, high)
        cuts = np.union1d(np.linspace(low, high, 41), [each.value for each in bands])
        jumps = np.unique([each.value for each in bands if each.kind != "steep" and not each.locus])
        inside = max(usual[0], low), min(usual[1], high)
        self.potential = Potential.of(
            self._conductivity, equation, np.unique(cuts.clip(low, high)), jumps, inside
        )
        first = guess.function and self.potential.of_function(guess.function)
        formulation = formulate(self.potential.transformed(equation), first)
        start = self._asked.start and _AsPotential(self._asked.start, self.potential)
        self.job = replace(self._asked, formulation=formulation, start=start)
        # Until there is a solution, Θ is taken to be spread evenly over its range.
        count = len(self._probes.weights)
        first_theta, last_theta = self.potential.theta(np.array(inside)).tolist()
        even = np.linspace(first_theta, last_theta, count)
        self._aim(goal.tolerance**2 / self._error_of_phi(even, goal.tolerance) / 2)

    def _aim(self, tolerance: float) -> None:
        tolerance = float(np.clip(tolerance, _FINEST, self._asked.goal.tolerance))
        self.job = replace(self.job, goal=replace(self.job.goal, tolerance=tolerance))

    def adjust(self, found: Estimate) -> bool:
        """Widen the table or tighten the tolerance, if the solution needs either."""
        tolerance, own = self._asked.goal.tolerance, self.job.goal.tolerance
        if self._is_cut_short(found.temperature):
            ends = self.potential.table.inverse(
                np.array(range_of(found.temperature)) - self.potential.middle
            )
            # Where k rises with φ, its last value sends φ much too far.
            table = self.potential.bounds
            far = np.array(table) + 10 * (table[1] - table[0]) * np.array([-1, 1])
            low, high = ends.clip(*far).clip(*self._limits).tolist()
            self._tabulate((low, high))
            return True
        error = self._error_of_phi(self._theta(found.temperature), found.error)
        if found.status is not Status.CONVERGED or error <= tolerance or own <= _FINEST:
            return False
        self._aim(min(own, found.error) * tolerance / error / 2)
        return True

    def read(self, found: Estimate) -> Estimate:
        """The estimate for φ, from that for Θ."""
        temperature, error, status = self._judged(found.temperature, found.error, found.status)
        conclude = partial(self._conclude, found)
        return replace(
            found, temperature=temperature, error=error, status=status, conclude=conclude
        )

    def _conclude(self, found: Estimate) -> Solved:
        solved = found.conclude()
        temperature, error, status = self._judged(
            solved.temperature, solved.error_estimate, solved.status
        )
        return replace(solved, temperature=temperature, error_estimate=error, status=status)

    def _judged(
        self, theta: Temperature, error: float, status: Status
    ) -> tuple[Temperature, float, Status]:
        equation, values = self._asked.formulation.equation, self._theta(theta)
        beyond = values - values.clip(*self.potential.theta(np.array(self.potential.bounds)))
        allowed = 3 * max(error, self._asked.goal.tolerance) * self._probes.norm(values)
        own = self._error_of_phi(values, error)
        if self._is_cut_short(theta) or self._probes.norm(beyond) > allowed:
            lost = Status.BREAKDOWN if equation.end else Status.NO_STEADY_STATE
            own, status = NO_DIGIT, lost if status is Status.CONVERGED else status
        elif status is Status.CONVERGED and own > self._asked.goal.tolerance:
            status = Status.ROUND_OFF
        return from_potential(theta, self.potential, equation), own, status

    def _is_cut_short(self, theta: Temperature) -> bool:
        """Whether Θ comes near an end of the table, beyond which the formulas still have values."""
        (low, high), bounds = range_of(theta), self.potential.bounds
        first, last = self.potential.theta(np.array(bounds))
        # The points may have missed the top of a narrow peak.
        room = (high - low) / 4
        return bool(
            (low - room < first and bounds[0] > self._limits[0])
            or (high + room > last and bounds[1] < self._limits[1])
        )

    def _theta(self, theta: Temperature) -> Array:
        return theta.phi_at(self._probes)

    def _error_of_phi(self, theta: Array, error: float) -> float:
        """The relative error of φ, from the values of Θ at the probes and its relative `error`."""
        if error >= 1:
            return error
        probes = self._probes
        phi, shift = self.potential.phi, error * probes.norm(theta)
        size = probes.norm(phi(theta))
        # A dip in k may be so narrow in Θ that no probe lies in it. So the probes give only the
        # share of the domain in each of the table's pieces, and every piece is looked at.
        order = np.argsort(theta)
        shares = np.cumsum(probes.measure[order]) / probes.measure.sum()
        nodes = self.potential.theta(self.potential.table.cuts[0])
        nodes = np.concatenate([nodes - shift, nodes + shift, theta[order[::16]], [theta.max()]])
        nodes = np.unique(nodes.clip(theta.min(), theta.max()))
        middles = np.append(nodes[0], (nodes[1:] + nodes[:-1]) / 2)
        weights = np.diff(np.interp(nodes, theta[order], shares), prepend=0)
        changes = (phi(middles + shift) - phi(middles - shift)) / 2
        harm = min(changes.max(), _UNEVEN * float(np.sqrt(changes**2 @ weights)))
        return float(min(harm / size + PRECISION, NO_DIGIT)) if size else error
