"""Alternates between searching for ε and refining the model, until its error hides in the noise."""

import time
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Progress, Status, silent
from apfos_core.problem import Problem
from apfos_core.residuals.formulation import Formulation
from apfos_core.spectral.discretisation import Discretisation
from apfos_core.spectral.refinement import Refined, refine
from apfos_core.spectral.solver import conclude, formulate
from apfos_core.spectral.space import Space
from apfos_inverse import search
from apfos_inverse.exclusion import Exclusion
from apfos_inverse.factor import estimate_factor, with_conductivity_factor
from apfos_inverse.observations import Observations
from apfos_inverse.result import Identified, Interval, Request
from apfos_inverse.spectral.responses import Responses
from apfos_inverse.spectral.round import Round
from apfos_inverse.spectral.unknowns import Unknowns

_PILOT_EPSILON = 1e-2
_LOOSEST, _TIGHTEST = 1e-3, 1e-11
# The model's error, in deviations of the estimate: what is aimed at, and what is accepted.
_AIMED_DOUBT, _ACCEPTED_DOUBT = 0.1, 0.3
_MOST_ROUNDS = 10
# The fitted walls are only as good as the present model, and their errors can be costly to resolve.
_MOST_GAIN = 200
# A round repeats the last solve of a refinement a dozen times, and there are several rounds.
_REFINEMENTS_IN_BUDGET = 20
_SOLVES_PER_ROUND = 6
_DEGREES_ABOVE_WALL = 4
# A node whose misfit is within this factor of the best is looked at again on a finer model.
_RIVAL = 2.0


def identify_spectral(
    problem: Problem,
    observations: Observations,
    request: Request,
    goal: Goal,
    backend: Backend,
    progress: Progress = silent,
) -> Identified:
    fit = _Fit(problem, observations, request, goal, backend, progress)
    for _ in range(_MOST_ROUNDS):
        outcome = fit.search()
        if not fit.prepare_another(outcome):
            break
    return fit.conclude(outcome)


@dataclass(frozen=True)
class _Outcome:
    """One round, the unknowns before and after it, and the solution refined at its best ε."""

    found: Round
    test: Exclusion
    interval: Interval
    before: Unknowns
    after: Unknowns
    refined: Refined
    tolerance: float
    solve_seconds: float

    @property
    def worst(self) -> float:
        """The plausible node where the model is least to be trusted."""
        return max(search.plausible(self.found.profile, self.test), key=self.test.doubt)


class _Fit:
    def __init__(
        self,
        problem: Problem,
        observations: Observations,
        request: Request,
        goal: Goal,
        backend: Backend,
        progress: Progress,
    ) -> None:
        self._observations, self._request = observations, request
        self._goal, self._backend, self._progress = goal, backend, progress
        self._deadline = time.perf_counter() + goal.seconds
        self._unknowns = Unknowns.first(problem, observations, request.factor)
        formulation = formulate(self._unknowns.problem)
        if self._unknowns.walls.faces:
            # The walls are not known yet, so the data must say how large φ is.
            unit = max(formulation.scales.temperature, float(np.std(observations.values)))
            formulation = replace(formulation, scales=replace(formulation.scales, temperature=unit))
        self._formulation = formulation
        self._degrees, self._oversampling = np.zeros(problem.geometry.dimension, dtype=int), 0.0
        self._enlarge(self._refine(self._unknowns, _PILOT_EPSILON, _LOOSEST))
        self._start = search.LATTICE
        self._stages: tuple[list[float], list[float]] = ([], [])
        self._scan: dict[float, tuple[float, float]] = {}

    def search(self) -> _Outcome:
        before, formulation = self._unknowns, self._with(self._unknowns)
        space = Space(formulation.problem.geometry.axes, tuple(map(int, self._degrees)))
        on = Discretisation(formulation, space, self._oversampling)
        responses = Responses(on, before.factor, before.walls, self._backend, self._progress)
        found = Round(
            responses, formulation, space, self._observations, self._start, self._request.robust
        )
        rough_test = found.exclusion(self._latest.error_per_residual)
        after = before.fitted(rough_test, formulation.scales.temperature)

        spread = float(np.std(self._observations.values)) / formulation.scales.temperature
        # Hidden in the noise or, for exact data, small enough to make ε as sharp as was asked.
        harmless = max(found.error_per_deviation, self._goal.tolerance * found.error_per_shift)
        present = rough_test.doubt(found.profile.best) * found.error_per_deviation
        harmless = max(_AIMED_DOUBT * harmless, present / _MOST_GAIN)
        aimed = np.clip(harmless / (spread or 1), _TIGHTEST, _LOOSEST)
        tolerance = min(float(aimed), self._request.tolerance or 1)
        refined = self._refine(after, float(np.exp(found.profile.best)), tolerance)
        test = found.exclusion(refined.error_per_residual)
        found.descend(test)
        interval = search.bound(found.profile, test)
        self._remember(found, test)
        return _Outcome(found, test, interval, before, after, refined, tolerance, responses.seconds)

    def prepare_another(self, last: _Outcome) -> bool:
        """Set up a better model for the next round, if one is needed and can be had."""
        if time.perf_counter() > self._deadline:
            return False
        old_size = self._degrees.prod()
        self._unknowns = last.after.with_spare_modes()
        profile, grown = last.found.profile, False
        if not self._is_accurate(last):
            grown = self._enlarge(last.refined)
            if abs(last.worst - profile.best) > 1:
                epsilon = float(np.exp(last.worst))
                grown |= self._enlarge(self._refine(last.after, epsilon, last.tolerance))
        # The model's error was judged on the problem before this round's changes to it.
        moved = len(last.before) > 0 and self._start is search.LATTICE
        more_modes = len(self._unknowns) > len(last.before)
        if more_modes:
            self._enlarge(last.refined)
        least = profile.at(profile.best).squares
        rivals = [n for n in profile.nodes if profile.at(n).squares <= _RIVAL * least]
        self._start = [profile.best, *(node for node in rivals if node in search.LATTICE)]
        seconds = _SOLVES_PER_ROUND * last.solve_seconds * (self._degrees.prod() / old_size) ** 2
        return (grown or moved or more_modes) and time.perf_counter() + seconds < self._deadline

    def conclude(self, last: _Outcome) -> Identified:
        profile, interval, name = last.found.profile, last.interval, self._request.factor
        factor = estimate_factor(name, last.before.gain, last.test, interval) if name else None
        refined, best = last.refined, float(np.exp(profile.best))
        if refined.balance.epsilon != best:
            refined = self._refine(last.after, best, last.tolerance)
        solved = conclude(self._with(last.after), refined, self._backend)
        if name == "conductivity":
            solved = with_conductivity_factor(solved, 1 / last.after.gain)
        enough = self._is_accurate(last) or solved.error_estimate <= self._goal.tolerance
        if enough and solved.error_estimate <= (self._request.tolerance or np.inf):
            solved = replace(solved, status=Status.CONVERGED)
        elif solved.status is Status.CONVERGED:
            solved = replace(solved, status=Status.MAX_SECONDS)
        end = interval.high or interval.low
        details: dict[str, object] = {"tolerance": last.tolerance}
        if last.before.walls.faces:
            details["wall_modes"] = len(last.before.walls)
        return Identified(
            solved,
            interval,
            factor,
            last.found.goodness(
                profile.best if end is None else profile.nearest(np.log(end)), last.test
            ),
            np.array([(np.exp(node), *each) for node, each in sorted(self._scan.items())]),
            self._stages,
            details,
        )

    def _is_accurate(self, last: _Outcome) -> bool:
        """Whether the model's error is small against the noise, or else ε is as sharp as asked."""
        low, high = last.interval.low, last.interval.high
        sharp = low is not None and high is not None and high - low <= self._goal.tolerance * low
        return sharp or last.test.doubt(last.worst) <= _ACCEPTED_DOUBT

    def _with(self, unknowns: Unknowns) -> Formulation:
        return replace(self._formulation, problem=unknowns.problem)

    def _refine(self, unknowns: Unknowns, epsilon: float, tolerance: float) -> Refined:
        seconds = self._goal.seconds / _REFINEMENTS_IN_BUDGET
        goal = replace(self._goal, tolerance=tolerance, seconds=seconds)
        self._latest = refine(self._with(unknowns), epsilon, goal, self._backend, self._progress)
        return self._latest

    def _enlarge(self, refined: Refined) -> bool:
        """Make the model at least as fine as a refined one, and say whether it grew."""
        degrees = np.maximum(self._degrees, refined.expansion.space.degrees)
        geometry, walls = self._formulation.problem.geometry, self._unknowns.walls
        for face in walls.faces:
            along = np.arange(geometry.dimension) != geometry.faces[face].axis
            degrees = np.maximum(degrees, along * (walls.degree + _DEGREES_ABOVE_WALL))
        # A few per cent more would only chase the scatter in the refinement's own choices.
        grown = bool((degrees > 1.05 * self._degrees).any())
        self._degrees = degrees
        self._oversampling = max(self._oversampling, refined.discretisation.oversampling)
        return grown

    def _remember(self, found: Round, test: Exclusion) -> None:
        """Keep the search's path, and its likelihood: a later round does not revisit far nodes."""
        profile = found.profile
        if not self._stages[0]:
            self._stages[0].extend(np.exp(found.scan_path).tolist())
        self._stages[1].extend(np.exp(found.path).tolist())
        first, last = profile.nodes[0], profile.nodes[-1]
        self._scan = {node: each for node, each in self._scan.items() if not first <= node <= last}
        for node in profile.nodes:
            self._scan[node] = test.rise(profile.at(node)), test.limit(node, profile.at(node))
