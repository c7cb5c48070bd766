"""Estimates a network's error by its distance from an independent solution.

A network's residual is a poor guide: the non-AP scheme makes it vanish around a wrong answer,
and a stalled optimiser looks just like a converged one. So another engine, whose own error
is known, solves the same problem. By the triangle inequality the network's error is at most
their distance plus that error. Nothing of this reaches the weights: it only says when to stop.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.diagnostics.evidence import NEGLIGIBLE_PHI, NO_DIGIT, Evidence
from apfos_core.engines.base import Estimate, Job
from apfos_core.engines.mlp.balance import heat_balance
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import Expression
from apfos_core.residuals.catalogue import default_scheme, is_built_in
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.scheme import Formulation, Scheme
from apfos_core.residuals.split_forms import NonAP
from apfos_core.residuals.state import about_itself
from apfos_core.residuals.temperature import Model, Temperature
from apfos_core.support.messages import quietly
from apfos_core.support.outcome import Status

# A network is far off if its error is this many times the tolerance.
_FAR = 4.0
# The reference may take this share of the time, counted in nominal seconds, and starts as rough
# as an untrained network.
_SHARE_OF_TIME, _FIRST_TOLERANCE = 0.125, 0.1
# A transient's costs many steady solves, and tells nothing unless it reaches the end.
_SHARE_IN_TRANSIENT = 0.4
# It is refined once its error is this share of the distance, and then well beyond.
_BLURRED, _SHARP = 0.5, 1 / 30
_SHARE_OF_TOLERANCE = 0.2  # What the reference's own error may use up.
# Errors gather at the walls, which a user's grid of points weighs more than an integral does.
_MARGIN = 0.85
_LEAST_VARIATION = 0.01  # Of φ̂ and of its flux; a constant φ would make any goal endless.


@dataclass(frozen=True)
class Judgement:
    """The estimated relative L2 error, and whether training may stop."""

    error: float
    enough: bool


class ErrorEstimator:
    """`judged` is the job's formulation in the network's own scales."""

    _reference: Estimate

    def __init__(self, job: Job, judged: Formulation) -> None:
        assert job.reference is not None
        self._judged, self._own, self._goal = judged, independent(job.formulation), job.goal
        self._solve_reference, goal = job.reference, job.goal
        # The network may have a unit of φ that is far from its size.
        self._unit = judged.scales.temperature / self._own.scales.temperature
        self._end = judged.equation.end
        self._probes = scattered(judged.geometry, 4 * PROBES).over(self._end)
        self._few = scattered(judged.geometry, PROBES // 4).over(self._end)
        self._allowance = (_SHARE_IN_TRANSIENT if self._end else _SHARE_OF_TIME) * goal.seconds
        self._size = 0.0
        self._solve(max(_FIRST_TOLERANCE, _SHARE_OF_TOLERANCE * goal.tolerance), np.inf)

    def glance(self, model: Model, seconds_left: float) -> Judgement:
        """As `judge`, unless a few probes show that the model is far off."""
        phi = self._unit * Temperature(self._judged, model).scaled_phi(self._few)
        distance = self._few.norm(phi - self._few_phi) / self._size
        own = self._reference.error
        if distance > max(_FAR * self._goal.tolerance, own / _BLURRED):
            return Judgement(distance + own, enough=False)
        return self.judge(model, seconds_left)

    def judge(self, model: Model, seconds_left: float) -> Judgement:
        tolerance = self._goal.tolerance
        while True:
            phi = self._unit * Temperature(self._judged, model).scaled_phi(self._probes)
            distance = self._probes.norm(phi - self._phi) / self._size
            # A large offset in φ must not make the goal any easier.
            allowed = tolerance * min(
                1, max(self._probes.norm(self._phi), _LEAST_VARIATION) / self._size
            )
            own, finest = self._reference.error, _SHARE_OF_TOLERANCE * allowed
            blurred = own > (finest if distance < allowed else _BLURRED * distance)
            able = self._reference.status is Status.CONVERGED
            is_afforded = self._allowance > self._reference.effort
            if not (blurred and able and is_afforded and seconds_left > self.last_seconds):
                error = distance + own
                if error <= tolerance:
                    error = max(error, self._evidence(model).least_error)
                return Judgement(error, error <= _MARGIN * allowed)
            self._solve(max(_SHARP * distance, finest), seconds_left)
            seconds_left -= self.last_seconds

    @property
    def failure(self) -> Status | None:
        """Why the reference is no solution at all, if it is none."""
        status = self._reference.status
        failures = Status.UNRESOLVED, Status.NO_STEADY_STATE, Status.BREAKDOWN
        return status if status in failures else None

    def read(self, model: Model) -> Temperature:
        margin = self._goal.tolerance / 10 * self._size * self._own.scales.temperature
        return about_itself(Temperature(self._judged, model), self._judged.equation.state, margin)

    def flux_gap(self, model: Model) -> float:
        """The relative L2 distance from the reference's flux, which does not circulate."""
        with quietly():
            reference = self._reference.conclude().temperature
        points, times = self._probes.points, self._probes.times
        points = points if times is None else np.column_stack([points, times])
        theirs, ours = (
            each.heat_flux(points).T / self._own.scales.flux
            for each in (self.read(model), reference)
        )
        size = max(self._probes.norm(np.hypot.reduce(ours)), _LEAST_VARIATION)
        return self._probes.norm(np.hypot.reduce(theirs - ours)) / size

    def _evidence(self, model: Model) -> Evidence:
        """The reference's residual has had its say, and the network's heat must balance too."""
        if isinstance(self._judged.scheme, NonAP):
            return Evidence(0, 0)  # Its flux is the error of φ over ε.
        return Evidence(0, heat_balance(self.read(model)).imbalance)

    def _solve(self, tolerance: float, seconds_left: float) -> None:
        began = time.perf_counter()
        goal = replace(
            self._goal, tolerance=tolerance, seconds=seconds_left, effort=self._allowance
        )
        reference = self._solve_reference(self._own, goal)
        if reference.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if self._reaches_end(reference):
            self._adopt(reference)
        elif self._size:  # A rougher one that covers the whole run is worth more.
            self._reference = replace(self._reference, status=reference.status)
        else:
            self._adopt(replace(reference, error=NO_DIGIT))
        self.last_seconds = time.perf_counter() - began
        self._allowance -= reference.effort

    def _reaches_end(self, reference: Estimate) -> bool:
        if not self._end:
            return True
        with quietly():
            return bool(reference.conclude().details["time"]["end"] >= self._end)

    def _adopt(self, reference: Estimate) -> None:
        scales = self._own.scales
        self._probes = (reference.engine.quadrature or self._probes).over(self._end)
        phi, self._few_phi = map(reference.temperature.scaled_phi, (self._probes, self._few))
        size = max(self._probes.norm(phi + scales.offset / scales.temperature), NEGLIGIBLE_PHI)
        self._reference, self._phi, self._size = reference, phi, size


def independent(formulation: Formulation) -> Formulation:
    """A scheme of the user's own must judge itself."""
    if is_built_in(scheme := formulation.scheme):
        return replace(formulation, scheme=default_scheme(formulation.equation))
    return replace(formulation, scheme=_HeatedAs(scheme) if isinstance(scheme, NonAP) else scheme)


class _HeatedAs(FluxForm):
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def heating(self, at: Coefficients, phi: Expression) -> Expression | None:
        return self._scheme.heating(at, phi)
