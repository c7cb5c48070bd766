"""Fits many data sets that differ only in their noise, with the forward solves of one."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.support.outcome import Status
from apfos_inverse.factor import estimate_factor
from apfos_inverse.fit import LikelihoodFit
from apfos_inverse.forward_map import Design, ForwardMap, Response
from apfos_inverse.observations import Measurements
from apfos_inverse.profile import fit_linear
from apfos_inverse.result import Factor, Interval, Request
from apfos_inverse.search import LATTICE, Search, bound, plausible
from apfos_inverse.statistics import Noise

_STENCIL = np.arange(-2, 4)  # The six nodes round a place.
_WIDEST_SPACING = 1.0  # In ε*; φ changes over about one.
_DEEPEST_DIP = 0.01  # An interpolated residual stays above this share of the least at the nodes.
# A data set may leave the model this many times more in doubt than the pilot did, or 1 deviation.
_MORE_DOUBT = 3.0
# Below this ε its effect on φ may be lost in round-off, and with it the slope.
_LEAST_BOUNDED = 1e-9
_SLOPE_STEP = 0.01  # In ε*, on the interpolant; it leaves an error of 2e-5.


@dataclass(frozen=True)
class Refit:
    """`epsilon` fits best, and `phi` is the fitted φ at the points asked for."""

    epsilon: float
    interval: Interval
    factor: Factor | None
    noise: Noise
    phi: Array
    status: Status


class _Interpolated(ForwardMap):
    """Solves only on a fixed lattice of ε*, so a value never depends on what was asked before.

    The error of six-point interpolation is about spacing⁶/200 in ε*.
    """

    def __init__(self, solved: ForwardMap, spacing: float) -> None:
        self.formulation, self.discretisation = solved.formulation, solved.discretisation
        self._exact, self._spacing = solved, spacing

    def __call__(self, position: float) -> Response:
        if position in LATTICE:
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


class RepeatedFit:
    """Its model is the one that a whole fit of a `pilot` data set has settled on."""

    def __init__(self, pilot: LikelihoodFit, request: Request, backend: Backend) -> None:
        last = pilot.last
        self._request, self._unknowns, self._backend = request, last.before, backend
        self._error_per_residual = last.refined.error_per_residual
        self._status = pilot.status(last.refined)
        self._most_doubt = max(_MORE_DOUBT * last.test.doubt(last.worst), 1)
        low, high = last.interval.low, last.interval.high
        deviation = np.log(high / low) / 4 if low and high else np.inf
        self._forward = _Interpolated(last.forward, min(deviation ** (1 / 6), _WIDEST_SPACING))

    def fit(self, observations: Measurements, points: Array) -> Refit | None:
        """None if these data need a finer model, or more wall modes, than the pilot did."""
        before, formulation = self._unknowns, self._forward.formulation
        scales, name = formulation.scales, self._request.factor
        with self._backend.on_device():
            found = Search(
                self._forward,
                observations,
                LATTICE,
                self._request.robust,
                self._error_per_residual,
            )
            test, profile = found.exclusion(self._error_per_residual), found.profile
            interval = bound(profile, test)
            after = before.fitted(test, scales.temperature)
            doubt = max(map(test.doubt, plausible(profile, test)))
            if doubt > self._most_doubt or len(after.with_spare_modes()) > len(before):
                return None
            factor = estimate_factor(name, before.gain, test, interval) if name else None
        changes = np.append(1, after.changes_from(before, scales.temperature))
        coefficients = self._forward(profile.best).coefficients @ changes
        reference = formulation.geometry.to_reference(points).clip(0, 1)
        phi = scales.offset + scales.temperature * self._forward.values(coefficients, reference)
        return Refit(float(np.exp(profile.best)), interval, factor, found.noise, phi, self._status)

    def least_deviation(self, observations: Measurements, epsilon: float) -> float | None:
        """The Cramér–Rao bound on ε for these points and errors, with the other unknowns free."""
        if observations.errors is None or epsilon < _LEAST_BOUNDED:
            return None
        design = Design(observations, np.ones(len(observations)), self._forward)
        with self._backend.on_device():
            below, at, above = (
                design.matrix @ self._forward(float(np.log(epsilon) + step)).coefficients
                for step in (-_SLOPE_STEP, 0, _SLOPE_STEP)
            )
        fit = fit_linear(at, design.data)
        slope = (above - below) @ np.append(1, fit.coefficients) / (2 * _SLOPE_STEP * epsilon)
        information = float(np.linalg.norm(slope - fit.basis @ (fit.basis.T @ slope)))
        return 1 / information if information else None
