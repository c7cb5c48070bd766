"""The observations as a linear function of the coefficients of φ̂, in bounded memory."""

from collections.abc import Iterator

import numpy as np

from apfos_core.arrays import Array
from apfos_core.spectral.discretisation import Discretisation
from apfos_inverse.observations import Observations

_CHUNK = 8192


class Design:
    """|`matrix` c − `data`|² is the weighted sum of squared misfits for coefficients c.

    Many rows are folded by QR into as few as there are coefficients, which leaves that sum as
    it is. Weighted rows are in the units that make a stated error one.
    """

    def __init__(self, observations: Observations, trust: Array, on: Discretisation) -> None:
        self._space = space = on.space
        scales = on.functional.scales
        self._reference = on.functional.problem.geometry.to_reference(observations.points).clip(
            0, 1
        )
        self._weights = observations.weights * scales.temperature
        self._values = (observations.values - scales.offset) / scales.temperature
        #: The weighted norm of an error of one in φ̂ at every observation.
        self.reach = float(np.linalg.norm(self._weights * trust))
        folded = np.empty((0, space.size + 1))
        for rows in self._chunks():
            block = np.column_stack(
                [space.products(space.members, self._reference[rows]), self._values[rows]]
            )
            folded = np.concatenate([folded, (self._weights[rows] * trust[rows])[:, None] * block])
            if len(folded) > 2 * folded.shape[1]:
                folded = np.asarray(np.linalg.qr(folded, mode="r"))
        self.matrix, self.data = folded[:, :-1], folded[:, -1]

    def misfits(self, coefficients: Array) -> Array:
        """Observed minus fitted, for every row, weighted by its error alone."""
        series = self._space.series_of(coefficients)
        fitted = [
            self._space.at_points(series, self._reference[rows], ()) for rows in self._chunks()
        ]
        return np.asarray(self._weights * (self._values - np.concatenate(fitted)))

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + _CHUNK) for start in range(0, len(self._values), _CHUNK))
