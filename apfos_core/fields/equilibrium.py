"""An axisymmetric equilibrium: ψ, F, and where the plasma is."""

from dataclasses import dataclass

from apfos_core.arrays import Array
from apfos_core.fields.flux_function import FluxFunctionField
from apfos_core.functions.base import Function


@dataclass(frozen=True)
class Equilibrium:
    """B = (−∂ψ/∂Z, ∂ψ/∂R, F)/R, with ψ in Wb/rad, known inside the box `bounds` (2, 2).

    The coordinates are R and Z in either order. `psi_axis` and `psi_boundary` are where the
    normalised ψ is 0 and 1. `wall` has the corners (N, 2) of the vessel, if they are known.
    """

    psi: Function
    poloidal_current: Function
    magnetic_axis: Array
    psi_axis: float
    psi_boundary: float
    bounds: Array
    wall: Array | None = None

    @property
    def radius_axis(self) -> int:
        return self.psi.coordinates.index("R")

    @property
    def field(self) -> FluxFunctionField:
        return FluxFunctionField(self.psi, self.poloidal_current, self.radius_axis)

    def psi_at(self, normalised: float) -> float:
        return self.psi_axis + normalised * (self.psi_boundary - self.psi_axis)
