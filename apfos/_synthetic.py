"""Observations that are drawn from a problem's own solution."""

from dataclasses import replace

import numpy as np

from apfos._observe import Observed, measured_observations, read_observations
from apfos._results.solution import Solution
from apfos._solve import solve
from apfos._spec.build import Built, build
from apfos._spec.problem import Problem
from apfos_core.arrays import Array
from apfos_core.functions.base import TIME
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.physics.equation import Free
from apfos_core.support.messages import InputError, blaming, warn
from apfos_core.support.outcome import Progress
from apfos_inverse.observations import Measurements, draw_observations, require_in_range, with_noise
from apfos_inverse.transport.predictions import Instruments
from apfos_inverse.transport.space import Sought

# The truth's error is this share of the noise on the mean of the rows, within these limits.
_SHARE_OF_NOISE, _TIGHTEST, _LOOSEST = 0.03, 1e-11, 1e-4


class Truth:
    """The problem at its stated parameters, from which each seed draws its own observations."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        assert problem.observations
        assert problem.observations.synthetic
        self._wanted, self.problem = problem.observations.synthetic, _stated(problem)
        self.built = built = build(self.problem)
        self._geometry = built.equation.geometry
        grid = self._wanted.grid
        rows = grid and dict(
            zip(grid, np.reshape(np.meshgrid(*grid.values()), (len(grid), -1)), strict=True)
        )
        given = rows and rows | {"phi": np.zeros(len(next(iter(rows.values()))))}
        self._sets = [] if self._wanted.count else read_observations(problem, built.equation, given)
        has_loads = any(each.observations.quantity == "load" for each in self._sets)
        self._exact = None if has_loads else built.exact
        self._solution = None if self._exact else self._solve(built, progress)
        self._clean = [self._read(each.observations) for each in self._sets]

    def __call__(self, points: Array) -> Array:
        if self._exact:
            return self._exact.at(points, self._geometry)
        assert self._solution
        return self._solution(points)

    def draw(self, seed: int) -> list[Observed]:
        sets = self._draw(seed)
        with blaming("observations.synthetic"):
            for each in sets:
                require_in_range(each.observations, each.name_rows)
        return sets

    def _draw(self, seed: int) -> list[Observed]:
        wanted = self._wanted
        if wanted.count:
            drawn = draw_observations(
                self, self._geometry, wanted.count, wanted.noise, seed, self.built.equation.span
            )
            return [Observed(drawn, np.arange(len(drawn)))]
        generator = np.random.default_rng(seed)
        pairs = zip(self._sets, self._clean, strict=True)
        return [
            replace(each, observations=with_noise(clean, wanted.noise, generator))
            for each, clean in pairs
        ]

    def value(self, sought: Sought) -> Array:
        """Of an unknown. A profile's is read off its parameter, at points all over the domain."""
        scope, stated = self.built.scope, self.problem.equation.epsilon
        if sought.name not in self.problem.parameters:
            return np.full(sought.shape, stated)
        if not sought.span:
            return np.array(scope.number(sought.name), dtype=np.float64)
        points = np.vstack(
            [
                scattered(self._geometry, 4 * PROBES, face=face).points
                for face in (None, *self._geometry.faces)
            ]
        )
        known = dict.fromkeys(
            [TIME if sought.over == "t" else str(sought.over)],
            np.linspace(*sought.span, len(points)),
        )
        over, own = (
            scope(name, sought.name, ["phi", "b_n", "t"])(points, known=known)
            for name in (sought.over, sought.name)
        )
        order = np.argsort(over)
        return np.asarray(
            np.interp(np.linspace(*sought.span, sought.shape[0]), over[order], own[order])
        )

    def _read(self, measured: Measurements) -> Measurements:
        name = measured.calibration
        gains = {name: self.built.scope.number(name) or np.nan} if name else {}
        instruments = Instruments([measured], self._geometry)
        if self._solution:
            return replace(measured, values=instruments.read(self._solution._temperature, gains))
        return replace(measured, values=self(measured.points) * instruments.gains(gains))

    def _solve(self, built: Built, progress: Progress) -> Solution:
        if any(isinstance(each, Free) for each in built.equation.boundary.values()):
            raise InputError(
                "observations.synthetic: with a free face there is no solution to draw from; "
                "add an [exact] table"
            )
        sets = [each.observations for each in self._sets]
        stated = [
            np.abs(each.values).mean() * np.linalg.norm(1 / each.errors)
            for each in sets
            if each.errors is not None
        ]
        count = self._wanted.count or sum(map(len, sets))
        noise = self._wanted.noise / np.sqrt(count) or 1 / max(stated, default=np.inf)
        tolerance = float(np.clip(_SHARE_OF_NOISE * noise, _TIGHTEST, _LOOSEST))
        kept = {
            key: getattr(self.problem.solver, key) for key in ("backend", "device", "max_seconds")
        }
        phi = solve(
            self.problem.updated({"solver": kept | {"tolerance": tolerance}, "outputs": None}),
            progress=progress,
        )
        if phi.status != "converged":
            warn(f"the synthetic values have an error of their own, {phi.error_estimate:.0e}")
        return phi


def observe(problem: Problem, built: Built, given: object, progress: Progress) -> list[Observed]:
    wanted = problem.observations.synthetic if problem.observations else None
    if given is None and wanted:
        return Truth(problem, progress).draw(wanted.seed)
    return measured_observations(problem, built.equation, given)


def _stated(problem: Problem) -> Problem:
    equation, missing = problem.equation, set(problem.fit.unknowns) - set(problem.parameters)
    if isinstance(equation.epsilon, float):
        missing.discard("epsilon")
    for name in sorted(missing):
        raise InputError(
            f"observations.synthetic: it needs the true {name}; give parameters.{name}"
        )
    is_bare = equation.epsilon is None and equation.parallel_conductivity is None
    return (
        problem.updated({"equation.epsilon": "epsilon"})
        if is_bare and "epsilon" in problem.parameters
        else problem
    )
