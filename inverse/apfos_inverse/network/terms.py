"""The functional that a network minimises in a fit."""

from dataclasses import replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.mlp.recipe import Recipe
from apfos_core.mlp.terms import balanced_terms, published_terms, training_sites
from apfos_core.residuals.expression import Expression
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.functional import Functional, Term
from apfos_core.residuals.non_ap import NonAP
from apfos_core.residuals.scheme import PHI
from apfos_core.residuals.weights import Balance
from apfos_core.sites import Sites
from apfos_inverse.factor import TERMS
from apfos_inverse.observations import Observations

# The weights cannot follow an ε that is being trained, and must not depend on the first guess.
_WEIGHED_FOR_EPSILON = 1e-2
_OBSERVATIONS = 20.0


def fit_terms(
    formulation: Formulation, recipe: Recipe, observations: Observations, trust: Array
) -> list[Term]:
    """The equation's terms, none on a free face, and then the observations'."""
    geometry, scales = formulation.problem.geometry, formulation.scales
    count = len(observations)
    observed = Sites(
        geometry, geometry.to_reference(observations.points).clip(0, 1), np.ones(count)
    )
    sites = training_sites(formulation, recipe)
    if recipe.published:
        if recipe.points is None:
            inside = geometry.off_pole(observed.reference)
            # The very same sites share one pass through the network.
            is_same = np.array_equal(inside, observed.reference)
            sites[0] = observed if is_same else replace(observed, reference=inside)
        terms = _published(Functional(formulation, sites))
        weight = float(np.sqrt(count))
    else:
        terms = balanced_terms(Functional(formulation, sites), _WEIGHED_FOR_EPSILON)
        weight = _OBSERVATIONS
    shares = observations.weights * trust
    misfit = PHI - scales.level(observations.values)
    return [
        *terms,
        Term("observations", observed, misfit, weight * shares / np.linalg.norm(shares)),
    ]


def split_off_gain(terms: list[Term], factor: str) -> tuple[list[Term], list[Expression]]:
    """The terms without the data that the factor's gain multiplies, and those data."""
    gained = [
        Expression(
            {
                monomial: coefficient
                for monomial, coefficient in term.residual.coefficients.items()
                if monomial[0] is None and term.name.startswith(TERMS[factor])
            }
        )
        for term in terms
    ]
    rest = zip(terms, gained, strict=True)
    return [replace(term, residual=term.residual - data) for term, data in rest], gained


def _published(functional: Functional) -> list[Term]:
    """The residual that holds ε, and each wall's, count by their number of points."""
    points: dict[str, int] = {}
    for term in functional.terms(Balance(1.0)):
        points[term.name] = points.get(term.name, 0) + len(term.sites.weights)
    heavy = (
        ("divergence", "inflow")
        if isinstance(functional.scheme, NonAP)
        else ("parallel", "inflow_on_phi")
    )
    return published_terms(functional, {name: points.get(name, 1) for name in (*heavy, "value")})
