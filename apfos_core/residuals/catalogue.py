"""The built-in schemes, by the names that problem files and saved results use."""

from apfos_core.residuals.chart_flux_form import ChartFluxForm, PatchFluxForm
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.frame_form import FrameForm
from apfos_core.residuals.non_ap import NonAP
from apfos_core.residuals.potential_form import PotentialForm
from apfos_core.residuals.scheme import Scheme
from apfos_core.residuals.two_field import TwoField

#: These serve on any geometry.
GENERAL_FORMS: dict[str, type[Scheme]] = {
    each.form: each for each in (TwoField, PotentialForm, FluxForm, FrameForm, NonAP)
}
FORMS = GENERAL_FORMS | {each.form: each for each in (ChartFluxForm, PatchFluxForm)}


def saved_form(scheme: Scheme) -> str:
    """The built-in form that reads the same flux from a model, or else the class's own name."""
    kind = type(scheme)
    for form, built_in in FORMS.items():
        if kind.flux is built_in.flux:
            return form
    return f"{kind.__module__}.{kind.__qualname__}"


def is_built_in(scheme: Scheme) -> bool:
    """A scheme of the user's own may change the equation."""
    return type(scheme) in FORMS.values()
