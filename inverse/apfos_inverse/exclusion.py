"""When the data exclude a value of ε."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apfos_inverse.noise import Noise
from apfos_inverse.profile import LinearFit, Profile

# Two sets of linear unknowns that differ in d directions absorb amounts of noise whose χ²
# differ by 2√d. This many times that is allowed for.
_TURNING_DEVIATIONS = 2.5


@dataclass(frozen=True)
class Exclusion:
    """The likelihood-ratio test against the best fit, eased for what it would overlook.

    `model_error(ε*)` is the norm of the model's own error over the weighted observations.
    """

    profile: Profile
    noise: Callable[[], Noise]
    model_error: Callable[[float], float]

    def rise(self, fit: LinearFit) -> float:
        """Δχ²."""
        return max(fit.squares - self._best.squares, 0) / self.noise().deviation ** 2

    def limit(self, position: float, fit: LinearFit) -> float:
        """The Δχ² beyond which ε* is excluded."""
        overlap = float(((self._best.basis.T @ fit.basis) ** 2).sum())
        turned = max(self._best.basis.shape[1] - overlap, 0)
        statistical = np.hypot(self.noise().threshold, _TURNING_DEVIATIONS * 2 * np.sqrt(turned))
        # At worst, the model's error points along the effect of ε and counts as more noise.
        return float(statistical * (1 + self.doubt(position) ** 2))

    def doubt(self, position: float) -> float:
        """The model's error at ε* or at the best fit, in deviations of the noise."""
        return max(map(self.model_error, (position, self.profile.best))) / self.noise().deviation

    def __call__(self, position: float, fit: LinearFit) -> float:
        return float(np.sqrt(self.rise(fit) / self.limit(position, fit)) - 1)

    @property
    def _best(self) -> LinearFit:
        return self.profile.at(self.profile.best)
