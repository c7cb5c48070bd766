"""Keeps the error in space within bounds, with a steady estimate and the steady audit.

Take the computed ∂φ/∂t as given. φ then solves a steady equation, and the error in space of the
whole run is bounded by the error with which the discretisation solves that one. This is the
elliptic reconstruction (Lakkis and Makridakis, 2006).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from apfos_core.audit.examination import Audit
from apfos_core.diagnostics.evidence import Sizes
from apfos_core.diagnostics.layers import find_layers
from apfos_core.drivers.controller import adapt
from apfos_core.engines.base import Engine, Estimate, Job
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import is_late
from apfos_core.support.messages import warn
from apfos_core.support.outcome import Status, silent

# Until an engine has refined once, its error is taken to be this many times its residual.
_UNCALIBRATED = 30.0
# A refinement aims at this share of what is allowed, so that it serves for some steps.
_HEADROOM = 0.6
_LOOSEST, _FINEST = 0.1, 1e-12  # No engine's estimate means much outside these.
# One refinement may take this share of the run's seconds, counted nominally. Each later step on
# that discretisation costs about as much again.
_SHARE_OF_EFFORT = 0.2
_WORTH_A_CHANGE = 0.7  # The cost of a coarser discretisation, against the one in use.


class Resolution:
    """The discretisation that a run is `on`. Errors are of φ̂, as root mean squares.

    `shortfall` says why the last refinement failed, if it did, and `effort` is what the refinements
    took in nominal seconds. If the data's features `move`, the audit seeks them at every step.
    """

    def __init__(self, job: Job, kinds: Sequence[type[Engine]], move: bool = False) -> None:
        self._job, self._kinds, self.effort = replace(job, progress=silent), kinds, 0.0
        self._audit, self._cause = None if move else Audit(job.formulation), ""
        self.engine = kinds[0](self._job)
        self.on = self.engine.discretisation
        self.estimate: Estimate | None = None
        self.shortfall: Status | None = None
        self.first_cost = self.on.cost
        is_smooth = find_layers(job.formulation).suit_one_basis
        self._per_residual, self._least = _UNCALIBRATED if is_smooth else np.inf, 0.0

    def error(
        self, steady: Formulation, found: Temperature, allowed: float, solves_it: bool = True
    ) -> float | None:
        """Of a solution `found` for that equation, or None if it must be found more finely.

        Unless it `solves_it`, it is only like the solution, and their difference is no error.
        """
        system = self.on.assemble(steady)
        inside = system.quadratures[0]
        gap = inside.norm(system.temperature.scaled_phi(inside) - found.scaled_phi(inside))
        gap, residual = gap * solves_it, system.residual
        indicated = self._per_residual * residual if residual else 0.0
        enough = np.inf if is_late() else max(allowed, 3 * self._least)
        if indicated + gap <= enough:
            indicated = _UNCALIBRATED * residual if np.isinf(indicated) else indicated
            doubt = (self._audit or Audit(steady)).examine(system, indicated / 2, steady)
            indicated = max(indicated, doubt.error)
        del system  # Or two factors would be in memory at once.
        if (error := indicated + gap) <= enough:
            return error
        # The two solutions differ by more than the engine's own estimate lets one expect.
        share = min(1, max(2 * indicated / error, 0.2)) if np.isfinite(error) else 1
        cost, known = self.on.cost, self.estimate is not None
        estimate, own = self._adapted(
            steady, found, inside, _HEADROOM * share * allowed, self.engine if known else None
        )
        self._adopt(estimate, own)
        return own + gap if self.on.cost == cost else None

    def coarsen(
        self, steady: Formulation, found: Temperature, inside: Quadrature, allowed: float
    ) -> bool:
        """Refine afresh, and take that if it costs less and still holds φ at the points in use."""
        estimate, own = self._adapted(steady, found, inside, _HEADROOM * allowed, None)
        gap = inside.norm(estimate.temperature.scaled_phi(inside) - found.scaled_phi(inside))
        is_cheaper = estimate.engine.discretisation.cost < _WORTH_A_CHANGE * self.on.cost
        if is_better := is_cheaper and estimate.status is Status.CONVERGED and gap <= allowed:
            self._adopt(estimate, own)
        return is_better

    def details(self) -> dict[str, object]:
        """The engine's own. Only if it fell short do its warnings concern the run."""
        if self.estimate is None:
            return {"basis": self.engine.basis}
        report = self.engine.report()
        for message in filter(None, (self._cause, *report.warnings) if self.shortfall else ()):
            warn(message)
        return {key: each for key, each in report.details.items() if not key.endswith("_gap")}

    def _adapted(
        self,
        steady: Formulation,
        found: Temperature,
        inside: Quadrature,
        allowed: float,
        earlier: Engine | None,
    ) -> tuple[Estimate, float]:
        sizes = Sizes.of(found.scaled_phi(inside), inside.norm, steady.scales)
        tolerance = float(np.clip(allowed / sizes.allowed(1), _FINEST, _LOOSEST))
        effort = min(_SHARE_OF_EFFORT * self._job.goal.seconds, self._job.goal.effort)
        goal = replace(self._job.goal, tolerance=tolerance, effort=effort)
        kinds = self._kinds[self._kinds.index(type(self.engine)) :]
        estimate = adapt(replace(self._job, formulation=steady, goal=goal), kinds, earlier)
        self.effort += estimate.effort
        sizes = Sizes.of(estimate.temperature.scaled_phi(inside), inside.norm, steady.scales)
        error = estimate.error * sizes.whole
        if estimate.status is Status.CONVERGED:
            error = min(error, sizes.allowed(tolerance))
        return estimate, error

    def _adopt(self, estimate: Estimate, error: float) -> None:
        engine, is_same_kind = estimate.engine, type(estimate.engine) is type(self.engine)
        if not (is_same_kind and engine.discretisation.cost == self.on.cost):
            self.on = engine.discretisation
        self.engine, self.estimate = engine, estimate
        self._per_residual = error / estimate.residual if estimate.residual else self._per_residual
        if estimate.status is not Status.CONVERGED:
            self.shortfall, self._least = estimate.status, error
            self._cause = estimate.cause or self._cause
