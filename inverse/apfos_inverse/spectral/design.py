"""The observations as a linear function of the coefficients of φ̂."""

import numpy as np

from apfos_core.arrays import Array
from apfos_inverse.observations import Observations
from apfos_inverse.spectral.responses import Responses


class Design:
    """|`matrix` c − `data`|² is the weighted sum of squared misfits for coefficients c.

    Weighted rows are in the units that make a stated error one.
    """

    def __init__(self, observations: Observations, trust: Array, responses: Responses) -> None:
        self._responses = responses
        geometry, scales = responses.formulation.problem.geometry, responses.formulation.scales
        self._reference = geometry.to_reference(observations.points).clip(0, 1)
        self._weights = observations.weights * scales.temperature
        self._values = scales.level(observations.values)
        #: The weighted norm of an error of one in φ̂ at every observation.
        self.reach = float(np.linalg.norm(self._weights * trust))
        self.matrix, self.data = responses.rows(
            self._reference, self._weights * trust, self._values
        )

    def misfits(self, coefficients: Array) -> Array:
        """Observed minus fitted, for every row, weighted by its error alone."""
        fitted = self._responses.values(coefficients, self._reference)
        return np.asarray(self._weights * (self._values - fitted))
