"""One step of Radau's method on a fixed discretisation."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import sharp_bands_of
from apfos_core.engines.base import Discretisation
from apfos_core.evolution.coupled import HeldSystem, Mismatch, Settled, added, stage_of
from apfos_core.evolution.crossing import NOTHING_MISSED, Missed, error_between_stages, missed_heat
from apfos_core.evolution.enthalpy import (
    Enthalpy,
    Field,
    HeatAndLevel,
    Storing,
    sharp_bands,
    touching,
    usual_capacity,
)
from apfos_core.evolution.models import Step
from apfos_core.evolution.radau import Radau, radau
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import Inertia
from apfos_core.physics.first_guess import Guess
from apfos_core.physics.heat import EnergyLedger
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.state import Given, at_own_phi
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.deferred import spatial

# A factor serves for steps that are this many times longer or shorter than its own.
_REUSE = 1.7
# It is renewed once the iteration needs this many more rounds than when it was new.
_MORE_ROUNDS = 3
# The last stage takes its data this share of the run before its end, where they may jump.
_JUST_BEFORE = 1e-11
# An iteration whose leftover is carried to the next step may stop this many times sooner.
_WHEN_CARRIED = 10.0
# With a latent heat, the iteration is quickest if the held capacity is this many times the usual
# one. Its last change then understates what is left by as much.
_STIFFER = 2.0
# Within a band of the source, the iteration aims at this share of its width, since the source is
# so sensitive to φ there.
_OF_BAND = 3e-3
_MOST_TABLES = 4  # Of the enthalpy in one step, each of which covers all that φ has reached.
_ROUND_OFF = 1e-12  # Of φ̂, below which no iteration can settle.


def initial_field(formulation: Formulation) -> Field:
    initial = formulation.equation.initial
    assert initial
    return lambda quadrature: initial(quadrature.points)


@dataclass(frozen=True)
class Attempt:
    """A step from the `first` values, with its estimated `error` in time, that of φ̂.

    If it `has_front`, φ meets a sharp band of the capacity somewhere, and the step leaves a
    `surplus` of heat for the next. `missed` concerns the bands of the source and the inflows.
    """

    step: Step
    first: Field
    held: HeldSystem
    settled: Settled
    error: float
    has_front: bool = False
    surplus: Array | None = None
    missed: Missed = NOTHING_MISSED

    @property
    def values(self) -> Array:
        """φ̂ at the held system's points inside; shape (s, N)."""
        return self.settled.values[None][:, 0]

    @property
    def meets_band(self) -> bool:
        """Whether φ meets a sharp band of the capacity or of a load."""
        return self.has_front or bool(np.isfinite(self.missed.width))

    @property
    def steady(self) -> Formulation:
        """The steady equation by which its error in space is judged.

        A band's slope in φ may outweigh any inertia but that of the step itself.
        """
        if self.has_front:
            return averaged(self.step, self.first)
        return reconstructed(self.step, self.first, self.held.rate if self.meets_band else None)

    @property
    def solves_steady(self) -> bool:
        """Whether the last stage solves that equation, and is not only like its solution."""
        return self.surplus is None and not self.meets_band

    def enter(self, ledger: EnergyLedger) -> None:
        step, system = self.step, self.held.system
        inside, shares = system.quadratures[0], radau(len(step.stages)).weights
        rates = paces(step, self.first, inside, range(len(shares)))
        for stage, share, pace in zip(step.stages, shares, rates, strict=True):
            at, (made, outflows) = stage.formulation.at(inside), stage.heat(system.quadratures)
            stored = (
                at.capacity
                * at.scales.conductivity
                / at.scales.length**2
                * pace
                * inside.physical_measure
            )
            faces = system.face_heats(stage, made - stored)
            ledger.add(share * (step.end - step.start), made, stored, outflows, faces)


def reconstructed(step: Step, first: Field, rate: float | None = None) -> Formulation:
    """The steady equation whose solution is the last stage.

    An error that does not decay has grown since t = 0, and the inertia weighs it so unless
    another `rate` is given.
    """
    last, rate = step.stages[-1], rate or 1 / step.end

    def lag(quadrature: Quadrature) -> Array:
        return paces(step, first, quadrature, [-1])[0] - rate * last.phi_at(quadrature)

    return last.formulation.with_inertia(Inertia(rate, lag))


def averaged(step: Step, first: Field) -> Formulation:
    """The steady equation for the mean of φ over a step in which a front moves.

    In one stage, ∂φ/∂t has a jump at the front of every stage, and those nearly cancel. The mean
    has only the latent heat that the step takes up. What the points make of that heat too early
    they give back in the next step, so the inertia is that of one step.
    """
    last, length = step.stages[-1], step.end - step.start
    capacity = partial(usual_capacity, last.formulation, last.phi_at)
    weights = radau(len(step.stages)).weights

    def lag(quadrature: Quadrature) -> Array:
        at = last.formulation.at(quadrature)
        phi = np.array([each.phi_at(quadrature) for each in step.stages])
        levels = at.scales.level(np.array([first(quadrature), phi[-1]]))
        before, after = Enthalpy(at, levels)(levels) * (at.scales.flux / at.scales.length)
        return np.asarray(((after - before) / capacity(quadrature) - weights @ phi) / length)

    return last.formulation.with_inertia(Inertia(1 / length, lag, capacity))


def paces(step: Step, first: Field, quadrature: Quadrature, stages: Sequence[int]) -> list[Array]:
    """∂φ/∂t in those stages, in the user's units."""
    scales, method = step.stages[0].formulation.scales, radau(len(step.stages))
    values = np.array([each.scaled_phi(quadrature) for each in step.stages])
    start, derivative = scales.level(first(quadrature)), method.derivative / (step.end - step.start)
    sites = [step.stages[k].formulation.at(quadrature) for k in stages]
    powers = Storing(sites, derivative[list(stages)], start, reached=[values]).powers(values)
    return [each / at.capacity * scales.temperature for each, at in zip(powers, sites, strict=True)]


class Stepper:
    """It keeps its factor for as long as that serves, and counts factors and solves in `work`."""

    def __init__(self, formulation: Formulation, tolerance: float) -> None:
        self._formulation, equation = formulation, formulation.equation
        self._held: tuple[Discretisation, HeldSystem] | None = None
        self._varies = any(each.variables or each.is_timed for each in equation.conductivities)
        self._surplus: tuple[Quadrature, Array] | None = None
        self._first_rounds, self.work = 0, Counter[str]()
        #: Those of φ in the coefficients, if they depend on it.
        self.bounds: tuple[float, float] | None = None
        if isinstance(guess := equation.state, Guess):
            margin = (
                min(tolerance, 1e-3) / 10 * (abs(guess.level) or formulation.scales.temperature)
            )
            self.bounds = guess.low + margin, guess.high - margin
        self._is_sharp = bool(sharp_bands_of(formulation, equation.capacity))

    def attempt(
        self,
        on: Discretisation,
        basis: str,
        method: Radau,
        span: tuple[float, float],
        first: Field,
        allowed: Callable[[Array], Array | float],
    ) -> Attempt:
        """Its iteration has not settled unless `settled.is_met`."""
        start, length = span[0], span[1] - span[0]
        run = self._formulation.equation.end or length
        times = np.minimum(
            start + length * method.nodes, span[1] - min(_JUST_BEFORE * run, length / 100)
        )
        stages = [self._formulation.at_time(float(each)) for each in times]
        is_new = not self.serves(on, method.rate / length)
        held = self.held(on, method.rate / length, stages[len(stages) // 2], first)
        starts = {
            each.face: self._formulation.scales.level(first(each)) for each in held.quadratures
        }
        settled, surplus = self._solve(held, method.derivative / length, stages, starts, allowed)
        self._first_rounds = settled.rounds if is_new else self._first_rounds
        is_slow = settled.rounds > self._first_rounds + _MORE_ROUNDS or not settled.is_met
        if is_slow and not is_new:
            self._held = None
            if not settled.is_met:
                return self.attempt(on, basis, method, span, first, allowed)
        scheme, model = held.system.temperature.formulation.scheme, held.system.solution
        temperatures = [
            at_own_phi(
                Temperature(replace(stage, scheme=scheme), model.with_vector(vector)), self.bounds
            )
            for stage, vector in zip(stages, settled.vectors[:, 0], strict=True)
        ]
        values = {face: settled.values[face][:, 0] for face in starts}
        error = method.error(values[None], starts[None], held.weights) + settled.change
        attempt = Attempt(Step(*span, temperatures, basis, on), first, held, settled, error)
        if not (self.bounds and settled.is_met):
            return attempt
        middle = stages[len(stages) // 2].linearised(Given(first, self.bounds))
        at, levels = middle.at(held.quadratures[0]), np.vstack([starts[None], values[None]])
        met = touching(sharp_bands(at.equation.capacity, at, levels), at, levels)
        # φ has a kink in time where it meets a band. At t = 0 it may also really jump.
        kink = (
            method.error_at_kink(values[None], starts[None], met * held.weights) if start else 0.0
        )
        jump = error_between_stages(at, method, values[None])
        return replace(
            attempt,
            error=max(error, kink, float(np.sqrt(jump @ held.weights))),
            has_front=bool(met.any()),
            surplus=surplus,
            missed=missed_heat(held, middle, method, starts, values),
        )

    def accept(self, attempt: Attempt) -> None:
        """Keep the attempt's surplus of heat for the step that follows it."""
        inside = attempt.held.quadratures[0]
        self._surplus = None if attempt.surplus is None else (inside, attempt.surplus)

    def serves(self, on: Discretisation, rate: float) -> bool:
        return bool(
            self._held and self._held[0] is on and 1 / _REUSE < rate / self._held[1].rate < _REUSE
        )

    def held(
        self, on: Discretisation, rate: float, formulation: Formulation, first: Field
    ) -> HeldSystem:
        """A step of Euler's implicit method, with the coefficients of its first values."""
        if not (self._held and self.serves(on, rate)):
            self._held = None  # Or two factors would be in memory at once.
            if self.bounds:
                formulation = formulation.linearised(Given(first, self.bounds))
            # A latent heat that lies at one point now will have moved on within the step.
            capacity = partial(_held_capacity, formulation, first) if self._is_sharp else None
            inertia = Inertia(rate, lambda at: -rate * first(at), capacity)
            formulation = formulation.with_inertia(inertia)
            self._held = on, HeldSystem(on.assemble(formulation), rate, self._varies)
            self.work["factors"] += 1
        return self._held[1]

    def _solve(
        self,
        held: HeldSystem,
        derivative: Array,
        stages: list[Formulation],
        starts: Load,
        allowed: Callable[[Array], Array | float],
    ) -> tuple[Settled, Array | None]:
        """The stages, and the surplus of heat that they leave if the capacity is sharp."""
        scales, guess, inside = (
            self._formulation.scales,
            held.guess(len(stages)),
            held.quadratures[0],
        )
        fixed = [] if self.bounds else list(map(held.mismatch, stages))
        for face, level in starts.items():
            guess[face] += level

        def mismatch(stage: int, values: Load) -> Mismatch:
            if not self.bounds:
                return fixed[stage]
            phi = partial(
                _looked_up, {k: scales.offset + scales.temperature * values[k][0] for k in values}
            )
            return held.mismatch(stages[stage].linearised(Given(phi, self.bounds)))

        def loads(storing: Storing, values: Load) -> list[Load]:
            found = []
            for k, power in enumerate(storing.powers(values[None][:, 0])):
                own = mismatch(k, stage_of(values, k))
                found.append(added(own.of(stage_of(values, k)), own.given, {None: -power}))
            return found

        def limit(size: Array) -> Array:
            own = allowed(size) * (_WHEN_CARRIED if self._is_sharp else 1)
            return np.asarray(np.maximum(own, _ROUND_OFF * size))

        def aim(size: Array) -> Array:
            return np.asarray(limit(size).clip(max=np.maximum(finest, _ROUND_OFF * size)))

        sites = [mismatch(k, stage_of(guess, k)).own for k in range(len(stages))]
        finest = _OF_BAND * _narrowest_met(sites[0], starts[None])
        surplus, reached = self._surplus_at(inside), list[Array]()
        for _ in range(_MOST_TABLES):
            storing = Storing(sites, derivative, starts[None], surplus, reached)
            variable, first = (
                HeatAndLevel(storing, held.capacity) if self._is_sharp else None,
                guess,
            )
            if variable:
                first = guess | {
                    None: variable.levels(variable.iterate(guess[None]) + surplus / held.capacity)
                }
            settled = held.solve(derivative, partial(loads, storing), first, aim, True, variable)
            if np.isfinite(finest) and not settled.is_met:
                size = np.sqrt(settled.values[None][-1] ** 2 @ held.weights)
                settled = settled._replace(is_met=bool(settled.change <= limit(size)[0]))
            self.work["solves"] += settled.rounds * len(stages)
            given, found = settled.given[None][:, 0], settled.values[None][:, 0]
            if not np.isfinite(settled.change) or not (settled.is_met or variable):
                return settled, None
            if storing.covers(found):
                # What is left of the iteration is then a part of the step's error, and no more.
                left = variable.surplus(given, found, held.rate) if variable else None
                return settled._replace(
                    is_met=True, change=settled.change * (_STIFFER if variable else 1)
                ), left
            reached.append(found)
        return settled._replace(is_met=False), None

    def _surplus_at(self, inside: Quadrature) -> Array | float:
        """On a new discretisation, each point takes the surplus of the nearest old one."""
        if self._surplus is None:
            return 0.0
        points, surplus = self._surplus
        if points is not inside and not np.array_equal(points.reference, inside.reference):
            return np.asarray(surplus[spatial.KDTree(points.points).query(inside.points)[1]])
        return surplus


def _narrowest_met(at: Coefficients, start: Array) -> float:
    """The least width, in φ̂, of the source's bands if φ lies in one as the step begins."""
    bands = sharp_bands(at.equation.source, at, start)
    if not (bands and touching(bands, at, start[None]).any()):
        return np.inf
    return min(each.width for each in bands) / at.scales.temperature


def _held_capacity(formulation: Formulation, first: Field, points: Quadrature) -> Array:
    return _STIFFER * usual_capacity(formulation, first, points)


def _looked_up(values: Load, quadrature: Quadrature) -> Array:
    return values[quadrature.face]
