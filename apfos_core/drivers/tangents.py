"""Refines a model until the derivative of φ in each parameter meets the tolerance too.

A discretisation that suits φ may be blind to a derivative. At A = 0, nothing in the data shows the
harmonic of a source A cos(40πx). So such a parameter is moved to a *probe*, where its derivative
makes up a good share of φ. The engines and the audit then see it as they see any other datum.

There are two ways to pass. The error of φ at the probe, over that share, bounds the derivative's
own relative error. Where the share is small and that bound is too cautious, the derivative is
compared with that of a finer model, which was made at the probe.

A derivative in ε needs more care. It can have layers of width √ε that φ does not have, which a
probe at a larger ε smooths away, and which two models can both miss. So only the bound counts for
it, and a probe at a much larger ε counts only if the derivative varies smoothly all the way there.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.diagnostics.influence import Influence
from apfos_core.drivers.parametric import Parametric, SteadyTrial, TrialSolution, state_of
from apfos_core.functions.base import Values
from apfos_core.geometries.quadrature import PROBES
from apfos_core.physics.equation import probes_of
from apfos_core.residuals.sensitivity import profiles_of
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import is_late, time_limit
from apfos_core.support.messages import InputError, NumericalError, quietly
from apfos_core.support.outcome import Goal, Status

#: A derivative passes with an estimated error of this many times the tolerance.
LEEWAY = 3.0
_MOST_REFINEMENTS = 5  # One or two mostly do, and so many reach the finest error.
# Each lowers the error of φ by between these factors, but no engine's estimate means much below
# the last figure.
_LEAST_GAIN, _MOST_GAIN, _FINEST = 10.0, 100.0, 1e-11
# An engine heeds a part of φ that is this many times its error.
_HEEDED = 30.0
# A parameter is moved if it could move by this many times its own value, since it then hides more
# than it shows. A positive profile's nodes move by this share of their values.
_HIDING, _OF_A_NODE = 3.0, 0.3
# The probe's moves are cut by these factors in turn, until φ responds nearly linearly. Some are
# negative, since the data may lose their meaning on one side.
_CUTS = 1.0, -0.3, 0.1, -0.03, 0.01, -0.003, 0.001
# A derivative is zero, as far as round-off can tell, if φ changes by less than this share of itself
# where the data change by their whole size.
_ROUND_OFF = 1e-10
_MOST_GROUPS = 8  # So many tangents stand for all those of a profile.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples give moves of unlike sizes, which then cannot cancel.


@dataclass(frozen=True)
class Derivatives:
    """A `model` that was checked for derivatives, and the relative L2 `errors` that it has in each.

    A profile's error is that of all its nodes together. `reaches` are for `TrialSolution.tangents`,
    and the `judge` is any finer model that it was compared with.
    """

    model: Parametric
    errors: dict[str, float]
    reaches: Values
    judge: Parametric | None
    _influence: Influence
    _largest_error: float

    def hold_at(self, values: Values, trial: TrialSolution) -> bool:
        """Whether the check also stands for the model's `trial` solution at other values."""
        return trial.error <= self._largest_error and self._influence.has_same_shapes(values)


def resolve_derivatives(
    model: Parametric, trial: TrialSolution, values: Values, goal: Goal, judge: Parametric | None
) -> tuple[Derivatives, TrialSolution, list[Temperature] | None]:
    """Find a model whose derivatives meet the goal, which is the given one if that will do.

    Args:
        model: A model that meets the goal for φ.
        trial: Its solution at the `values`.
        values: All the parameters that are varied.
        goal: The tolerance for each derivative, and the time for all the refinements.
        judge: A finer model from an earlier check, which is tried before any is made.

    Returns:
        The check, the solution of its model at the values, and its tangents if they were all found.
    """
    with quietly(), time_limit(goal.seconds):
        first = level = _Level(model, trial, values, LEEWAY * goal.tolerance)
        if judge and not first.is_enough and (finer := first.on(judge)):
            finer.judge(first)
        for _ in range(_MOST_REFINEMENTS):
            if level.is_enough or is_late() or not (finer := level.refined(goal.seconds)):
                break
            for coarse in dict.fromkeys([level, first]):
                finer.judge(coarse)
            level, judge = next((e for e in (first, level) if e.is_enough), finer), finer.model
            if judge.status is not Status.CONVERGED:
                break
    return level.derivatives(judge), level.trial, level.tangents


class _Level:
    """One model, with its tangents at the values and what is known so far of their `errors`.

    Arrays with one entry for each parameter are in the order of the values.
    """

    def __init__(
        self, model: Parametric, trial: TrialSolution, values: Values, allowed: float
    ) -> None:
        self.model, self.trial, self._values, self._allowed = model, trial, values, allowed
        equation = trial.temperature.formulation.equation
        self._influence = influence = Influence(equation, values, trial.quadratures, trial.times)
        positive = [name for name, each in profiles_of(equation).items() if each.positive]
        self._directions = _directions(values, positive)
        reaches = [
            influence.reach(name, each, 1 if name in positive else np.inf)
            for name, each in self._directions.items()
        ]
        natural, linear, self._data_shares = np.array(reaches).T
        self._reaches = {
            name: reach * np.abs(each)
            for (name, each), reach in zip(self._directions.items(), natural, strict=True)
        }
        self._probes = probes_of(equation, PROBES // 2)
        self._phi = self._sampled(trial.temperature)
        #: For each parameter, the change in φ for a unit move of each group of its nodes; (G, P).
        self.changes, self.tangents = self._changes(trial, values)
        self._sizes = np.array([_norm(each) for each in self.changes])
        #: The change in φ over each parameter's natural reach.
        self._effects = natural * self._sizes
        self._is_idle = np.array(list(map(influence.is_idle, values)))
        self._is_singular = np.array(list(map(influence.is_singular, values)))
        self._is_on_epsilon = np.array(list(map(influence.acts_only_on_epsilon, values)))
        # What the bound leaves out, and an error that is known even without the bound.
        self._unbounded, self._ceilings = np.zeros(len(values)), np.full(len(values), NO_DIGIT)
        self._probe(natural, linear)
        with np.errstate(all="ignore"):
            bounds = np.fmin(self._probe_error / self._shares + self._unbounded, self._ceilings)
        self.errors: Array = np.where(self._is_idle | self._is_singular, 0, bounds)

    @property
    def is_enough(self) -> bool:
        """Whether no derivative falls short that a finer model could mend."""
        return not self._wanting.any()

    @property
    def _wanting(self) -> Mask:
        is_beyond_reach = self._is_on_epsilon & (self._allowed * self._shares < _FINEST)
        return np.asarray((self.errors > self._allowed) & ~(is_beyond_reach & ~self._is_round_off))

    def derivatives(self, judge: Parametric | None) -> Derivatives:
        errors = np.where(self._is_singular, NO_DIGIT, self.errors)
        least_share = self._shares[~self._is_idle].min(initial=1)
        return Derivatives(
            self.model,
            dict(zip(self._values, errors.tolist(), strict=True)),
            self._reaches,
            None if judge is self.model else judge,
            self._influence,
            max(LEEWAY * self.trial.error, self._allowed * least_share),
        )

    def refined(self, seconds: float) -> "_Level | None":
        """The next level, or None if there is no better one."""
        short = self._wanting
        aim = self._allowed / LEEWAY * self._shares[short].min()
        if self._heeds_anyway[short].all():
            # With plain data any finer model is a fair judge, so the bound need not be met.
            aim = min(self._probe_error, self.model.tolerance) / _LEAST_GAIN
        else:
            aim = max(aim, self.model.tolerance / _MOST_GAIN)
        start = state_of(self.trial.temperature)
        with suppress(InputError, NumericalError):
            return self.on(self.model.refined(self._moved, max(aim, _FINEST), seconds, start))
        return None

    def on(self, model: Parametric) -> "_Level | None":
        """The level of another model at the same values, unless that model fails there."""
        with suppress(InputError, NumericalError):
            trial = model.solve(self._values, state_of(self.trial.temperature))
            if trial.error <= max(self._allowed, LEEWAY * self.trial.error):
                return _Level(model, trial, self._values, self._allowed)
        return None

    def judge(self, coarse: "_Level") -> None:
        """Lower the errors of both levels to what the gap between them shows, where it is fair."""
        gaps = np.array([_norm(a - b) for a, b in zip(self.changes, coarse.changes, strict=True)])
        gaps = gaps / np.where(self._sizes, self._sizes, np.inf) + (self._sizes == 0)
        gaps[self._is_round_off & coarse._is_round_off] = 0
        fall = self._probe_error / max(coarse._probe_error, LEEWAY * _FINEST)
        is_finer = fall <= 1 / LEEWAY or self._probe_error <= _FINEST
        is_fair = (self.errors <= self._allowed) | (is_finer & self._heeds)
        # A derivative converges more slowly than φ, and a blind model shows no rate at all.
        own = gaps * np.where(coarse._heeds, min(np.sqrt(fall), 1), 1)
        self.errors = np.minimum(self.errors, np.where(is_fair, own, np.inf))
        coarse.errors = np.minimum(coarse.errors, np.where(is_fair, gaps + self.errors, np.inf))

    @cached_property
    def _is_plain(self) -> Mask:
        """No profile is plain, since each node has a narrow feature of its own."""
        return np.array(
            [np.ndim(v) == 0 and self._influence.is_plain(k) for k, v in self._values.items()]
        )

    @property
    def _heeds_anyway(self) -> Mask:
        """Whether any model sees all that there is to see of each derivative."""
        return np.asarray(self._is_plain & (self._is_round_off | ~self._is_on_epsilon))

    @property
    def _heeds(self) -> Mask:
        """Whether this model has had to follow each parameter's features."""
        is_strong = (self._shares >= _HEEDED * self._probe_error) & ~self._is_on_epsilon
        return np.asarray(self._heeds_anyway | is_strong)

    @property
    def _is_round_off(self) -> Mask:
        return np.asarray(self._effects <= _ROUND_OFF * self._data_shares * _norm(self._phi))

    def _probe(self, natural: Array, linear: Array) -> None:
        """Choose the moved values, and find the error of φ there and each parameter's share."""
        values, size = self._values, _norm(self._phi)
        with np.errstate(all="ignore"):
            doubling = np.where((self._sizes > 0) & (size > 0), size / self._sizes, natural)
        steps = np.minimum(linear, doubling)
        for k in np.flatnonzero(self._is_on_epsilon & ~self._is_idle & ~self._is_round_off):
            steps[k] = self._step_in_epsilon(int(k), steps[k])
        shown = np.array([0.0 if np.ndim(each) else abs(float(each)) for each in values.values()])
        is_moved = (steps > _HIDING * shown) & ~self._is_idle & ~self._is_singular
        steps *= np.where(is_moved, 1 - np.arange(len(steps)) * _GOLDEN % 1 / 2, 1)
        self._moved, self._probe_error, cut = values, self.trial.error, 0.0
        for each in _CUTS if is_moved.any() else ():
            if found := self._responds_linearly(each * steps * is_moved):
                (self._moved, self._probe_error, size), cut = found, abs(each)
                break
        steps = np.maximum(cut * steps * is_moved, np.minimum(steps, shown))
        self._shares: Array = np.minimum(steps * self._sizes / (size or np.inf), 1)

    def _step_in_epsilon(self, index: int, step: float) -> float:
        """The step itself if the tangent is smooth over it, or else one in proportion to ε."""
        name, direction = list(self._directions.items())[index]
        if (modest := self._influence.in_proportion(name, direction)) >= step:
            return step
        # The third difference of a smooth tangent is tiny, but a layer's is as large as the layer.
        difference, error = self.changes[index].copy(), 0.0
        try:
            for share, weight in ((1 / 3, -3), (2 / 3, 3), (1, -1)):
                own = {name: self._values[name] + share * step * direction}
                trial = self.model.solve({**self._values, **own}, state_of(self.trial.temperature))
                difference += weight * self._changes(trial, own)[0][0]
                error = max(error, trial.error)
        except (InputError, NumericalError):
            return modest
        if (roughness := _norm(difference) / self._sizes[index]) <= self._allowed / 2:
            self._unbounded[index] = roughness
            return step
        self._ceilings[index] = roughness + error * _norm(self._phi) / (step * self._sizes[index])
        return modest

    def _responds_linearly(self, steps: Array) -> tuple[Values, float, float] | None:
        """If φ does so: the moved values, and the relative error and the size of φ there."""
        moved = {
            name: self._values[name] + step * direction
            for (name, direction), step in zip(self._directions.items(), steps, strict=True)
        }
        with suppress(InputError, NumericalError), np.errstate(all="ignore"):
            trial = self.model.solve(moved, state_of(self.trial.temperature))
            phi = self._sampled(trial.temperature)
            foreseen = steps @ np.array([each.sum(axis=0) for each in self.changes])
            size = max(_norm(phi), _norm(self._phi))
            noise = self._allowed * size
            if _norm(phi - self._phi - foreseen) <= _norm(foreseen) / 2 + noise:
                return moved, max(trial.error, self.trial.error), size
        return None

    def _changes(
        self, trial: TrialSolution, values: Values
    ) -> tuple[list[Array], list[Temperature] | None]:
        """Those of these parameters, and the tangent for every node if those had to be found."""
        moves = [_grouped(self._directions[name]) for name in values]
        if isinstance(trial, SteadyTrial):
            found = map(trial.tangents_along, values, moves)
            return [np.array(list(map(self._sampled, each))) for each in found], None
        tangents = trial.tangents(values, self._reaches)
        rows = map(self._sampled, tangents)
        return [each @ [next(rows) for _ in each.T] for each in moves], tangents

    def _sampled(self, temperature: Temperature) -> Array:
        """φ at the probes, weighted so that its plain norm is its root mean square."""
        measure = self._probes.measure
        return np.asarray(temperature.phi_at(self._probes) * np.sqrt(measure / measure.sum()))


def _directions(values: Values, positive: list[str]) -> dict[str, Array]:
    """A number moves up. A profile's nodes move up or down at random, so that each shows."""
    random, found = np.random.default_rng(0), {}
    for name, each in values.items():
        signs = random.permutation(np.resize([1.0, -1.0], np.size(each))).reshape(np.shape(each))
        found[name] = signs * (_OF_A_NODE * each if name in positive else 1)
    return found


def _grouped(direction: Array) -> Array:
    """Split a move into rows that each take every so many nodes; shape (G, nodes).

    The signs are random, so the norm of the rows' tangents is about that of all the nodes' own.
    """
    groups = np.arange(direction.size) % _MOST_GROUPS
    return np.asarray((np.unique(groups)[:, None] == groups) * direction.ravel())


def _norm(values: Array) -> float:
    return float(np.hypot.reduce(values.ravel()))
