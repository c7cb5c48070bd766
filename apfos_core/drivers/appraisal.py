"""All that is known of one solve's error, and the figure that is reported for it."""

from functools import cached_property

import numpy as np

from apfos_core.audit.examination import Audit, Doubt
from apfos_core.diagnostics.evidence import NO_DIGIT, Evidence
from apfos_core.drivers.convergence import UNCONFIRMED, Convergence
from apfos_core.engines.base import Indication, LinearSystem

# A doubt below this share of the engine's own error changes nothing, and needs no closer look.
_NEGLIGIBLE = 0.5


class Appraisal:
    """On the `system` that `convergence` has just taken in. The audit runs when first needed.

    `allowed` is the error of φ̂ that the tolerance permits. The other errors are relative, in L2.
    `iteration_error` is what Newton's method may have left.
    """

    def __init__(
        self,
        system: LinearSystem,
        indication: Indication,
        convergence: Convergence,
        audit: Audit | None,
        tolerance: float,
    ) -> None:
        self.system, self.indication, self.iteration_error = system, indication, 0.0
        self.allowed = indication.sizes.allowed(tolerance)
        self._audit, self._tolerance = audit, tolerance
        self._indicated, self._previous = convergence.error, convergence.previous_error
        self._margin = 1.0 if convergence.is_confirmed or indication.ending else UNCONFIRMED

    @property
    def indicated_error(self) -> float:
        """From the engine's indicators and the changes between its solves."""
        return self._relative(self._indicated)

    @property
    def seems_fine_enough(self) -> bool:
        """Whether that is within the tolerance, with a margin if nothing has yet confirmed it."""
        is_allowed = self._margin * self._indicated <= self.allowed
        return is_allowed and self.indicated_error <= self._tolerance

    @cached_property
    def doubt(self) -> Doubt:
        """The audit's."""
        negligible = _NEGLIGIBLE * min(self._indicated, self.allowed)
        if self._audit is None or self.indication.obstacle:
            return Doubt()
        return self._audit.examine(self.system, negligible)

    @property
    def passes_audit(self) -> bool:
        """Whether the audit's doubt is within the tolerance."""
        error = self.doubt.error
        return error <= self.allowed and self._relative(error) <= self._tolerance

    @property
    def cause(self) -> str:
        """In words, what in the data is not resolved, if that is much of the error."""
        is_blind = not self.passes_audit and self.doubt.error > self._indicated / 10
        return self.indication.obstacle or (self.doubt.cause if is_blind else "")

    @property
    def is_supported(self) -> bool:
        """Whether the residual and the heat balance allow an error within the tolerance."""
        return self._evidence.least_error <= self._tolerance

    @property
    def error(self) -> float:
        """The estimate for a solve that refinement has confirmed."""
        return self._with_evidence(self._indicated, self._evidence.least_error)

    @property
    def cautious_error(self) -> float:
        """The estimate for a solve at which refinement was cut short."""
        if self.indication.may_lock and self.error > self._tolerance:
            # A layer that the basis has not reached yet can make one estimate lucky.
            indicated = max(self._indicated, self._previous)
            return self._with_evidence(indicated, self._evidence.likely_error)
        return self._with_evidence(self._margin * self._indicated, self._evidence.least_error)

    def absolute_error(self, error: float) -> float:
        """The error of φ̂ that goes with a relative one."""
        return error * self.indication.sizes.whole / (1 + 2 * error)

    @cached_property
    def _evidence(self) -> Evidence:
        return self.indication.evidence()

    def _with_evidence(self, indicated: float, least: float) -> float:
        if self.indication.obstacle:
            return NO_DIGIT
        error = max(self._relative(max(indicated, self.doubt.error)), least)
        return min(error + self.iteration_error, NO_DIGIT)

    def _relative(self, error: float) -> float:
        return (
            min(self.indication.sizes.relative(error), NO_DIGIT) if np.isfinite(error) else NO_DIGIT
        )
