"""Refines a model until the derivative of φ in each parameter meets the tolerance too.

A discretisation that suits φ may be blind to a derivative. At A = 0, nothing in the data shows the
harmonic of a source A cos(40πx). So such a parameter is moved to a *probe*, where its derivative
makes up a good share of φ. The engines and the audit then see it as they see any other datum.

There are two ways to pass. The error of φ at the probe, over that share, bounds the derivative's
own relative error. Where the share is small and that bound is too cautious, the derivative is
compared with that of a finer model, which was made at the probe.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.diagnostics.influence import Influence
from apfos_core.drivers.parametric import Parametric, TrialSolution, state_of
from apfos_core.functions.base import Values
from apfos_core.geometries.quadrature import PROBES
from apfos_core.physics.equation import probes_of
from apfos_core.residuals.sensitivity import profiles_of
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import is_late, time_limit
from apfos_core.support.messages import InputError, quietly
from apfos_core.support.outcome import Goal, Status

#: A derivative passes with an estimated error of this many times the tolerance.
LEEWAY = 3.0
_MOST_REFINEMENTS = 5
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
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples give moves of unlike sizes, which then cannot cancel.


@dataclass(frozen=True)
class Derivatives:
    """A `model` that was checked for derivatives, and the relative L2 `errors` that it has in each.

    A profile's error is that of all its nodes together.
    """

    model: Parametric
    errors: dict[str, float]
    reaches: Values
    _influence: Influence
    _largest_error: float

    def hold_at(self, values: Values, trial: TrialSolution) -> bool:
        """Whether the check also stands for the model's `trial` solution at other values."""
        return trial.error <= self._largest_error and self._influence.has_same_shapes(values)


def resolve_derivatives(
    model: Parametric, trial: TrialSolution, values: Values, goal: Goal
) -> tuple[Derivatives, TrialSolution, list[Temperature]]:
    """Find a model whose derivatives meet the goal, which is the given one if that will do.

    Args:
        model: A model that meets the goal for φ.
        trial: Its solution at the `values`.
        values: All the parameters that are varied.
        goal: The tolerance for each derivative, and the time for all the refinements.

    Returns:
        The check, the solution of its model at the values, and that solution's tangents.
    """
    with quietly(), time_limit(goal.seconds):
        first = level = _Level(model, trial, values, LEEWAY * goal.tolerance)
        for _ in range(_MOST_REFINEMENTS):
            if level.is_enough or is_late() or not (finer := level.refined(goal.seconds)):
                break
            finer.judge(level)
            if first is not level:
                finer.judge(first)
            if enough := next((each for each in (first, level) if each.is_enough), None):
                level = enough
                break
            level = finer
            if level.model.status is not Status.CONVERGED:
                break
    return level.derivatives(), level.trial, level.tangents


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
        self.tangents = trial.tangents(values, self._reaches)
        self._probes = probes_of(equation, PROBES // 2)
        self._phi = self._sampled(trial.temperature)
        rows = iter(map(self._sampled, self.tangents))
        #: For each parameter, the change in φ for a unit move of each of its nodes; (nodes, P).
        self.changes = [
            np.array([step * next(rows) for step in each.ravel()])
            for each in self._directions.values()
        ]
        self._sizes = np.array([_norm(each) for each in self.changes])
        self._is_idle = np.array(list(map(influence.is_idle, values)))
        self._is_singular = np.array(list(map(influence.is_singular, values)))
        self._probe(natural, linear)
        with np.errstate(all="ignore"):
            bounds = np.nan_to_num(self._probe_error / self._shares, nan=np.inf)
        is_settled = self._is_idle | self._is_singular
        self.errors: Array = np.where(is_settled, 0, bounds.clip(0, NO_DIGIT))

    @property
    def is_enough(self) -> bool:
        return bool(self.errors.max() <= self._allowed)

    def derivatives(self) -> Derivatives:
        errors = np.where(self._is_singular, NO_DIGIT, self.errors)
        least_share = self._shares[~self._is_idle].min(initial=1)
        return Derivatives(
            self.model,
            dict(zip(self._values, errors.tolist(), strict=True)),
            self._reaches,
            self._influence,
            max(LEEWAY * self.trial.error, self._allowed * least_share),
        )

    def refined(self, seconds: float) -> "_Level | None":
        """The next level, or None if there is no better one."""
        short = self.errors > self._allowed
        aim = self._allowed / LEEWAY * self._shares[short].min()
        if self._is_plain[short].all():
            # With plain data any finer model is a fair judge, so the bound need not be met.
            aim = min(self._probe_error, self.model.tolerance) / _LEAST_GAIN
        else:
            aim = max(aim, self.model.tolerance / _MOST_GAIN)
        start = state_of(self.trial.temperature)
        with suppress(InputError):
            model = self.model.refined(self._moved, max(aim, _FINEST), seconds, start)
            trial = model.solve(self._values, start)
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
    def _heeds(self) -> Mask:
        """Whether the model has had to follow each parameter's features."""
        return np.asarray(self._is_plain | (self._shares >= _HEEDED * self._probe_error))

    @property
    def _is_round_off(self) -> Mask:
        return np.asarray(self._shares <= _ROUND_OFF * self._data_shares)

    def _probe(self, natural: Array, linear: Array) -> None:
        """Choose the moved values, and find the error of φ there and each parameter's share."""
        values, size = self._values, _norm(self._phi)
        with np.errstate(all="ignore"):
            doubling = np.where((self._sizes > 0) & (size > 0), size / self._sizes, natural)
        steps = np.minimum(linear, doubling)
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

    def _responds_linearly(self, steps: Array) -> tuple[Values, float, float] | None:
        """If φ does so: the moved values, and the relative error and the size of φ there."""
        moved = {
            name: self._values[name] + step * direction
            for (name, direction), step in zip(self._directions.items(), steps, strict=True)
        }
        with suppress(InputError), np.errstate(all="ignore"):
            trial = self.model.solve(moved, state_of(self.trial.temperature))
            phi = self._sampled(trial.temperature)
            foreseen = steps @ np.array([each.sum(axis=0) for each in self.changes])
            size = max(_norm(phi), _norm(self._phi))
            noise = self._allowed * size
            if _norm(phi - self._phi - foreseen) <= _norm(foreseen) / 2 + noise:
                return moved, max(trial.error, self.trial.error), size
        return None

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


def _norm(values: Array) -> float:
    return float(np.hypot.reduce(values.ravel()))
