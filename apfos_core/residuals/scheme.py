"""What the core asks of a scheme."""

from abc import ABC, abstractmethod

from apfos_core.residuals.expression import Coefficient, Expression, Unknown
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.weights import Balance

PHI = Unknown(0)


class Scheme(ABC):
    """A way to write the equation as residuals. Output 0 of the model is always φ."""

    #: Identifies the scheme in a saved result.
    form: str

    @abstractmethod
    def outputs(self, dimension: int) -> int:
        """How many outputs the model needs."""

    @abstractmethod
    def flux(self, at: Medium) -> list[Expression]:
        """The components of u."""

    @abstractmethod
    def residuals(self, at: Medium) -> dict[str, list[Expression]]:
        """The residuals inside the domain, by name. Each may have several components."""

    @abstractmethod
    def weights(self, at: Medium, balance: Balance) -> dict[str, Coefficient]:
        """The factor on each of `residuals`."""

    @abstractmethod
    def parallel_flux(self, at: Medium) -> Expression:
        """The part of u that is not fixed by φ alone, as a length along B."""
