"""Removes heat flux that only circulates along field lines.

On a closed line at small ε, a constant parallel flux changes no residual, so training leaves it
arbitrary. The true flux is the one that dissipates least: it has the least ∫ σ²/κ.
"""

import numpy as np

from apfos_core.backend import Backend
from apfos_core.residuals.functional import Term
from apfos_core.spectral.expansion import Expansion
from apfos_core.spectral.least_squares import LeastSquares
from apfos_core.spectral.pullback import evaluate, pull_back
from apfos_core.spectral.refinement import Refined

_THRESHOLDS = (1e-2, 1e-4, 1e-6)
_PASSES = 4
_ALLOWED_RISE = 3.0
_NEGLIGIBLE_RESIDUAL = 1e-9


def remove_circulation(refined: Refined, backend: Backend) -> Expansion:
    """Take as much flux away as the residual does not notice. φ stays as it is."""
    allowed = _ALLOWED_RISE * refined.residual + _NEGLIGIBLE_RESIDUAL
    for threshold in _THRESHOLDS:
        series = refined.expansion.series - _circulation(refined, threshold, backend).series
        candidate = Expansion(refined.expansion.space, series)
        if refined.audit.inspect([candidate], refined.balance)[0].residual <= allowed:
            return candidate
    return refined.expansion


def _circulation(refined: Refined, threshold: float, backend: Backend) -> Expansion:
    """The modes of the flux whose singular value is below the threshold δ.

    One damped solve keeps δ²/(σ² + δ²) of a mode of singular value σ. Repeating it sharpens
    that into a projection.
    """
    on, epsilon = refined.discretisation, refined.balance.epsilon
    functional = on.functional
    inside, medium = functional.inside, functional.medium
    parallel = functional.scheme.parallel_flux(medium)
    total = inside.physical_measure @ medium.strength_squared
    weight = threshold * np.sqrt(inside.physical_measure / total / medium.conductivity)
    terms = [*functional.terms(refined.balance), Term("dissipation", inside, parallel, weight)]
    system = on.system([term.without_phi() for term in terms], epsilon, backend)
    solver = LeastSquares(system)

    row = pull_back(parallel, epsilon, inside, functional.scales.length)
    modes = refined.expansion
    for _ in range(_PASSES):
        target = np.zeros(system.target.shape)
        target[-1] = on.grid.spread(weight * evaluate(row, modes.jets_on(on.grid)[None]), None)
        flux = system.unpack(*solver.solve([backend.asarray(target)]))
        modes = Expansion(on.space, np.concatenate([np.zeros_like(flux[:1]), flux]))
    return modes
