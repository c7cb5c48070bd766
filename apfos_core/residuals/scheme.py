"""What the core asks of a scheme."""

from abc import ABC, abstractmethod

from apfos_core.arrays import Array
from apfos_core.residuals.expression import Coefficient, Expression, Unknown, dot
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.weights import Balance

PHI = Unknown(0)


class Scheme(ABC):
    """A way to write the equation as residuals. Output 0 of the model is always φ."""

    #: Identifies the scheme in a saved result.
    form: str
    #: What multiplies f in the residual called "divergence".
    source_factor: Expression | float = 1.0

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

    def inflow_residuals(
        self, at: Medium, normal: Array, inflow: Expression | Coefficient
    ) -> dict[str, Expression]:
        """The residuals that say u·n = `inflow` on a wall, by a suffix to the condition's name."""
        return {"": dot(normal, self.flux(at)) - inflow}

    def heating(self, at: Medium, phi: Expression) -> Expression | None:
        """A term to add to f, linear in `phi`. Both are in the user's units."""
        return None

    def scaled_heating(self, at: Medium) -> Expression | None:
        """`heating` in the units of `at.source`."""
        scales = at.scales
        heating = self.heating(at, scales.offset + scales.temperature * PHI)
        return None if heating is None else heating * (scales.length / scales.flux)
