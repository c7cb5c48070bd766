"""What a fit keeps of its rounds, for the pictures."""

import numpy as np

from apfos_core.arrays import Array
from apfos_inverse.exclusion import Exclusion
from apfos_inverse.result import Interval
from apfos_inverse.spectral.round import Round

_CLOSE_UP_POINTS = 25


class Trace:
    """A later round does not revisit far nodes, so theirs stay from the earlier ones."""

    def __init__(self) -> None:
        self.stages: tuple[list[float], list[float]] = ([], [])
        self._curve: dict[float, tuple[float, float]] = {}

    def add(self, found: Round, test: Exclusion) -> None:
        nodes = found.profile.nodes
        if not self.stages[0]:
            self.stages[0].extend(np.exp(found.scan_path).tolist())
        self.stages[1].extend(np.exp(found.path).tolist())
        self._curve = {k: each for k, each in self._curve.items() if not nodes[0] <= k <= nodes[-1]}
        self._plot(nodes, test)

    def likelihood(self, test: Exclusion, interval: Interval) -> Array:
        """Rows (ε, Δχ², the Δχ² that would exclude it), dense around a closed interval."""
        if interval.low and interval.high:
            low, high, nodes = np.log(interval.low), np.log(interval.high), test.profile.nodes
            around = (low + high) / 2 + (high - low) * np.linspace(-1, 1, _CLOSE_UP_POINTS)
            self._plot(around.clip(nodes[0], nodes[-1]).tolist(), test)
        return np.array([(np.exp(node), *each) for node, each in sorted(self._curve.items())])

    def _plot(self, positions: list[float], test: Exclusion) -> None:
        for position in positions:
            fit = test.profile.predicted(position)
            self._curve[position] = test.rise(fit), test.limit(position, fit)
