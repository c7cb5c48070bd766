"""Estimates the error of φ without knowing the exact solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from apfos_core.arrays import Array
from apfos_core.scales import Scales
from apfos_core.spectral.audit import Audit, Inspection

_SLOWEST_CONTRACTION = 0.9
# The model before the last guards against a step that happened to change little.
_TRUST = (1.0, 0.25)
_UNRESOLVED_SHARE = 0.1
_ROUND_OFF = 5e-15
_LEAST_KNOWN_SIZE = 1e-6
# φ is zero at ε = 0 if every field line ends on a cold wall, and then has no relative error.
_NEGLIGIBLE_PHI = 1e-26


def absolute_error(
    audit: Audit, history: Sequence[Inspection], degree: int, response: float
) -> float:
    """The root mean square error of the last φ̂ in `history`, which runs from coarse to fine.

    If the error is proportional to the residual, and that fell by a factor q from an earlier
    model, the error left is q/(1 − q) times the change in φ. A small residual alone proves
    nothing, since the proportion may be large. Nor does a small change alone, since both models
    may have missed the same thing: a residual too fine for degree n still moves φ by about 1/n².
    """
    last = history[-1]
    if not (last.residual or last.phi.any()):
        return 0.0  # With no data to drive it, φ̂ is exactly zero.
    bounds = [
        _UNRESOLVED_SHARE * response * last.residual / degree**2,
        _ROUND_OFF * max(audit.norm(last.phi), response),
    ]
    for earlier, trust in zip(history[-2::-1], _TRUST, strict=False):
        fall = last.residual / earlier.residual if earlier.residual else 0.0
        # The error does not always keep pace with a residual that drops steeply.
        bounds.append(trust * remaining_error(audit.norm(last.phi - earlier.phi), fall**0.9))
    return float(max(bounds))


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
        return cls(*(max(norm(phi + offset), _NEGLIGIBLE_PHI) for offset in offsets))

    def relative(self, error: float) -> float:
        """The error over the least size that the true φ may have."""
        return error / max(self.whole - 2 * error, _LEAST_KNOWN_SIZE * self.whole)

    def allowed(self, tolerance: float) -> float:
        """A large offset in φ must not make the goal any easier."""
        return tolerance * min(self.variation, self.whole)
