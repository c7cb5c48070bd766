"""What the core asks of a trained model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from apfos_core.arrays import Array
from apfos_core.geometries.base import POLE_CLEARANCE
from apfos_core.residuals.expression import Expression
from apfos_core.sites import Sites


class Model(ABC):
    """A trained model on the host, which needs no backend to evaluate."""

    #: How far from a pole of the chart its flux is taken.
    pole_clearance = POLE_CLEARANCE

    @abstractmethod
    def values(
        self, expressions: Sequence[Expression], epsilon: float, sites: Sites, length: float
    ) -> list[Array]:
        """Each expression at the sites. Its derivatives are along x/`length`."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """All that must be saved to build the model again."""
