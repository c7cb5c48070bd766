"""How much each residual counts against the divergence residual, whose weight is one.

A residual should count by the error in φ that it causes. The figures were chosen by measuring
that error on the cases in `benchmarks/`, where a factor of three either way matters little.
"""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.residuals.medium import Medium

ACROSS_FIELD = 5.0
INFLOW = 3.0
_ALONG_FIELD = 300.0
_ALONG_ALIGNED_FIELD = 3000.0
_VALUE = 500.0
_NULL_RADIUS = 0.015
_WEAK_FIELD = 0.5


@dataclass(frozen=True)
class Balance:
    """The weights that suit one ε.

    `response` is the rise in φ that a source causes, against the rise without anisotropy. It
    falls to ε where every field line ends on a wall of fixed φ, and the divergence then hardly
    matters. `aligned` says that the model can follow field lines exactly, so that a large
    weight along them cannot lock it.
    """

    epsilon: float
    response: float = 1.0
    aligned: bool = False

    def along_field(self, resistance: Array) -> Array:
        """The energy norm's 1/√(ε|B|²), for that `resistance`, up to a ceiling against locking."""
        ceiling = (_ALONG_ALIGNED_FIELD if self.aligned else _ALONG_FIELD) / self.response
        return np.asarray(1 / np.sqrt(ceiling**-2 + self.response * resistance / ACROSS_FIELD**2))

    @property
    def value(self) -> float:
        return _VALUE / self.response


def away_from_nulls(at: Medium) -> Array:
    """A factor that falls like the distance |B|/|∇B| close to a null of B, and is one elsewhere.

    ∇·u may grow like 1/r there, and one point could then outweigh all the others. A factor that
    fell faster would let a false point source hide in the null.
    """
    factor, weak = np.ones(len(at.points)), at.strength_squared < _WEAK_FIELD**2
    if weak.any():
        jacobian = at.problem.field.jacobian(at.points[weak]) * (at.scales.length / at.scales.field)
        reach = _NULL_RADIUS * np.linalg.norm(jacobian, axis=(0, 1))
        factor[weak] = np.cos(np.arctan2(reach, np.sqrt(at.strength_squared[weak])))
    return factor
