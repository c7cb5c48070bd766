"""Error estimates from two resolutions, and evidence that does not come from comparing them.

Both resolutions may have missed the same thing. The residual and the heat balance each measure an
error of the flux, and by duality (Aubin and Nitsche) that of φ is at best about its square.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from apfos_core.arrays import Array
from apfos_core.physics.scales import Scales

#: The relative error that is reported when no digit is known.
NO_DIGIT = 1e6
# A slower fall cannot be told from none, and would give no finite estimate.
_SLOWEST_CONTRACTION = 0.9
# φ is zero at ε = 0 if every field line ends on a cold wall, and then has no relative error.
NEGLIGIBLE_PHI = 1e-26


class Evidence(NamedTuple):
    """The `residual` as a share of the terms that should cancel in it, and the heat `imbalance`.

    The residual's `smooth_part`, which a second integration leaves, reaches φ in full.
    """

    residual: float
    imbalance: float
    smooth_part: float = 0.0

    @property
    def least_error(self) -> float:
        """The least relative error of φ that these allow. It grows without bound as they near 1."""
        flux_error = min(max(self), 1 - 1 / NO_DIGIT)
        return max(flux_error**2 / (1 - flux_error), self.smooth_part)

    @property
    def likely_error(self) -> float:
        """Where refinement has failed, nothing shows that φ is any better than the flux."""
        return max(*self, self.least_error)


def remaining_error(change: float, fall: float) -> float:
    """What is left after a step that changed φ by so much, and took the error to `fall` of it."""
    contraction = min(fall, _SLOWEST_CONTRACTION)
    return change * contraction / (1 - contraction)


@dataclass(frozen=True)
class Sizes:
    """The root mean square of a model's φ̂, and of that with the offset of φ put back."""

    variation: float
    whole: float

    @classmethod
    def of(cls, phi: Array, norm: Callable[[Array], float], scales: Scales) -> Self:
        offsets = (0.0, scales.offset / scales.temperature)
        return cls(*(max(norm(phi + offset), NEGLIGIBLE_PHI) for offset in offsets))

    def relative(self, error: float) -> float:
        """The error over the least size that the true φ may have."""
        return error / max(self.whole - 2 * error, min(error, self.whole) / NO_DIGIT)

    def allowed(self, tolerance: float) -> float:
        """A large offset in φ must not make the goal any easier."""
        return tolerance * min(self.variation, self.whole)
