"""The non-AP baseline on the spectral model, to show what APFOS cures."""

from dataclasses import replace

import numpy as np

from apfos_core.backend import Backend
from apfos_core.outcome import Goal, Progress, Status
from apfos_core.problem import Problem
from apfos_core.residuals.non_ap import NonAP
from apfos_core.spectral.expansion import Expansion
from apfos_core.temperature import Temperature
from apfos_inverse import search
from apfos_inverse.factor import with_gain
from apfos_inverse.observations import Observations
from apfos_inverse.refereed import refereed
from apfos_inverse.result import Identified, Request
from apfos_inverse.spectral.on_global_basis import GlobalResponses
from apfos_inverse.spectral.round import Round
from apfos_inverse.spectral.unknowns import Unknowns

_OVERSAMPLING = 1.5


def identify_baseline(
    problem: Problem,
    observations: Observations,
    request: Request,
    reference: Identified,
    goal: Goal,
    backend: Backend,
    progress: Progress,
) -> Identified:
    """The same two stages, on the space that served the APFOS `reference`."""
    served = reference.solved.temperature
    assert isinstance(served.model, Expansion)
    space, unknowns = served.model.space, Unknowns.first(problem, observations, request.factor)
    formulation = replace(served.formulation, problem=unknowns.problem, scheme=NonAP())
    responses = GlobalResponses(formulation, space, _OVERSAMPLING, unknowns, backend, progress)
    found = Round(responses, observations, search.LATTICE, request.robust)

    best = found.profile.best
    gain = 1 + float(found.profile.at(best).coefficients[0]) if request.factor else 1.0
    temperature = Temperature(
        replace(formulation, problem=with_gain(formulation.problem, request.factor, gain)),
        float(np.exp(best)),
        Expansion(space, space.series_of(found.coefficients(best))[None]),
    )
    fit = refereed(
        temperature, Status.STALLED, gain, reference, observations, request, goal.tolerance
    )
    return replace(fit, stages=(np.exp(found.scan_path).tolist(), np.exp(found.path).tolist()))
