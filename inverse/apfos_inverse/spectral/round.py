"""One search for ε on one fixed model."""

import numpy as np

from apfos_core.arrays import Array
from apfos_inverse import search
from apfos_inverse.exclusion import Exclusion
from apfos_inverse.noise import Noise, robust_trust
from apfos_inverse.observations import Observations
from apfos_inverse.profile import Profile
from apfos_inverse.result import Goodness
from apfos_inverse.spectral.design import Design
from apfos_inverse.spectral.responses import Responses

#: No model is trusted beyond this error in φ̂, whatever its residual.
ROUND_OFF = 1e-13
_MOST_REWEIGHTINGS = 20
_TRUST_SLACK = 0.05


class Round:
    """Finds the best ε* from the nodes in `start` and, if `robust`, each row's `trust`."""

    def __init__(
        self,
        responses: Responses,
        observations: Observations,
        start: list[float],
        robust: bool,
        error_per_residual: float = 0.0,
    ) -> None:
        self._responses, self._observations = responses, observations
        self.trust = np.ones(len(observations))
        self.path: list[float] = []
        for _ in range(_MOST_REWEIGHTINGS):
            self._design = design = Design(observations, self.trust, responses)
            self.profile = Profile(self._columns, design.data)
            self.scan_path = []
            for node in sorted(start, reverse=True):
                self.profile.at(node)
                self.scan_path.append(self.profile.best)
            self.descend(self.exclusion(error_per_residual))
            if not robust or self._trust_has_settled():
                break
            start = self.profile.nodes

    def descend(self, test: Exclusion) -> None:
        """Look at every node that `test` leaves in doubt, and close in on the best."""
        search.cover(self.profile, test)
        self.path += search.descend(self.profile, test)

    @property
    def noise(self) -> Noise:
        best = self.profile.at(self.profile.best)
        counted = round(float((self.trust**2).sum()))
        freedom = max(counted - best.basis.shape[1] - 1, 1)
        least = ROUND_OFF * self._design.reach / np.sqrt(len(self.trust))
        return Noise(best.squares, freedom, self._observations.errors is not None, float(least))

    @property
    def error_per_deviation(self) -> float:
        """The error in φ̂ that could move the estimate by one standard deviation."""
        return self.noise.deviation / self._design.reach

    @property
    def error_per_shift(self) -> float:
        """The error in φ̂ that could move ε* by one."""
        slope, basis = (
            self.profile.slope(self.profile.best),
            self.profile.at(self.profile.best).basis,
        )
        return float(np.linalg.norm(slope - basis @ (basis.T @ slope))) / self._design.reach

    def exclusion(self, error_per_residual: float) -> Exclusion:
        def model_error(position: float) -> float:
            error = error_per_residual * self._responses.residual(position)
            return max(error, ROUND_OFF) * self._design.reach

        return Exclusion(self.profile, lambda: self.noise, model_error)

    def coefficients(self, node: float) -> Array:
        """Those of φ̂ at a node, with the linear unknowns that fit best there."""
        unknowns = np.append(1, self.profile.at(node).coefficients)
        return np.asarray(self._responses(node).coefficients @ unknowns)

    def goodness(self, contrast: float, test: Exclusion) -> Goodness:
        """A row's information is judged by how its fit changes from the best ε* to `contrast`."""
        misfits, noise = self._misfits(self.profile.best), self.noise
        change = ((self._misfits(contrast) - misfits) * self.trust) ** 2
        unit = 1.0 if noise.stated else noise.deviation
        return Goodness(
            noise,
            misfits / unit,
            change / (change.sum() or 1),
            self.trust,
            test.doubt(self.profile.best),
        )

    def _columns(self, position: float) -> Array:
        return np.asarray(self._design.matrix @ self._responses(position).coefficients)

    def _misfits(self, node: float) -> Array:
        return self._design.misfits(self.coefficients(node))

    def _trust_has_settled(self) -> bool:
        least = 1.0 if self.noise.stated else self.noise.least
        trust = robust_trust(self._misfits(self.profile.best), least)
        if np.abs(np.log(trust / self.trust)).max() < _TRUST_SLACK:
            return True
        self.trust = trust
        return False
