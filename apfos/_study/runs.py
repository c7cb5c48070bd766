"""What a worker does for one run of a study."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from apfos._identify import fit_request, identify, likelihood_fit, report, with_unknowns
from apfos._infer import build_for_fit, first_varied, infer
from apfos._observe import joined
from apfos._results.estimates import entries
from apfos._results.solution import Solution
from apfos._solve import solve
from apfos._spec.build import build, require_epsilon
from apfos._spec.problem import Problem
from apfos._spec.solver import Solver
from apfos._study.packed import PackedProblem, travelling_backend
from apfos._synthetic import Truth
from apfos_core.geometries.quadrature import scattered
from apfos_core.support.messages import quietly
from apfos_core.support.outcome import Status, silent
from apfos_inverse.observations import Measurements
from apfos_inverse.repeated import RepeatedFit
from apfos_inverse.transport.posterior import least_deviations
from apfos_inverse.transport.predictions import Instruments
from apfos_studies.journal import SOLUTION, Row

# A run on shared solves has none of these, so no run of a synthetic fit shows them.
_NOT_SHARED = ("error_estimate", "unknowns", "E1", "E2", "Einf", "outputs", "strike_points")
_COPIED = ("status", "error_estimate", "seconds", "unknowns", "iterations", "reduced_chi_squared")


@dataclass(frozen=True)
class Seeds:
    """A run's seed, and the keys that take it: those that the sweep does not set itself."""

    seed: int
    keys: tuple[str, ...]

    def of(self, problem: Problem) -> Problem:
        return problem.updated(dict.fromkeys(self.keys, self.seed))

    def noise_seed(self, problem: Problem) -> int:
        table = self.of(problem).observations
        assert table
        assert table.synthetic
        return table.synthetic.seed


def solve_run(packed: PackedProblem, seeds: Seeds, keep: bool = False) -> Row:
    with packed.opened() as problem, quietly():
        return _figures(solve(seeds.of(problem)), keep)


def identify_run(packed: PackedProblem, seeds: Seeds, keep: bool = False) -> Row:
    with packed.opened() as problem, quietly():
        return _figures(identify(seeds.of(problem)), keep)


class Repeats:
    """What the runs of a synthetic fit share: the true φ, and for noisy data the forward solves.

    The true ε serves only to judge a finished fit.
    """

    def __init__(self, packed: PackedProblem, first: Seeds) -> None:
        self._packed = packed
        with packed.opened() as problem, quietly() as self._warnings:
            self._problem, built, request = problem, build(problem), fit_request(problem)
            require_epsilon(problem)
            self._geometry = built.equation.geometry
            self._epsilon = cast(float, built.equation.epsilon)
            self._truth = Truth(problem, silent)
            self._probes = scattered(self._geometry)
            self._true_phi = self._truth(self._probes.points)
            solver, pilot = problem.solver, self._draw(first)
            self._shares = not solver.uses_network and solver.scheme == "apfos"
            self._fitter = None
            if pilot.errors is not None:
                # Other methods use it only for the bound.
                solver = solver if self._shares else Solver()
                backend = travelling_backend(solver.backend, solver.device)
                with backend.on_device():
                    whole, _ = likelihood_fit(built.equation, pilot, request, solver, backend)
                    self._fitter = RepeatedFit(whole, request, backend)
                self._fitter.fit(pilot, self._probes.points)

    def run(self, seeds: Seeds) -> Row:
        observations, began = self._draw(seeds), time.perf_counter()
        fitter, points = self._fitter, self._probes.points
        if fitter and self._shares and (found := fitter.fit(observations, points)):
            findings = found.interval, found.epsilon, found.noise, found.factor
            summary = {"status": str(found.status), "warnings": self._warnings}
            row, phi = _row(summary | report(*findings), found.epsilon), found.phi
        else:
            with self._packed.opened() as problem, quietly():
                fit = identify(seeds.of(problem))
            row, phi = _figures(fit), fit(points)
        gap, size = map(self._probes.norm, (phi - self._true_phi, self._true_phi))
        return {name: value for name, value in row.items() if name not in _NOT_SHARED} | {
            "seconds": time.perf_counter() - began,
            "true_epsilon": self._epsilon,
            "cramer_rao": fitter and fitter.least_deviation(observations, self._epsilon),
            "phi_error": gap / (size or 1),
        }

    def _draw(self, seeds: Seeds) -> Measurements:
        return joined(self._truth.draw(seeds.noise_seed(self._problem))).observations


class UnknownsRepeats:
    """The same for `fit.unknowns`. Each fit starts from the first, on the model that it chose."""

    def __init__(self, packed: PackedProblem, first: Seeds) -> None:
        self._packed = packed
        with packed.opened() as problem, quietly() as self._warnings:
            problem = self._problem = with_unknowns(problem)
            self._truth = Truth(problem, silent)
            sets = self._truth.draw(first.noise_seed(problem))
            built, solver = build_for_fit(problem, first_varied(problem, sets)), problem.solver
            solver = solver.for_reference() if solver.uses_network else solver
            self._geometry = built.equation.geometry
            self._backend = travelling_backend(solver.backend, solver.device)
            with self._backend.on_device():
                self._pilot = infer(problem, built, sets, solver, self._backend, silent)
                space = self._pilot.inferred.posterior.space
                self._true = {each.name: self._truth.value(each) for each in space.sought}
                self._at_truth = self._pilot.tangents(self._true)

    def run(self, seeds: Seeds) -> Row:
        sets, began = self._truth.draw(seeds.noise_seed(self._problem)), time.perf_counter()
        instruments = Instruments([each.observations for each in sets], self._geometry)
        with self._backend.on_device():
            inferred = self._pilot.refit(instruments)
        summary = entries(inferred, sets) | {
            "status": str(inferred.status),
            "warnings": self._warnings,
        }
        if self._problem.solver.uses_network or inferred.status is not Status.CONVERGED:
            with self._packed.opened() as problem, quietly():
                summary = identify(seeds.of(problem)).summary
        row = {name: each for name, each in _row(summary, None).items() if name not in _NOT_SHARED}
        bounds = least_deviations(self._at_truth, inferred.posterior)
        for name, entry in row["estimates"].items():
            entry |= {"true": self._true[name].tolist(), "cramer_rao": bounds[name].tolist()}
        return row | {"seconds": time.perf_counter() - began}


def repeat_run(seeds: Seeds, repeats: Repeats | UnknownsRepeats) -> Row:
    return repeats.run(seeds)


def _figures(solution: Solution, keep: bool = False) -> Row:
    """A solution to `keep` travels as its files, since a worker may have a disk of its own."""
    row = _row(solution.summary, solution._temperature.epsilon)
    if keep:
        with tempfile.TemporaryDirectory() as folder:
            solution.save(folder)
            row[SOLUTION] = {each.name: each.read_bytes() for each in Path(folder).iterdir()}
    return row


def _row(summary: Row, epsilon: float | None) -> Row:
    row: Row = {name: summary[name] for name in _COPIED if name in summary} | summary.get(
        "errors", {}
    )
    row |= {name: summary[name] for name in ("outputs", "strike_points") if name in summary}
    if "estimates" in summary:
        row["estimates"] = summary["estimates"]
    elif "verdict" in summary:
        low, high = summary["interval"]
        row |= {"verdict": summary["verdict"], "epsilon": summary["epsilon"]}
        row |= {"interval_low": low, "interval_high": high, "best_epsilon": epsilon}
    if factor := summary.get("factor"):
        low, high = factor["interval"]
        row |= {"factor": factor["value"], "factor_low": low, "factor_high": high}
    return row | {"warnings": "; ".join(summary["warnings"]) or None}
