"""How large the noise is, and how much worse a fit must be to count as worse."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from apfos_core.arrays import Array

_LEVEL = 0.95
_POOR_FIT_CHANCE = 1e-3
_TRUSTED_DEVIATIONS = 3.0
_MEDIAN_ABSOLUTE_NORMAL = 0.6745


@dataclass(frozen=True)
class Noise:
    """What the best fit's weighted sum of `squares` says, with so many degrees of `freedom`.

    `stated` tells whether the rows were weighted by known errors. `least` is the deviation
    that round-off alone would give.
    """

    squares: float
    freedom: int
    stated: bool
    least: float

    @property
    def scatter(self) -> float:
        return float(np.sqrt(self.squares / self.freedom))

    @property
    def exceeds_stated(self) -> bool:
        return self.stated and bool(special.chdtrc(self.freedom, self.squares) < _POOR_FIT_CHANCE)

    @property
    def deviation(self) -> float:
        """The deviation of a weighted row. Stated errors hold unless the scatter refutes them."""
        return max(self.scatter if self._estimated else 1.0, self.least)

    @property
    def threshold(self) -> float:
        """The rise in χ² that bounds a 95% interval."""
        if self._estimated:
            return float(special.fdtri(1, self.freedom, _LEVEL))
        return float(special.chdtri(1, 1 - _LEVEL))

    @property
    def _estimated(self) -> bool:
        return not self.stated or self.exceeds_stated


def robust_trust(misfits: Array, least: float) -> Array:
    """The factor on each weighted row: 1 within three deviations, and falling as 1/z² beyond.

    An outlier's pull then fades as it grows. The deviation comes from the median, which
    outliers hardly move, but is at `least` as given.
    """
    deviation = max(float(np.median(np.abs(misfits))) / _MEDIAN_ABSOLUTE_NORMAL, least)
    limit = _TRUSTED_DEVIATIONS * deviation
    return np.asarray((limit / np.maximum(np.abs(misfits), limit)) ** 2)
