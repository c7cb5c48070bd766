"""A solve's outputs as one operation that PyTorch or TensorFlow can differentiate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apfos._spec.build import build
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.drivers.parametric import (
    NUDGE,
    Parametric,
    SteadyTrial,
    TrialSolution,
    flat,
    nudged_values,
    state_of,
)
from apfos_core.evolution.outputs import LEAST_GAIN, Answer, answers_against
from apfos_core.functionals.derivatives import (
    along_tangents,
    by_nudges,
    has_moving_jump,
    is_of_phi_alone,
    with_solution_held,
)
from apfos_core.functionals.emphasis import Emphasis
from apfos_core.functionals.gauge import Gauge
from apfos_core.functionals.meter import Meter
from apfos_core.functionals.quest import Quest
from apfos_core.functions.base import Values
from apfos_core.host_calls import Linearisation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.messages import InputError, suggestion, warn
from apfos_core.support.outcome import Status

_MOST_REFINEMENTS = 6  # In one call; each lowers the error of φ fivefold or more.
_FINEST = 1e-11  # Round-off would stop a model that is finer than this.
# For so few numbers and nodes, a solve each costs less than the adjoint's table of functions.
_FEW = 4
_POINTS_AT_ONCE = 4096  # Of that table, which has a column for each function of an element.


class Resolved(NamedTuple):
    """A solution whose derivatives are resolved, its tangents, and the reach of each parameter."""

    trial: TrialSolution
    tangents: Callable[[], list[Temperature]]
    reaches: Values


class OutputReader:
    """Reads the `wanted` figures off the solutions of a differentiable solve.

    Each solution is held against that of a coarser model, as in a plain solve. `errors` are the
    absolute errors of the last ones, by the names that were asked for.
    """

    def __init__(self, problem: Problem, wanted: Sequence[str]) -> None:
        if isinstance(wanted, str) or not len(wanted):
            raise InputError('outputs: give a list of one or more names, as in ["peak"]')
        time = problem.time
        more = () if not time else ("greatest", "least") if time.end else ("amplitude", "phase")
        known = {name: (name, "value") for name in problem.outputs}
        known |= {f"{name}.{figure}": (name, figure) for name in problem.outputs for figure in more}
        for name in wanted:
            if name not in known:
                advice = suggestion(str(name), known) if known else "add it to [outputs]"
                raise InputError(f"outputs: there is no output {name!r:.60}; {advice}")
        self._problem, self._wanted = problem, [(name, *known[name]) for name in wanted]
        self._quests: dict[tuple[str, ...], list[Quest]] = {}
        self._coarser: dict[tuple[str, ...], Parametric] = {}
        self.errors: dict[str, float] = {}

    def prepare(self, key: tuple[str, ...], varied: dict[str, Varied]) -> None:
        """Make the outputs for one choice of the parameters that are varied."""
        if key in self._quests:
            return
        built, names = build(self._problem, varied), {name for _, name, _ in self._wanted}
        quests = [each for each in built.outputs if each.name in names]
        used = {name for part in built.equation.parts for name in part.parameters}
        for each in quests:
            if has_moving_jump(each):
                raise InputError(
                    f"{each.formula.label}: phi, the load or a parameter moves a jump in it, which "
                    "has no derivative; write the step with tanh in place of heaviside or sign"
                )
        for name, own in varied.items():
            if own.over and name not in used:
                raise InputError(f"{name}: a profile that the equation does not use cannot vary")
        self._quests[key] = quests

    def read(
        self, key: tuple[str, ...], values: Values, model: Parametric, trial: TrialSolution
    ) -> tuple[Parametric, TrialSolution, list[list[tuple[float, Gauge]]], Array]:
        """Refine the model for as long as an output needs it.

        Returns:
            The model and its solution, for each figure the gauges of which it is to first order a
            weighted sum, and the figures.
        """
        solver, start = self._problem.solver, state_of(trial.temperature)
        meters = [
            # The slope at an extreme errs as much as its place does, and the value by the square.
            Meter(
                each.with_values(values),
                trial.temperature.formulation,
                solver.tolerance ** (1 if each.kind == "integral" else 2),
            )
            for each in self._quests[key]
        ]
        coarse = self._coarser[key].solve(values, start) if key in self._coarser else None
        answers = _judged(meters, trial, coarse)
        for _ in range(_MOST_REFINEMENTS):
            is_short = any(each.excess > 1 and not each.is_beyond_the_rule for each in answers)
            is_finest = trial.error < _FINEST or model.status is not Status.CONVERGED
            if is_finest or (coarse and not is_short):
                break
            gauges = [part.gauge for each in answers for part in each.reading.parts[:3]]
            emphasis, aim = Emphasis(gauges, trial.temperature), trial.error / LEAST_GAIN
            finer = model.refined(values, aim, solver.max_seconds, start, emphasis)
            if not finer.error < trial.error or (found := finer.solve(values, start)).error >= 1:
                break
            self._coarser[key], coarse, model, trial = model, trial, finer, found
            answers = _judged(meters, trial, coarse)
        for each in answers:
            if each.excess > 1:
                warn(each.shortfall)
        by_name = {each.quest.name: each for each in answers}
        chosen = [(by_name[name].reading, figure) for _, name, figure in self._wanted]
        self.errors = {asked: by_name[name].error for asked, name, _ in self._wanted}
        figures = np.array([reading.figures[figure] for reading, figure in chosen])
        return model, trial, [reading.gauges_of(figure) for reading, figure in chosen], figures


def _judged(meters: list[Meter], fine: TrialSolution, coarse: TrialSolution | None) -> list[Answer]:
    if fine.error >= 1:
        raise InputError("no solution was found at these parameters, so the outputs have no value")
    earlier = (coarse.temperature, coarse.error) if coarse and coarse.error < 1 else None
    # An estimate can fall although the discretisation has not grown, and that tests nothing.
    is_same = coarse is not None and _size(coarse) == _size(fine)
    return answers_against(meters, (fine.temperature, fine.error), earlier, fine.error * is_same)


def _size(trial: TrialSolution) -> int:
    """How many numbers the solution holds."""
    return sum(each.size for each in trial.temperature.model.arrays().values())


@dataclass
class OutputJacobian(Linearisation):
    """That of one call. Nothing is computed until a derivative is asked for."""

    resolve: Callable[[], Resolved]
    values: Values
    shapes: list[tuple[int, ...]]
    figures: list[list[tuple[float, Gauge]]]
    backend: Backend

    def __call__(self, cotangent: Array) -> list[Array]:
        sizes = [np.size(each) for each in self.values.values()]
        terms = [
            (float(outer) * weight, gauge)
            for outer, own in zip(cotangent, self.figures, strict=True)
            for weight, gauge in own
        ]
        with self.backend.on_device():
            trial = self._resolved.trial
            is_plain = all(is_of_phi_alone(gauge) for _, gauge in terms)
            if isinstance(trial, SteadyTrial) and is_plain and sum(sizes) > _FEW:
                gradient = sum(weight * self._by_adjoint(trial, gauge) for weight, gauge in terms)
            else:
                gradient = cotangent @ self._rows
        return list(map(np.reshape, np.split(gradient, np.cumsum(sizes)[:-1]), self.shapes))

    def push_forward(self, tangents: Sequence[Array]) -> Array:
        with self.backend.on_device():
            return np.asarray(self._rows @ np.concatenate([each.ravel() for each in tangents]))

    def _by_adjoint(self, trial: SteadyTrial, gauge: Gauge) -> Array:
        total = with_solution_held(gauge, trial.temperature, self.values)
        for site, slope in zip(gauge.sites, gauge.slopes(trial.temperature), strict=True):
            for start in range(0, len(slope.get("phi", ())), _POINTS_AT_ONCE):
                some = slice(start, start + _POINTS_AT_ONCE)
                found = trial.gradients(site.at.points[some], slope["phi"][some], self.values)
                total = total + flat(self.values, found)
        return total

    @cached_property
    def _rows(self) -> Array:
        """The derivative of each figure, with a column for each number and each node."""
        return np.array([sum(w * self._slopes(gauge) for w, gauge in own) for own in self.figures])

    def _slopes(self, gauge: Gauge) -> Array:
        temperature, values = self._resolved.trial.temperature, self.values
        if is_of_phi_alone(gauge):
            held = with_solution_held(gauge, temperature, values)
            return held + along_tangents(gauge, temperature, self._tangents)
        # A tangent has no flux, so a load is read off solutions that were moved a little along it.
        changes = by_nudges(gauge, temperature, self._nudged, nudged_values(values, self._rates))
        return changes / (NUDGE * flat(values, self._rates))

    @cached_property
    def _resolved(self) -> Resolved:
        return self.resolve()

    @cached_property
    def _tangents(self) -> list[Temperature]:
        return self._resolved.tangents()

    @cached_property
    def _rates(self) -> Values:
        """For each parameter, a change over which the data are nearly linear."""
        rates = {}
        for name, each in self.values.items():
            reach, own = np.abs(self._resolved.reaches[name]), np.where(each, np.abs(each), 1)
            rates[name] = np.where(np.isfinite(reach) & (reach > 0), reach, own)
        return rates

    @cached_property
    def _nudged(self) -> list[Temperature]:
        return self._resolved.trial.nudged(self.values, self._rates)
