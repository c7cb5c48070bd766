"""Fits many data sets that differ only in their noise, with the forward solves of one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Status, silent
from apfos_core.problem import Problem
from apfos_inverse import search
from apfos_inverse.factor import estimate_factor
from apfos_inverse.noise import Noise
from apfos_inverse.observations import Observations
from apfos_inverse.profile import fit_linear
from apfos_inverse.result import Factor, Interval, Request
from apfos_inverse.spectral.design import Design
from apfos_inverse.spectral.fit import settle
from apfos_inverse.spectral.responses import Response, Responses
from apfos_inverse.spectral.round import Round

_STENCIL = np.arange(-2, 4)
_WIDEST_SPACING = 1.0
_DEEPEST_DIP = 0.01
# A data set may leave the model this many times more in doubt than the pilot did, or 1 deviation.
_MORE_DOUBT = 3.0
# Below this ε its effect on φ may be lost in round-off, and with it the slope.
_LEAST_BOUNDED = 1e-9
_SLOPE_STEP = 0.01


@dataclass(frozen=True)
class Estimate:
    """`epsilon` fits best, and `phi` is the fitted φ at the points asked for."""

    epsilon: float
    interval: Interval
    factor: Factor | None
    noise: Noise
    phi: Array
    status: Status


class _Interpolated(Responses):
    """Solves only on a fixed lattice of ε*, so a value never depends on what was asked before.

    The error of six-point interpolation is about spacing⁶/200 in ε*.
    """

    def __init__(self, solved: Responses, spacing: float) -> None:
        super().__init__(solved.formulation, silent)
        self._exact, self._spacing = solved, spacing

    def __call__(self, position: float) -> Response:
        if position in search.LATTICE:
            return self._exact(position)
        step, offset = divmod(position / self._spacing, 1)
        nodes = [self._exact(float((step + k) * self._spacing)) for k in _STENCIL]
        gaps = np.eye(len(_STENCIL)) + _STENCIL[:, None] - _STENCIL
        shares = np.where(np.eye(len(_STENCIL)), 1, (offset - _STENCIL) / gaps).prod(axis=1)
        columns = np.tensordot(shares, [each.coefficients for each in nodes], axes=1)
        # The residual may dip sharply between nodes, but its square is smooth.
        residuals = np.array([each.residual for each in nodes])
        least = _DEEPEST_DIP * residuals.min()
        return Response(columns, float(np.sqrt(max(shares @ residuals**2, least**2))))

    def residual(self, position: float) -> float:
        return self(position).residual

    def values(self, coefficients: Array, reference: Array) -> Array:
        return self._exact.values(coefficients, reference)

    def rows(self, reference: Array, weights: Array, values: Array) -> tuple[Any, Array]:
        return self._exact.rows(reference, weights, values)

    def _solve(self, epsilon: float) -> Response:
        return self(float(np.log(epsilon)))


class RepeatedFit:
    """Its model is the one that a whole fit of the `pilot` data set settles on."""

    def __init__(
        self, problem: Problem, pilot: Observations, request: Request, goal: Goal, backend: Backend
    ) -> None:
        fit, last = settle(problem, pilot, request, goal, backend, silent)
        self._request, self._unknowns, self._backend = request, last.before, backend
        self._error_per_residual = last.error_per_residual
        self._status = fit.status(last, last.refined)
        self._most_doubt = max(_MORE_DOUBT * last.test.doubt(last.worst), 1)
        low, high = last.interval.low, last.interval.high
        deviation = np.log(high / low) / 4 if low and high else np.inf
        self._responses = _Interpolated(last.responses, min(deviation ** (1 / 6), _WIDEST_SPACING))

    def fit(self, observations: Observations, points: Array) -> Estimate | None:
        """None if these data need a finer model, or more wall modes, than the pilot did."""
        before, formulation = self._unknowns, self._responses.formulation
        scales, name = formulation.scales, self._request.factor
        with self._backend.on_device():
            found = Round(
                self._responses,
                observations,
                search.LATTICE,
                self._request.robust,
                self._error_per_residual,
            )
            test, profile = found.exclusion(self._error_per_residual), found.profile
            interval = search.bound(profile, test)
            after = before.fitted(test, scales.temperature)
            doubt = max(map(test.doubt, search.plausible(profile, test)))
            if doubt > self._most_doubt or len(after.with_spare_modes()) > len(before):
                return None
            factor = estimate_factor(name, before.gain, test, interval) if name else None
        changes = np.append(1, after.changes_from(before, scales.temperature))
        coefficients = self._responses(profile.best).coefficients @ changes
        reference = formulation.problem.geometry.to_reference(points).clip(0, 1)
        phi = scales.offset + scales.temperature * self._responses.values(coefficients, reference)
        return Estimate(
            float(np.exp(profile.best)), interval, factor, found.noise, phi, self._status
        )

    def least_deviation(self, observations: Observations, epsilon: float) -> float | None:
        """The Cramér–Rao bound on ε for these points and errors, with the other unknowns free."""
        if observations.errors is None or epsilon < _LEAST_BOUNDED:
            return None
        design = Design(observations, np.ones(len(observations)), self._responses)
        with self._backend.on_device():
            below, at, above = (
                design.matrix @ self._responses(float(np.log(epsilon) + step)).coefficients
                for step in (-_SLOPE_STEP, 0, _SLOPE_STEP)
            )
        fit = fit_linear(at, design.data)
        slope = (above - below) @ np.append(1, fit.coefficients) / (2 * _SLOPE_STEP * epsilon)
        information = float(np.linalg.norm(slope - fit.basis @ (fit.basis.T @ slope)))
        return 1 / information if information else None
