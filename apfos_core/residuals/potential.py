"""A solution that was computed as Kirchhoff's potential Θ, and is read as φ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import HeatEquation
from apfos_core.physics.expression import PHI, Expression, Slot
from apfos_core.physics.kirchhoff import Potential
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.state import at_own_phi, snapshot
from apfos_core.residuals.temperature import Model, Temperature, evaluate_row
from apfos_core.support.messages import InputError

_VALUE = Slot(0, ())


@dataclass(frozen=True, eq=False)
class FromPotential(Model):
    """Its outputs are those of the flux form, φ̂ and then û, in the scales of `theta`."""

    theta: Temperature
    potential: Potential

    def __post_init__(self) -> None:
        own = self.theta.model
        vars(self).update(pole_clearance=own.pole_clearance, leaves_flow_free=own.leaves_flow_free)

    def arrays(self) -> Mapping[str, Array]:
        return self.theta.model.arrays()

    def values(self, expressions: Sequence[Expression], at: Coefficients) -> list[Array]:
        rows = [at.resolved(each) for each in expressions]
        slots = sorted({_VALUE} | {slot for row in rows for slot in row if slot})
        if any(len(slot.derivative) > (not slot.output) for slot in slots):
            raise InputError("a solution by Kirchhoff's transform has no residual at a point")
        theta = snapshot(self.theta, at.equation.time) if at.equation.end else self.theta
        own = theta.formulation.at(at.quadrature)
        flux = theta.formulation.scheme.flux(own) if slots[-1].output else []
        wanted = [flux[k - 1] if k else PHI.d(*axes) for k, axes in slots]
        jet = dict(zip(slots, theta.model.values(wanted, own), strict=True))
        phi = self.potential.phi(at.scales.offset + at.scales.temperature * jet[_VALUE])
        jet |= {slot: jet[slot] / self.potential.slope(phi) for slot in slots if slot.derivative}
        jet[_VALUE] = at.scales.level(phi)
        return [np.broadcast_to(evaluate_row(row, jet.__getitem__), phi.shape) for row in rows]


def from_potential(theta: Temperature, potential: Potential, equation: HeatEquation) -> Temperature:
    """The solution of the `equation`, from that of its transform."""
    formulation = Formulation(equation, theta.formulation.scales, FluxForm())
    return at_own_phi(Temperature(formulation, FromPotential(theta, potential)), potential.bounds)
