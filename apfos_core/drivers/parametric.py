"""Solves one equation for many values of its parameters, with derivatives in them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.examination import Audit
from apfos_core.diagnostics.bands import require_no_jump_crossed
from apfos_core.diagnostics.evidence import NEGLIGIBLE_PHI, NO_DIGIT
from apfos_core.diagnostics.layers import find_layers
from apfos_core.drivers.controller import adapt
from apfos_core.drivers.newton import Newton
from apfos_core.engines.base import Discretisation, Engine, Estimate, Job, LinearSystem, Steering
from apfos_core.functions.base import Function, Values
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import State
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.sensitivity import Sensitivity
from apfos_core.residuals.state import Computed
from apfos_core.residuals.temperature import Temperature

#: A derivative is read off a linear change of this relative size, which leaves it ten digits.
NUDGE = 1e-6
# The iteration may leave this share of the discretisation's error, or of the least that counts.
_SHARE_OF_ERROR, _LEAST_ERROR = 0.1, 1e-7
# Where nothing shows otherwise, an error is taken to be this many times its residual.
_UNCALIBRATED = 30.0


class Parametric:
    """A discretisation that met a `tolerance` at some values, and serves for others near them.

    Keeping to one makes φ a smooth function of the values.
    """

    def __init__(
        self,
        job: Job,
        kinds: Sequence[type[Engine]],
        initial: Function | None = None,
        earlier: Engine | None = None,
    ) -> None:
        self.estimate: Estimate | None = self._adapted(job, kinds, earlier)
        require_no_jump_crossed(self.estimate.temperature, job.formulation)
        engine, self._initial = self.estimate.engine, initial
        self._job, self._kinds = job, kinds[kinds.index(type(engine)) :]
        self.error, self.status = self.estimate.error, self.estimate.status
        self.temperature, self.tolerance = self.estimate.temperature, job.goal.tolerance

    def refined(
        self,
        values: Values,
        tolerance: float,
        seconds: float,
        start: State | None,
        emphasis: Steering | None = None,
    ) -> Self:
        """A model that meets this tolerance at these values, and heeds any new `emphasis`."""
        formulation = formulate(self._job.formulation.equation.with_values(values), self._initial)
        goal = replace(self._job.goal, tolerance=tolerance, seconds=seconds)
        job = replace(self._job, formulation=formulation, goal=goal, start=start)
        job = replace(job, emphasis=emphasis) if emphasis else job
        if _layout(formulation) == _layout(self._job.formulation):
            earlier = self.estimate.engine if self.estimate else None
            return type(self)(job, self._kinds, self._initial, earlier)
        # A mesh that was fitted to other layers is a poor start, and its engine may not suit these.
        kinds = [each for each in self._kinds if each.suits(job)] or self._kinds[-1:]
        return type(self)(job, kinds, self._initial)

    def solve(self, values: Values, start: State | None) -> "TrialSolution":
        """The solution at these values, with an error that is estimated and audited there."""
        job, on = self._at(values, start), self.discretisation
        if not job.formulation.equation.is_nonlinear:
            system = on.assemble(job.formulation)
            return SteadyTrial(on, system, system.temperature, self._error_of(system, job))
        newton, target = Newton(job), max(_SHARE_OF_ERROR * self.error, _LEAST_ERROR)
        system = newton.iterate(on, target, lambda: False, foresee=False)
        error = self._error_of(system, job) + newton.error
        return SteadyTrial(
            on,
            system,
            newton.final(system.temperature),
            NO_DIGIT if newton.has_failed(error) else error,
        )

    def sketch(self, values: Values, start: State | None) -> Temperature | None:
        """A rougher solution at less cost, if one is found."""
        job = self._at(values, start)
        if job.formulation.equation.is_nonlinear:
            return Newton(job).roughly(self.discretisation)
        return self.discretisation.sketch(job.formulation)[0]

    def _adapted(self, job: Job, kinds: Sequence[type[Engine]], earlier: Engine | None) -> Estimate:
        estimate = adapt(job, kinds, earlier)
        self.discretisation = estimate.engine.discretisation
        self._residual = estimate.residual
        return estimate

    def __getstate__(self) -> dict[str, object]:
        """A copy leaves the engine behind, with its factors, and so refines from the beginning."""
        return vars(self) | {"estimate": None}

    def _at(self, values: Values, start: State | None) -> Job:
        return replace(
            self._job, formulation=self._job.formulation.with_values(values), start=start
        )

    def _error_of(self, system: LinearSystem, job: Job) -> float:
        """It grows with the residual, and the audit looks for data that the residual cannot see."""
        inside = system.quadratures[0]
        usual, size = (size_of(each, inside) for each in (self.temperature, system.temperature))
        error = grown_error(self.error, self._residual / usual, system.residual / size)
        if error == NO_DIGIT:
            return error
        doubt = Audit(job.formulation).examine(system, error * size / 2)
        return min(max(error, doubt.error / size), NO_DIGIT)


def size_of(temperature: Temperature, points: Quadrature) -> float:
    """The root mean square of φ, in units of φ̂. It is never quite zero, so it can divide."""
    size = points.norm(temperature.phi_at(points)) / temperature.formulation.scales.temperature
    return max(size, NEGLIGIBLE_PHI) if np.isfinite(size) else np.nan


def grown_error(error: float, residual_then: float, residual_now: float) -> float:
    """A relative error at other values, from one that is known and the two relative residuals."""
    # A solution with no error at all, such as φ = 0, gives no factor from a residual to an error.
    factor = error / residual_then if error and residual_then else _UNCALIBRATED
    grown = factor * residual_now
    return min(max(grown, error), NO_DIGIT) if np.isfinite(grown) else NO_DIGIT


class TrialSolution(ABC):
    """One solution, with its estimated relative L2 `error`.

    Its `quadratures`, and in a transient the `times` between its steps, crowd where it is finest.
    """

    temperature: Temperature
    error: float
    quadratures: list[Quadrature]
    times: Array | None = None

    @abstractmethod
    def nudged(self, values: Values, rates: Values) -> list[Temperature]:
        """To first order, at each of `nudged_values`."""

    @abstractmethod
    def tangents(self, values: Values, reaches: Values) -> list[Temperature]:
        """The derivative of φ in each number, and in each node of a profile. Each has no flux.

        The data are nearly linear in each value over its change in `reaches`, which sets the
        step wherever a difference must be taken.
        """


class SteadyTrial(TrialSolution):
    """Its derivatives reuse its factor."""

    def __init__(
        self, on: Discretisation, system: LinearSystem, temperature: Temperature, error: float
    ) -> None:
        self._on, self._system, self.temperature, self.error = on, system, temperature, error
        self.quadratures = system.quadratures

    def nudged(self, values: Values, rates: Values) -> list[Temperature]:
        loads = [
            {key: rate * each for key, each in load.items()}
            for load, rate in zip(self._loads(values), flat(values, rates), strict=True)
        ]
        moved = nudged_values(values, rates)
        formulation, state = self.temperature.formulation, state_of(self.temperature)
        models = self._system.nudged(loads, NUDGE)
        found = [
            Temperature(formulation.with_values(each), model)
            for each, model in zip(moved, models, strict=True)
        ]
        if isinstance(state, Computed):
            return [replace(state, temperature=each).owning(each) for each in found]
        return found

    def tangents(self, values: Values, reaches: Values) -> list[Temperature]:
        return self._responses(self._loads(values))

    def tangents_along(self, name: str, directions: Array) -> list[Temperature]:
        """The derivative of φ along each row, which has a change for each node of one parameter."""
        nodes = self._sensitivity.loads(name)
        loads = {key: np.array([each[key] for each in nodes]) for key in nodes[0]}
        return self._responses(
            [{key: np.tensordot(row, each, 1) for key, each in loads.items()} for row in directions]
        )

    def gradients(self, points: Array, weights: Array, values: Values) -> Mapping[str, Array]:
        """The gradient of `weights` · φ at the points, in each value, by one adjoint solve."""
        formulation = self.temperature.formulation
        reference = formulation.geometry.to_reference(points).clip(0, 1)
        gradient = self._on.transposed_values(reference, weights * formulation.scales.temperature)
        adjoint = self._system.solve_adjoint(gradient)
        return {name: self._sensitivity.gradient(name, adjoint) for name in values}

    def _responses(self, loads: list[Load]) -> list[Temperature]:
        formulation, model = without_offset(self.temperature.formulation), self._system.solution
        changes = self._system.responses(loads)
        return [Temperature(formulation, model.with_vector(each)) for each in changes]

    def _loads(self, values: Values) -> list[Load]:
        return [load for name in values for load in self._sensitivity.loads(name)]

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.temperature, self._system.quadratures)


def _layout(formulation: Formulation) -> list[object]:
    """Where the data have features that a mesh must be fitted to, to a few digits."""
    if (layers := find_layers(formulation)).suit_one_basis:
        return []
    contours = [(each.label, each.kind, f"{each.value:.3g}") for each in layers.contours]
    return [*contours, *(each.place.round(3).tolist() for each in layers.foci)]


def without_offset(formulation: Formulation) -> Formulation:
    """The formulation in which to read a change in φ̂ as a change in φ."""
    return replace(formulation, scales=replace(formulation.scales, offset=0.0))


def nudged_values(values: Values, rates: Values) -> list[Values]:
    """Each number and each node in turn, moved by NUDGE × its rate."""
    return [
        {name: value + NUDGE * step.reshape(np.shape(value))}
        for name, value in values.items()
        for step in np.diag(np.ravel(rates[name]))
    ]


def flat(values: Values, rates: Values) -> Array:
    """The rate of each number and each node, in the order of the values."""
    return np.concatenate([np.ravel(rates[name]) for name in values])


def state_of(temperature: Temperature | None) -> State | None:
    """For an iteration to start from, if the equation needs one."""
    return temperature.formulation.equation.state if temperature else None
