"""Solves a problem in time for many values of its parameters, with derivatives in them.

The derivatives are tangents: the same coupled equations, linearised about the solution, with each
parameter's load.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.examination import Audit
from apfos_core.diagnostics.evidence import NEGLIGIBLE_PHI, NO_DIGIT
from apfos_core.diagnostics.signals import Signals
from apfos_core.drivers.parametric import (
    NUDGE,
    Parametric,
    TrialSolution,
    flat,
    grown_error,
    nudged_values,
    size_of,
    without_offset,
)
from apfos_core.engines.base import Engine, Estimate, Job
from apfos_core.evolution.coupled import HeldSystem, Mismatch, Settled, added, stage_of
from apfos_core.evolution.enthalpy import Field
from apfos_core.evolution.models import Periodic, Step, Stepped
from apfos_core.evolution.periodic import (
    Modulated,
    Wave,
    periodic,
    unheated_too,
    wave_formulation,
    with_wave,
)
from apfos_core.evolution.radau import radau
from apfos_core.evolution.spot_checks import examined, telling_steps
from apfos_core.evolution.stepping import Stepper, initial_field, paces
from apfos_core.evolution.store import StepList
from apfos_core.evolution.transient import Transient, stepped
from apfos_core.functions.base import Function, Values
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Inertia, State, probes_of
from apfos_core.residuals.functional import FLUX, Load, stacked
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.sensitivity import InitialSlope, Sensitivity
from apfos_core.residuals.temperature import Temperature, VectorModel
from apfos_core.support.clock import time_limit

# The iteration may leave this share of the model's error, or at most this of a tangent.
_SHARE_OF_ERROR, _TANGENT_PRECISION = 0.01, 1e-4
_USUAL_DOUBT = 2.0  # The audit's figure for a step may grow by this factor before it counts.
_VALUES_AT_ONCE = 1e6  # In an iterate of the tangents; the mixing keeps some twenty of those.


def parametric(job: Job, kinds: Sequence[type[Engine]], initial: Function | None) -> Parametric:
    equation = job.formulation.equation
    kind = _SteppedModel if equation.end else _PeriodicModel if equation.frequency else Parametric
    return kind(job, kinds, initial)


class _SteppedModel(Parametric):
    """It takes the same steps on the same discretisations, whatever the values."""

    def _adapted(self, job: Job, kinds: Sequence[type[Engine]], earlier: Engine | None) -> Estimate:
        transient = Transient(job, kinds, in_memory=True)
        estimate = transient.run()
        model = estimate.temperature.model
        assert isinstance(model, Stepped)
        self._plan = [model.steps[k] for k in range(len(model.steps.ends))]
        self._in_space = transient.errors[1]
        # The residuals and the doubts of the planned steps, each found when it is first needed.
        self._findings: dict[int, tuple[float, float]] = {}
        is_whole = self._plan[-1].end == job.formulation.equation.end
        return estimate if is_whole else replace(estimate, error=NO_DIGIT)

    def solve(self, values: Values, start: State | None) -> TrialSolution:
        formulation = self._at(values, None).formulation
        tolerance = self._job.goal.tolerance
        precision = _SHARE_OF_ERROR * min(self.error, tolerance)
        steps, temperature, in_time, points = self._march(formulation, precision)
        size = size_of(temperature, probes_of(formulation.equation))
        if not np.isfinite(in_time / size):
            return _SteppedTrial(steps, temperature, NO_DIGIT, tolerance, points)
        error = np.hypot(in_time / size, self._error_in_space(formulation, steps, size))
        error = float(np.clip(error + self._missed_in_time(formulation), self.error, NO_DIGIT))
        return _SteppedTrial(steps, temperature, error, tolerance, points)

    def sketch(self, values: Values, start: State | None) -> Temperature | None:
        _, temperature, error, _ = self._march(self._at(values, None).formulation, _SHARE_OF_ERROR)
        return temperature if np.isfinite(error) else None

    def _error_in_space(self, formulation: Formulation, steps: list[Step], size: float) -> float:
        """From the steps that would show most of it, each beside what it was in the plan."""
        chosen, negligible = telling_steps(self._plan, formulation), self.error * size / 2
        for k in set(chosen) - set(self._findings):
            self._findings[k] = examined(self._plan, k, self._job.formulation, negligible)
        then = np.array([self._findings[k] for k in chosen])
        now = np.array([examined(steps, k, formulation, negligible) for k in chosen])
        usual = size_of(self.temperature, probes_of(formulation.equation))
        grown = grown_error(self._in_space, then[:, 0].sum() / usual, now[:, 0].sum() / size)
        # A short step was allowed a large doubt, which the plan's own error already counts.
        return max(grown, float((now[:, 1] / size - _USUAL_DOUBT * then[:, 1] / usual).max()))

    def _missed_in_time(self, formulation: Formulation) -> float:
        """The share of the data that falls between the planned stages, which no step can see."""
        functions = (each for each, _ in formulation.equation.functions())
        if not any(each.is_timed and len(each.parameters) > 1 for each in functions):
            return 0.0
        if (signals := Signals(formulation)).unresolved:
            return NO_DIGIT
        method, ends = radau(len(self._plan[0].stages)), [each.end for each in self._plan]
        return signals.missed_share(ends, method.nodes, method.basis, self._job.goal.tolerance)

    def _march(
        self, formulation: Formulation, precision: float
    ) -> tuple[list[Step], Temperature, float, list[Quadrature]]:
        """Take the planned steps.

        Returns:
            The steps, the whole solution, the error of φ̂ in time, which is infinite if a step did
            not settle, and the points of the finest discretisation.
        """
        stepper, first = Stepper(formulation, self._job.goal.tolerance), initial_field(formulation)
        steps, squares, largest = [], 0.0, np.zeros(1)
        finest: list[Quadrature] = []
        for planned in self._plan:
            assert planned.on
            span, method = (planned.start, planned.end), radau(len(planned.stages))

            def allowed(size: Array) -> Array:
                return np.asarray(precision * np.maximum(size, largest))

            attempt = stepper.attempt(planned.on, planned.basis, method, span, first, allowed)
            steps.append(attempt.step)
            if not finest or len(attempt.held.weights) > len(finest[0].weights):
                finest = attempt.held.quadratures
            if not attempt.settled.is_met:
                squares = np.inf
                break
            largest[0] = max(largest[0], np.sqrt(attempt.values[-1] ** 2 @ attempt.held.weights))
            first = attempt.step.stages[-1].phi_at
            squares = squares + (span[1] - span[0]) * attempt.error**2
        temperature = stepped(formulation, StepList(steps), stepper.bounds)
        return steps, temperature, float(np.sqrt(squares / steps[-1].end)), finest


def _with_firsts(steps: list[Step], formulation: Formulation) -> list[tuple[Step, Field]]:
    firsts = [initial_field(formulation), *(each.stages[-1].phi_at for each in steps)]
    return list(zip(steps, firsts, strict=False))


@dataclass
class _SteppedTrial(TrialSolution):
    steps: list[Step]
    temperature: Temperature
    error: float
    tolerance: float
    quadratures: list[Quadrature]

    def __post_init__(self) -> None:
        self.times = np.array([0, *(each.end for each in self.steps)])

    def nudged(self, values: Values, rates: Values) -> list[Temperature]:
        formulation, found = self.temperature.formulation, []
        bounds = Stepper(formulation, self.tolerance).bounds
        for moved, changes, rate in zip(
            nudged_values(values, rates), self._changes(values), flat(values, rates), strict=True
        ):
            steps = [
                replace(step, stages=list(map(partial(_nudged, rate), step.stages, own.stages)))
                for step, own in zip(self.steps, changes, strict=True)
            ]
            found.append(stepped(formulation.with_values(moved), StepList(steps), bounds))
        return found

    def tangents(self, values: Values, reaches: Values) -> list[Temperature]:
        whole = without_offset(self.temperature.formulation)
        return [
            stepped(
                replace(whole, equation=replace(whole.equation, initial=first)),
                StepList(steps),
                None,
            )
            for first, steps in zip(self._first_slopes(values), self._changes(values), strict=True)
        ]

    def _first_slopes(self, values: Values) -> list[Function]:
        equation = self.temperature.formulation.equation
        return [
            InitialSlope(equation, name, node)
            for name, each in values.items()
            for node in range(np.size(each))
        ]

    def _changes(self, values: Values) -> list[list[Step]]:
        """For each number and each node, the steps with the derivatives of their stages."""
        formulation, firsts = self.temperature.formulation, self._first_slopes(values)
        stepper, found = Stepper(formulation, self.tolerance), [list[Step]() for _ in firsts]
        known: tuple[Quadrature, Array] | None = None
        for step, first in _with_firsts(self.steps, formulation):
            assert step.on
            length, method = step.end - step.start, radau(len(step.stages))
            held = stepper.held(
                step.on, method.rate / length, step.stages[len(method) // 2].formulation, first
            )
            inside = held.quadratures[0]
            if known is None:
                rises = np.array([each(inside.points) for each in firsts])
                known = inside, rises / formulation.scales.temperature
            elif known[0] is not inside:
                known = inside, np.array([each[-1].stages[-1].scaled_phi(inside) for each in found])
            parts = list(self._tangents(held, step, first, known[1], values))
            known = inside, np.concatenate([each.values[None][-1] for each in parts])
            vectors = np.concatenate([each.vectors for each in parts], axis=1).swapaxes(0, 1)
            for steps, own in zip(found, vectors, strict=True):
                steps.append(replace(step, stages=list(map(_with_vector, step.stages, own))))
        return found

    def _tangents(
        self,
        held: HeldSystem,
        step: Step,
        first: Field,
        changes: Array,
        values: Values,
    ) -> Iterator[Settled]:
        """Of one step, from the `changes` in its first values, a few columns at a time."""
        derivative = radau(len(step.stages)).derivative / (step.end - step.start)
        mismatches, given = [], []
        for stage, pace in zip(
            step.stages,
            paces(step, first, held.quadratures[0], range(len(derivative))),
            strict=True,
        ):
            own = stage.formulation.with_inertia(Inertia(0.0, partial(_given, pace)))
            sensitivity = Sensitivity(replace(stage, formulation=own), held.quadratures)
            mismatches.append(held.mismatch(own))
            given.append(stacked([load for name in values for load in sensitivity.loads(name)]))
        precision = min(self.tolerance, _TANGENT_PRECISION)
        for some in _chunks(len(changes), changes.shape[1] * len(derivative)):

            def loads(found: Load, some: slice = some) -> list[Load]:
                slopes = np.tensordot(derivative, found[None] - changes[some], 1)
                return [
                    added(
                        own.of(stage_of(found, k)),
                        stage_of(given[k], some),
                        {None: -own.own.capacity * slopes[k]},
                    )
                    for k, own in enumerate(mismatches)
                ]

            guess = held.guess(len(derivative), len(changes[some]))
            guess[None] += changes[some]
            yield held.solve(
                derivative, loads, guess, lambda size: precision * size, is_affine=False
            )


def _given(values: Array, _: Quadrature) -> Array:
    return values


def _chunks(columns: int, values: int) -> list[slice]:
    count = max(int(_VALUES_AT_ONCE // values), 1)
    return [slice(start, min(start + count, columns)) for start in range(0, columns, count)]


def _vector(temperature: Temperature) -> Array:
    assert isinstance(temperature.model, VectorModel)
    return temperature.model.vector


def _with_vector(temperature: Temperature, vector: Array) -> Temperature:
    assert isinstance(temperature.model, VectorModel)
    return replace(temperature, model=temperature.model.with_vector(vector))


def _nudged(rate: float, temperature: Temperature, change: Temperature) -> Temperature:
    return _with_vector(temperature, _vector(temperature) + NUDGE * rate * _vector(change))


class _PeriodicModel(Parametric):
    def _adapted(self, job: Job, kinds: Sequence[type[Engine]], earlier: Engine | None) -> Estimate:
        with time_limit(job.goal.seconds):
            self._steady = Parametric(job, kinds, None, earlier)
            found = Modulated.about(job, kinds, self._steady.temperature)
        assert self._steady.estimate
        self._on = found.resolution.on
        self._like = found.wave.formulations[0]
        self._wave_error = found.error
        self._residual = found.wave.held.system.residual / (found.wave.size or np.inf)
        return with_wave(job, self._steady.estimate, found)

    def solve(self, values: Values, start: State | None) -> TrialSolution:
        steady = self._steady.solve(values, start)
        precision = _SHARE_OF_ERROR * min(self._job.goal.tolerance, _TANGENT_PRECISION)
        formulation = wave_formulation(steady.temperature, self._like)
        wave = Wave(formulation, self._on, precision)
        system, size = wave.held.system, max(wave.size, NEGLIGIBLE_PHI)
        error = grown_error(self._wave_error, self._residual, system.residual / size)
        audit = Audit(formulation.with_inertia(Inertia(wave.held.rate)))
        doubt = audit.examine(system, error * size / 2).error / size
        error = min(max(steady.error, error, doubt), NO_DIGIT)
        return _PeriodicTrial(steady, wave, self._whole(steady.temperature, wave.parts), error)

    def sketch(self, values: Values, start: State | None) -> Temperature | None:
        if (steady := self._steady.sketch(values, start)) is None:
            return None
        return self._whole(
            steady, Wave(wave_formulation(steady, self._like), self._on, _SHARE_OF_ERROR).parts
        )

    def _whole(self, steady: Temperature, parts: list[Temperature]) -> Temperature:
        assert isinstance(self.temperature.model, Periodic)
        return periodic(steady, parts, self.temperature.model.bases)


@dataclass
class _PeriodicTrial(TrialSolution):
    steady: TrialSolution
    wave: Wave
    temperature: Temperature
    error: float

    def __post_init__(self) -> None:
        self.quadratures = [*self.steady.quadratures, *self.wave.held.quadratures]

    def nudged(self, values: Values, rates: Values) -> list[Temperature]:
        wave, steadies = self.wave, self.steady.nudged(values, rates)
        moved, settled = self._formulations(steadies), wave.settled.vectors[:, 0]
        return [
            self._whole(steady, wave.temperatures(own, settled + NUDGE * change))
            for steady, own, change in zip(steadies, moved, self._changes(moved), strict=True)
        ]

    def tangents(self, values: Values, reaches: Values) -> list[Temperature]:
        """The wave's loads are differences, and two step sizes make those of second order."""
        short, long = (
            self._changes(self._formulations(self.steady.nudged(values, rates)))
            for rates in ({k: times * each for k, each in reaches.items()} for times in (1, 2))
        )
        return [
            self._whole(steady, self.wave.temperatures(self.wave.formulations, change / reach))
            for steady, change, reach in zip(
                self.steady.tangents(values, reaches),
                2 * short - long / 2,
                flat(values, reaches),
                strict=True,
            )
        ]

    def _whole(self, steady: Temperature, parts: list[Temperature]) -> Temperature:
        assert isinstance(self.temperature.model, Periodic)
        return periodic(steady, parts, self.temperature.model.bases)

    def _formulations(self, steadies: list[Temperature]) -> list[list[Formulation]]:
        """The wave's coefficients follow the steady state, so its nudge gives their slopes."""
        like = self.wave.formulations[0]
        return [unheated_too(wave_formulation(each, like)) for each in steadies]

    def _changes(self, moved: list[list[Formulation]]) -> Array:
        """For each nudge, the change in the vectors of the wave's two parts, over NUDGE."""
        wave = self.wave
        given = [stacked(list(map(self._load_of(part), moved))) for part in (0, 1)]
        vectors = [
            wave.solve([stage_of(each, some) for each in given], some.stop - some.start).vectors
            for some in _chunks(len(moved), 2 * len(wave.held.weights))
        ]
        return np.concatenate(vectors, axis=1).swapaxes(0, 1)

    def _load_of(self, part: int) -> Callable[[list[Formulation]], Load]:
        wave, held = self.wave, self.wave.held
        before = held.coefficients(wave.formulations[part])
        equation = wave.formulations[part].equation
        found = {key: each[part, 0] for key, each in wave.settled.values.items()}
        if equation.field.parameters or any(
            f.parameters or f.variables for f in equation.conductivities
        ):
            found[FLUX] = wave.parts[part].flux_at(held.quadratures[0]) / before[0].scales.flux
        pace = wave.derivative[part] @ wave.settled.values[None][:, 0]

        def load(moved: list[Formulation]) -> Load:
            own = Mismatch(held.coefficients(moved[part]), before)
            whole = added(
                own.given, own.of(found), {None: (before[0].capacity - own.own.capacity) * pace}
            )
            return {key: each / NUDGE for key, each in whole.items()}

        return load
