"""What a run of ever finer solves shows, whichever engine made them."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import remaining_error
from apfos_core.engines.base import Indication
from apfos_core.residuals.temperature import Temperature

#: Until a change between solves has confirmed it, an indicator may be this many times too small.
UNCONFIRMED = 5.0
# Falls in the trend: one that shows a rate, and one that is enough to confirm the indicator alone.
_CLEAR_FALL, _STEEP_FALL = 0.5, 0.1
# A fall that is slower than this, while the unknowns triple or over so many solves, is a stall.
_NO_FALL, _AMPLE_GROWTH, _AMPLE_SOLVES = 0.7, 3.0, 6
# A rate is extrapolated once the unknowns are this share of those that can be afforded, or half
# as many if three solves have not gained a factor of three.
_ENOUGH_TO_FORESEE = 0.25
# An engine that needs more solves while it stays small has met something that it cannot follow.
_MOST_SOLVES = 9


@dataclass
class _Solve:
    indication: Indication
    temperature: Temperature
    phi: Array
    error: float


class Convergence:
    """The solves so far. `error` is the estimated root mean square error of the last φ̂."""

    def __init__(self) -> None:
        self._solves: list[_Solve] = []
        self._is_stale = False

    @property
    def error(self) -> float:
        return self._solves[-1].error

    @property
    def previous_error(self) -> float:
        """That of the solve before the last, or zero if none was estimated."""
        earlier = [each.error for each in self._solves[-2:-1] if np.isfinite(each.error)]
        return max(earlier, default=0.0)

    def add(self, indication: Indication, temperature: Temperature, again: bool = False) -> None:
        """Take in a finer solve, or one that was made `again` on the same discretisation."""
        phi, error = temperature.scaled_phi(indication.points), indication.error
        solves = [] if self._is_stale else self._solves[: len(self._solves) - again]
        self._is_stale = False
        if np.isfinite(error) and (earlier := _to_compare(solves, indication.trend)):
            is_same = earlier.indication.points is indication.points
            before = earlier.phi if is_same else earlier.temperature.scaled_phi(indication.points)
            change = indication.points.norm(phi - before)
            fall = max(indication.trend - indication.floor, 0) / (
                earlier.indication.trend or np.inf
            )
            if indication.least_share < 1 and fall < _NO_FALL:
                # The change shows how much less the solution's error is than the indicator.
                share = 3 * change / ((earlier.indication.error - error) or np.inf)
                error *= float(np.clip(share, indication.least_share, 1))
            # Where convergence is slow, as at a singularity, indicators miss most of what is left.
            error = max(error, remaining_error(change, fall))
        self._solves = [*solves, _Solve(indication, temperature, phi, error)]

    def discount(self, missed: float) -> None:
        """Hear that the last solve has an error that it did not see.

        If that is large, the solves so far say nothing of the rate to come.
        """
        self._is_stale = missed > UNCONFIRMED * self.error

    @property
    def is_confirmed(self) -> bool:
        """Whether enough has changed between the solves to have put the indicator to the test."""
        first, last = (self._solves[k].indication.trend for k in (0, -1))
        return len(self._solves) > 2 or (len(self._solves) == 2 and last <= _STEEP_FALL * first)

    @property
    def is_slow(self) -> bool:
        """Whether the last solve failed to halve the trend of either of the two before it."""
        *earlier, last = (each.indication.trend for each in self._solves[-3:])
        return last > _CLEAR_FALL * min(earlier, default=np.inf)

    def is_at_round_off(self, allowed: float) -> bool:
        """Whether round-off keeps the error above that which is `allowed`."""
        last = self._solves[-1].indication
        if last.floor > max(allowed, last.error / 2):
            return True
        earlier = [
            each.indication.trend
            for age, each in enumerate(reversed(self._solves))
            if age >= _AMPLE_SOLVES or _AMPLE_GROWTH * each.indication.unknowns <= last.unknowns
        ]
        return self.error < last.noise and last.trend >= _NO_FALL * min(earlier, default=np.inf)

    def is_hopeless(self, allowed: float, affordable: float, dimension: int) -> bool:
        """Whether the `allowed` error would take more unknowns than can be afforded.

        It supposes that the error falls exponentially with the degree, which is the best case.
        """
        known = [each.indication for each in self._solves if np.isfinite(each.error)]
        if np.isinf(affordable) or len(known) < 2:
            return False
        last = known[-1]
        is_flat = len(known) > 3 and last.trend > known[-4].trend / 3
        if last.unknowns < _ENOUGH_TO_FORESEE * affordable / (1 + is_flat):
            return len(known) >= _MOST_SOLVES
        # The rate quickens once the basis begins to resolve the data, so the better one counts.
        now, most = np.power([last.unknowns, affordable], 1 / dimension)
        rates = [
            np.log(each.trend / last.trend) / max(now - each.unknowns ** (1 / dimension), 1)
            for each in known[-3:-1]
            if 0 < last.trend < each.trend
        ]
        needed = np.log(max(self.error / allowed, 1))
        return is_flat or not rates or bool(needed > max(rates) * (most - now))


def _to_compare(solves: list[_Solve], trend: float) -> _Solve | None:
    """The last solve if the trend has fallen clearly since, and otherwise the one before it.

    Over one small step, the ratio of two errors is too uncertain to extrapolate.
    """
    if solves and trend <= _CLEAR_FALL * solves[-1].indication.trend:
        return solves[-1]
    return solves[-2:][0] if solves else None
