"""Alternates between searching for ε and refining the model until its error hides in the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.drivers.controller import adapt
from apfos_core.engines.base import Discretisation, Engine, Estimate, Job
from apfos_core.physics.equation import HeatEquation
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.clock import is_late, time_limit
from apfos_core.support.outcome import Status
from apfos_inverse.factor import estimate_factor, with_conductivity_factor
from apfos_inverse.forward_map import ForwardMap
from apfos_inverse.observations import Measurements
from apfos_inverse.profile import Profile
from apfos_inverse.result import Identified, Interval, Request
from apfos_inverse.search import LATTICE, Search, bound, plausible
from apfos_inverse.statistics import ACCEPTED_DOUBT, AIMED_DOUBT, Exclusion
from apfos_inverse.unknowns import Unknowns

# A first model is made for an ε at which the anisotropy shows, and no layer is thin yet.
_PILOT = float(np.log(3e-2))
# The model's tolerance: loose enough to be quick, and no tighter than round-off allows.
_LOOSEST, _TIGHTEST = 1e-3, 1e-11
# Exact data ask for more than this, which is more than a fallback could give any sooner.
_FINEST_FALLBACK = 1e-6
# Fitted walls are only as good as the present model, and their errors can be costly to resolve.
_MOST_GAIN = 200
# A later search takes about this many solves, and a fit needs a few searches and refinements.
_SOLVES_PER_SEARCH, _MOST_SEARCHES, _REFINEMENTS_IN_BUDGET = 6, 10, 20
# Exact data never stop asking for a finer model. Once φ meets the tolerance, they get this share of
# the nominal seconds, in which so many refinements must fit.
_SHARE_FOR_SHARPENING, _REFINEMENTS_IN_SHARE = 0.15, 10
# A node whose misfit is within this factor of the best is looked at again on a finer model.
_RIVAL = 2.0


@dataclass(frozen=True)
class Cycle:
    """One search, the unknowns before and after it, and the solution refined at its best ε."""

    found: Search
    test: Exclusion
    interval: Interval
    before: Unknowns
    after: Unknowns
    refined: Estimate
    tolerance: float
    forward: ForwardMap

    @property
    def worst(self) -> float:
        """The plausible node where the model is least to be trusted."""
        return max(plausible(self.found.profile, self.test), key=self.test.doubt)

    def is_accurate(self, sharpness: float) -> bool:
        """Whether the model's error is small against the noise, or else ε is as sharp as asked."""
        low, high = self.interval.low, self.interval.high
        sharp = low is not None and high is not None and high - low <= sharpness * low
        return sharp or self.test.doubt(self.worst) <= ACCEPTED_DOUBT


def formulate_fit(equation: HeatEquation, observations: Measurements) -> Formulation:
    """With a first guess on any free wall. The data must then say how large φ is."""
    unknowns = Unknowns.first(replace(equation, epsilon=1.0), observations, None)
    formulation, spread = formulate(unknowns.equation), float(np.std(observations.values))
    if not (unknowns.walls.faces and spread):
        return formulation
    return replace(formulation, scales=replace(formulation.scales, temperature=spread))


class LikelihoodFit:
    """It runs until `last` is on a model that is fine enough. The job is from `formulate_fit`."""

    def __init__(
        self,
        job: Job,
        kinds: Sequence[type[Engine]],
        equation: HeatEquation,
        observations: Measurements,
        request: Request,
    ) -> None:
        self._job = job
        self._kinds = kinds
        self._observations = observations
        self._request = request
        # The effort that it has spent and may spend, in nominal seconds.
        self._spent, self._budget, self._is_spent = 0.0, job.goal.seconds, False
        self._unknowns = Unknowns.first(equation, observations, request.factor)
        self._unit = job.formulation.scales.temperature
        self._spread = float(np.std(observations.values)) / self._unit or 1.0
        self._engine: Engine | None = None
        self._refined: Estimate | None = None
        with time_limit(job.goal.seconds):
            self._run()
            self._was_late = is_late()

    def _run(self) -> None:
        job, kinds = self._job, self._kinds
        # So nothing is refined for good, for walls that are only a guess.
        if kinds[0].cumulative and kinds[0].takes_any_wall:
            self._engine = kinds[0](replace(job, goal=replace(job.goal, tolerance=_LOOSEST)))
        else:
            self._refine(self._unknowns, _PILOT, _LOOSEST)
        self._model = self._covering(None)
        self._start, self._trace = LATTICE, _Trace()
        for _ in range(_MOST_SEARCHES):
            self.last = self._search()
            if not self._prepare_another(self.last):
                break

    def _search(self) -> Cycle:
        assert self._engine
        engine, refined = self._engine, self._refined
        error, prior = (refined.error, refined.error_per_residual) if refined else (np.inf, 1.0)
        while True:
            before = self._unknowns
            self._model = self._model.covering(self._model, self._unknowns.wall_degrees)
            forward = ForwardMap(self._job.formulation, before, self._model, self._job.progress)
            found = Search(forward, self._observations, self._start, self._request.robust, prior)
            after = before.fitted(found.exclusion(prior), self._unit)
            self._unknowns = after.with_spare_modes()
            self._spent += forward.effort
            if len(self._unknowns) == len(before) or self._must_stop:
                break
            # Refining would be wasted on walls that are about to change.
            self._trace.add(found, found.exclusion(prior))
            self._start = _rivals(found.profile)
        tolerance, goal = self._tolerance(found, found.exclusion(prior)), self._job.goal
        if error <= goal.tolerance and not found.noise.stated:
            self._budget = _SHARE_FOR_SHARPENING * goal.seconds
        refined = self._refine(after, found.profile.best, tolerance)
        if type(refined.engine) is not type(engine):
            self._model, self._start = self._covering(None), LATTICE
            return self._search()
        test = found.exclusion(refined.error_per_residual)
        found.descend(test)
        interval = bound(found.profile, test)
        self._trace.add(found, test)
        return Cycle(found, test, interval, before, after, refined, tolerance, forward)

    @property
    def _must_stop(self) -> bool:
        return is_late() or self._spent > self._budget

    def _prepare_another(self, last: Cycle) -> bool:
        """Set up a better model for the next search, if one is needed and there is time."""
        if self._must_stop:
            self._is_spent = True
            return False
        profile, used, needed = last.found.profile, self._model, False
        if not last.is_accurate(self._job.goal.tolerance):
            self._model = self._covering(self._model)
            if abs(last.worst - profile.best) > 1:
                self._refine(last.after, last.worst, self._to_exclude(last))
                self._model = self._covering(self._model)
            # Other wall modes may have taken away the jumps at the corners that made the error.
            needed = self._model is not used or len(last.after.amplitudes) != len(
                last.before.amplitudes
            )
        # The first search judged the model's error before any linear unknown had been fitted.
        needed |= len(last.before) > 0 and self._start is LATTICE
        self._start = _rivals(profile)
        self._is_spent = self._spent + _SOLVES_PER_SEARCH * self._model.cost > self._budget
        return needed and not self._is_spent

    def _refine(self, unknowns: Unknowns, position: float, tolerance: float) -> Estimate:
        """A forward solve, which shows how fine a model that ε needs. A fallback is for good."""
        job, kinds = self._job, self._kinds
        formulation = replace(job.formulation, equation=unknowns.equation).with_epsilon(
            float(np.exp(position))
        )
        effort = min(
            job.goal.seconds / _REFINEMENTS_IN_BUDGET, self._budget / _REFINEMENTS_IN_SHARE
        )
        goal = replace(job.goal, tolerance=tolerance, effort=effort)
        tried = kinds if tolerance >= _FINEST_FALLBACK else kinds[:1]
        found = adapt(replace(job, formulation=formulation, goal=goal), tried, self._engine)
        self._refined, self._spent = found, self._spent + found.effort
        self._engine, self._kinds = found.engine, kinds[kinds.index(type(found.engine)) :]
        return found

    def _covering(self, earlier: Discretisation | None) -> Discretisation:
        assert self._engine
        return self._engine.discretisation.covering(earlier, self._unknowns.wall_degrees)

    def conclude(self) -> Identified:
        last, name = self.last, self._request.factor
        profile, interval, refined = last.found.profile, last.interval, last.refined
        factor = estimate_factor(name, last.before.gain, last.test, interval) if name else None
        is_stale = refined.engine is not self._engine and refined.engine.cumulative
        if is_stale or refined.temperature.epsilon != np.exp(profile.best):
            refined = self._refine(last.after, profile.best, last.tolerance)
        solved = refined.conclude()
        if name == "conductivity":
            solved = with_conductivity_factor(solved, 1 / last.after.gain)
        end = interval.high or interval.low
        contrast = profile.best if end is None else profile.nearest(np.log(end))
        details: dict[str, object] = {"tolerance": last.tolerance}
        if last.before.walls.faces:
            details["wall_modes"] = len(last.before.walls)
        return Identified(
            replace(solved, status=self.status(refined)),
            float(np.exp(profile.best)),
            interval,
            factor,
            last.found.goodness(contrast, last.test),
            self._trace.likelihood(last.test, interval),
            self._trace.stages,
            details,
        )

    def _tolerance(self, found: Search, test: Exclusion) -> float:
        """Hidden in the noise or, for exact data, small enough to make ε as sharp as was asked."""
        harmless = max(found.error_per_deviation, self._job.goal.tolerance * found.error_per_shift)
        present = test.doubt(found.profile.best) * found.error_per_deviation
        aimed = max(AIMED_DOUBT * harmless, present / _MOST_GAIN) / self._spread
        return min(float(np.clip(aimed, _TIGHTEST, _LOOSEST)), self._request.tolerance or 1)

    def _to_exclude(self, last: Cycle) -> float:
        """A far node needs only a model whose error is small beside its misfit there."""
        misfit = (
            np.sqrt(last.test.rise(last.found.profile.at(last.worst)))
            * last.found.error_per_deviation
        )
        return float(
            np.clip(
                AIMED_DOUBT * misfit / self._spread, last.tolerance, max(_LOOSEST, last.tolerance)
            )
        )

    def status(self, refined: Estimate) -> Status:
        tolerance = self._job.goal.tolerance
        # The model's error is judged against the noise only if a digit of it is known.
        hidden_in_noise = self.last.is_accurate(tolerance) and refined.error < 1
        if refined.error <= tolerance or (hidden_in_noise and not self._request.tolerance):
            return Status.CONVERGED
        if self._was_late:
            return Status.MAX_SECONDS
        if refined.status is not Status.CONVERGED:
            return refined.status
        return Status.MAX_EFFORT if self._is_spent else Status.MAX_ITERATIONS


def _rivals(profile: Profile) -> list[float]:
    """The best node, and those of the lattice that a better model might make the best."""
    least = profile.at(profile.best).squares
    visited = (node for node in LATTICE if node in profile.nodes)
    return [profile.best, *(node for node in visited if profile.at(node).squares <= _RIVAL * least)]


class _Trace:
    """For the pictures. A later search does not revisit far nodes, so the earlier values stay."""

    def __init__(self) -> None:
        self.stages: tuple[list[float], list[float]] = ([], [])
        self._curve: dict[float, tuple[float, float]] = {}

    def add(self, found: Search, test: Exclusion) -> None:
        nodes = found.profile.nodes
        if not self.stages[0]:
            self.stages[0].extend(np.exp(found.scan_path).tolist())
        self.stages[1].extend(np.exp(found.path).tolist())
        self._curve = {k: each for k, each in self._curve.items() if not nodes[0] <= k <= nodes[-1]}
        self._plot(nodes, test)

    def likelihood(self, test: Exclusion, interval: Interval) -> Array:
        """Rows (ε, Δχ², the Δχ² that would exclude it), dense around a closed interval."""
        if interval.low and interval.high:
            low, high, nodes = np.log(interval.low), np.log(interval.high), test.profile.nodes
            around = (low + high) / 2 + (high - low) * np.linspace(-1, 1, 25)
            self._plot(around.clip(nodes[0], nodes[-1]).tolist(), test)
        return np.array([(np.exp(node), *each) for node, each in sorted(self._curve.items())])

    def _plot(self, positions: list[float], test: Exclusion) -> None:
        for position in positions:
            fit = test.profile.predicted(position)
            self._curve[position] = test.rise(fit), test.limit(position, fit)
