"""The pieces from which to write a scheme of your own, for `apfos.solve(problem, scheme=...)`."""

from apfos_core.residuals.expression import EPSILON, Expression, Unknown, dot
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.frame_form import FrameForm
from apfos_core.residuals.medium import Medium
from apfos_core.residuals.non_ap import NonAP
from apfos_core.residuals.potential_form import PotentialForm
from apfos_core.residuals.scheme import PHI, Scheme
from apfos_core.residuals.two_field import TwoField

__all__ = [
    "EPSILON",
    "PHI",
    "Expression",
    "FluxForm",
    "FrameForm",
    "Medium",
    "NonAP",
    "PotentialForm",
    "Scheme",
    "TwoField",
    "Unknown",
    "dot",
]
