"""Names for the host arrays that the core passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

#: The axes along which to differentiate, in rising order: () is the value, (0, 1) is ∂²/∂x∂y.
Derivative: TypeAlias = tuple[int, ...]


def root_mean_square(values: Array, measure: Array) -> float:
    """√(∫ values² / ∫ 1) by the quadrature `measure`, safe from overflow and underflow."""
    peak = float(np.abs(values).max())
    if peak == 0:
        return 0.0
    return peak * float(np.sqrt(np.average((values / peak) ** 2, weights=measure)))
