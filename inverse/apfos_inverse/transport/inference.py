"""Alternates between fitting and refining the model, until its error hides in the noise."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import remaining_error
from apfos_core.drivers.parametric import Parametric, state_of
from apfos_core.engines.base import Engine, Job, Solved
from apfos_core.evolution.parametric import parametric
from apfos_core.functions.base import Function, Values
from apfos_core.physics.equation import State
from apfos_core.support.messages import InputError
from apfos_core.support.outcome import Status
from apfos_inverse.result import Goodness
from apfos_inverse.statistics import ACCEPTED_DOUBT, AIMED_DOUBT
from apfos_inverse.transport.intervals import BetterFitError, Finding, FixedProduct, conclude
from apfos_inverse.transport.posterior import Posterior
from apfos_inverse.transport.predictions import Instruments, Linearised, Tangents
from apfos_inverse.transport.space import ParameterSpace
from apfos_inverse.transport.stages import Searcher

# The first model's tolerance, and the loosest for an answer.
_FIRST, _LOOSEST = 1e-2, 1e-3
# Each refinement lowers the error by between these factors, and its nominal seconds may be this
# share of the time that is allowed.
_LEAST_GAIN, _MOST_GAIN, _SHARE_OF_TIME = 3.0, 100.0, 0.15
# A poor fit misses by this share, and by so many stated errors. Another must halve that to count.
_POOR, _REFUTED, _CLEARLY_BETTER = 0.05, 2.0, 0.5
_MOST_RESTARTS = 2  # A better fit is seldom found twice.
#: The best fit, its posterior, and whether it settled.
_Fitted = tuple[Linearised, Posterior, bool]


@dataclass(frozen=True)
class Inferred:
    """`path` has the positions that each stage went through."""

    findings: list[Finding]
    combinations: list[FixedProduct]
    best: Linearised
    posterior: Posterior
    status: Status
    path: tuple[list[Array], list[Array]]

    @property
    def values(self) -> dict[str, Array]:
        return self.posterior.space.values(self.best.x)

    @property
    def goodness(self) -> list[Goodness]:
        """Of each set. A row's information is its leverage."""
        posterior, best = self.posterior, self.best
        jacobian = best.weighted(posterior.weights)
        leverage = (jacobian @ posterior.covariance(best) * jacobian).sum(axis=1)
        misfits = (posterior.instruments.values - best.predicted) / posterior.deviations
        return [
            Goodness(
                noise,
                misfits[part] * (noise.deviation if noise.stated else 1),
                leverage[part],
                posterior.trust[part],
                posterior.doubt(best),
            )
            for noise, part in zip(posterior.noises, posterior.instruments.parts, strict=True)
        ]


class Inference:
    """It runs on being made. If it `insists`, it meets the tolerance whatever the noise."""

    def __init__(
        self,
        job: Job,
        kinds: Sequence[type[Engine]],
        initial: Function | None,
        space: ParameterSpace,
        instruments: Instruments,
        robust: bool,
        insists: bool,
    ) -> None:
        self._tolerance = job.goal.tolerance
        self._insists = insists
        self._seconds = job.goal.seconds
        self._aimed, deadline = _FIRST, time.perf_counter() + job.goal.seconds
        goal = replace(job.goal, tolerance=_FIRST, effort=_SHARE_OF_TIME * job.goal.seconds)
        model = parametric(replace(job, goal=goal), kinds, initial)
        self._searcher = searcher = Searcher(
            model, space, instruments, robust, deadline, job.progress
        )
        best, posterior, settled = self._fit_from(*searcher.scan())
        for x, start in searcher.other_starts() if self._is_poor(best, posterior) else ():
            with suppress(InputError):
                other = self._fit_from(x, start)
                if searcher.misfit(other[0]) < _CLEARLY_BETTER * searcher.misfit(best):
                    best, posterior, settled = other
            if not self._is_poor(best, posterior):
                break
        fitted = self._sharpened(best, posterior, settled)
        is_refuted = any(each.stated and each.scatter > _REFUTED for each in fitted[1].noises)
        if is_refuted and self._aimed < _FIRST and self._may_refine():
            fitted = self._again_on_a_finer_model(fitted)
        self.inferred = self._concluded(searcher, *fitted)

    @property
    def model(self) -> Parametric:
        return self._searcher.model

    def refit(self, instruments: Instruments) -> Inferred:
        """Other data on the same model, from this fit, which is left as it is."""
        deadline = time.perf_counter() + self._seconds
        searcher = replace(
            self._searcher, instruments=instruments, deadline=deadline, path=([], [])
        )
        at = Linearised.of(self.inferred.best.tangents, instruments, searcher.load_factor)
        return self._concluded(searcher, *searcher.descend(at, None))

    def solved(self) -> Solved:
        """At the best fit, as finely as that was made."""
        best, left = self.inferred.best, self._searcher.deadline - time.perf_counter()
        seconds = max(left, _SHARE_OF_TIME * self._seconds)
        start = state_of(best.tangents.temperature)
        estimate = self.model.refined(self.inferred.values, self._aimed, seconds, start).estimate
        assert estimate
        is_late = estimate.status is Status.MAX_SECONDS
        status = Status.MAX_SECONDS if is_late else self.inferred.status
        return replace(estimate.conclude(), status=status)

    def tangents(self, values: Values) -> Tangents | None:
        """At other values, such as the true ones, if this model has a solution there."""
        searcher, space = self._searcher, self._searcher.space
        with np.errstate(all="ignore"):
            x = np.concatenate(
                [np.ravel(each.position(values[each.name])) for each in space.sought]
            )
        trial = np.isfinite(x).all() and searcher.trial(x, state_of(self.model.temperature))
        return Tangents.of(trial, space, x) if trial else None

    def _fit_from(self, x: Array, start: State | None) -> _Fitted:
        if (trial := self._searcher.trial(x, start)) and trial.error < _LEAST_GAIN * _FIRST:
            return self._searcher.descend(self._searcher.linearised(trial, x), None)
        self._refine(x, _FIRST, start)
        return self._searcher.descend(self._linearised(x, start), None)

    def _sharpened(self, best: Linearised, posterior: Posterior, settled: bool) -> _Fitted:
        """Refine the model, and follow the fit, until the model's error hides in the noise."""
        while (tolerance := self._wanted(best, posterior)) and self._may_refine():
            coarse = best
            self._refine(best.x, tolerance, start := state_of(best.tangents.temperature))
            best = self._with_load_error(self._linearised(best.x, start), coarse)
            best, posterior, settled = self._searcher.descend(best, posterior)
        return best, posterior, settled

    def _again_on_a_finer_model(self, fitted: _Fitted) -> _Fitted:
        """The first model may have been blind to a faint signal, such as an island's."""
        searcher, kept = self._searcher, (self.model, self._aimed)
        with suppress(InputError):
            self._refine(searcher.space.first, _LOOSEST, None)
            other = self._sharpened(*self._fit_from(*searcher.scan()))
            if searcher.misfit(other[0]) < _CLEARLY_BETTER * searcher.misfit(fitted[0]):
                return other
        searcher.model, self._aimed = kept
        return fitted

    def _is_poor(self, at: Linearised, posterior: Posterior) -> bool:
        """Whether it may have ended in the wrong valley."""
        is_refuted = any(not each.stated or each.scatter > _REFUTED for each in posterior.noises)
        return is_refuted and self._searcher.misfit(at) > _POOR

    def _concluded(
        self, searcher: Searcher, best: Linearised, posterior: Posterior, settled: bool
    ) -> Inferred:
        for restarts in range(_MOST_RESTARTS + 1):
            try:
                findings, combinations = conclude(
                    searcher, best, posterior, restarts < _MOST_RESTARTS
                )
                break
            except BetterFitError as better:
                best, posterior, settled = searcher.descend(better.at, posterior)
        status = Status.CONVERGED if settled else Status.MAX_ITERATIONS
        if searcher.is_late:
            status = Status.MAX_SECONDS
        # One set's noise differs a little from another's, and the interval allows for the doubt.
        elif self._wanted(best, posterior, leeway=2):
            is_met = self.model.status is Status.CONVERGED
            status = Status.MAX_ITERATIONS if is_met else self.model.status
        return Inferred(findings, combinations, best, posterior, status, searcher.path)

    def _wanted(self, at: Linearised, posterior: Posterior, leeway: float = 1) -> float | None:
        """The next model's tolerance, or None if this one will do."""
        error, doubt = at.tangents.error / leeway, posterior.doubt(at) / leeway
        loosest = min(_LOOSEST, self._tolerance) if self._insists else _LOOSEST
        # Exact data have no noise to hide in, and leave only the tolerance to go by.
        is_stated = all(each.stated for each in posterior.noises)
        is_hidden = doubt <= ACCEPTED_DOUBT or (error <= self._tolerance and not is_stated)
        if is_hidden and error <= loosest:
            return None
        aimed = (
            error
            if is_hidden
            else max(error * AIMED_DOUBT / doubt, 0 if is_stated else self._tolerance)
        )
        return min(float(np.clip(aimed, error / _MOST_GAIN, error / _LEAST_GAIN)), loosest)

    def _may_refine(self) -> bool:
        return not self._searcher.is_late and (
            self.model.status is Status.CONVERGED or self._aimed == _FIRST
        )

    def _refine(self, x: Array, tolerance: float, start: State | None) -> None:
        searcher, self._aimed = self._searcher, tolerance
        seconds = searcher.deadline - time.perf_counter()
        searcher.model = self.model.refined(searcher.space.values(x), tolerance, seconds, start)

    def _linearised(self, x: Array, start: State | None) -> Linearised:
        searcher, model = self._searcher, self.model
        trial = searcher.trial(x, state_of(model.temperature) if model.error < 1 else start)
        if trial is None:
            raise InputError(
                "fit.unknowns: the equation has no solution that could be found near these "
                f"guesses ({model.status}); give others, or bounds"
            )
        return searcher.linearised(trial, x)

    def _with_load_error(self, fine: Linearised, coarse: Linearised) -> Linearised:
        """It is measured between two models, and falls as the root of the error of φ."""
        searcher, fall = self._searcher, fine.tangents.error / coarse.tangents.error
        if not (rows := searcher.instruments.are_loads).any():
            return fine
        if fall < 1 / 2:
            gap = np.linalg.norm((fine.predicted - coarse.predicted)[rows]) / np.linalg.norm(
                fine.predicted[rows]
            )
            searcher.load_factor = float(
                remaining_error(float(gap), np.sqrt(fall)) / np.sqrt(fine.tangents.error)
            )
        return Linearised.of(fine.tangents, searcher.instruments, searcher.load_factor)
