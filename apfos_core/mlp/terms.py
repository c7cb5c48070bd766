"""Where the network's residuals are taken, and how much each counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.boundary import Value
from apfos_core.geometries.base import Geometry
from apfos_core.mlp.recipe import Recipe
from apfos_core.residuals.expression import dot
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.functional import Functional, Term
from apfos_core.residuals.weights import ACROSS_FIELD, Balance
from apfos_core.sites import Sites, scattered_sites, spread_sites

_ALONG_FIELD = 50.0
_VALUE = 50.0
# In units of the mean |B|.
_NEAR_NULL = 0.5


@dataclass(frozen=True)
class NetworkBalance(Balance):
    """Milder than the spectral model's, since stiff weights slow an iterative optimiser."""

    def along_field(self, resistance: Array) -> Array:
        return np.asarray(1 / np.sqrt(_ALONG_FIELD**-2 + resistance / ACROSS_FIELD**2))

    @property
    def value(self) -> float:
        return _VALUE


def forward_terms(
    formulation: Formulation, epsilon: float, recipe: Recipe, inside: Sites | None = None
) -> list[Term]:
    """`inside` stands in for the recipe's own points there."""
    sites = training_sites(formulation, recipe)
    functional = Functional(formulation, [inside or sites[0], *sites[1:]])
    if not recipe.published:
        return balanced_terms(functional, epsilon)
    held = (each for each in functional.faces if _holds_value(formulation, str(each.face)))
    return published_terms(functional, {"value": sum(len(each.weights) for each in held)})


def training_sites(formulation: Formulation, recipe: Recipe) -> list[Sites]:
    """The inside, then each face. The paper gives half its wall points to Γ_D, and half to Γ_N."""
    geometry = formulation.problem.geometry
    inside, walls = recipe.counts(formulation)
    kinds = [recipe.published and _holds_value(formulation, face) for face in geometry.faces]
    shares = [max(walls // (len(set(kinds)) * kinds.count(kind)), 1) for kind in kinds]
    draw = _random_sites if recipe.published else scattered_sites
    places = zip([None, *geometry.faces], [inside, *shares], strict=True)
    seeds = np.random.SeedSequence(recipe.seed).generate_state(1 + len(shares)).tolist()
    return [
        draw(geometry, count, seed, face) for (face, count), seed in zip(places, seeds, strict=True)
    ]


def balanced_terms(functional: Functional, epsilon: float) -> list[Term]:
    """The weights that suit this ε. Near a null of B the flux jumps, which no network follows."""
    strength = functional.medium.strength_squared
    near_null = strength / (strength + _NEAR_NULL**2)
    softening = {"divergence": near_null, "perpendicular": np.sqrt(near_null)}
    return [
        replace(term, weight=term.weight * softening.get(term.name, 1))
        for term in _without_redundancy(functional.terms(NetworkBalance(epsilon)), functional)
    ]


def published_terms(functional: Functional, betas: Mapping[str, float]) -> list[Term]:
    """Each residual's mean square, times the β under its name, or else 1."""
    terms, weighted = functional.terms(Balance(1.0)), []
    for term in terms:
        alike = {id(each.sites): each.sites for each in terms if each.name == term.name}
        share = term.sites.measure / sum(each.measure.sum() for each in alike.values())
        weighted.append(replace(term, weight=np.sqrt(betas.get(term.name, 1) * share)))
    return weighted


def _without_redundancy(terms: list[Term], functional: Functional) -> list[Term]:
    """The flux form has d residuals for the d − 1 directions across B, and each costs time."""
    medium = functional.medium
    if type(functional.scheme) is not FluxForm or not medium.in_plane_squared.all():
        return terms
    across = [term for term in terms if term.name == "perpendicular"]
    bases = np.linalg.svd(medium.direction.T[:, None])[2].transpose(1, 2, 0)[1:]
    residuals = (dot(each, (term.residual for term in across)) for each in bases)
    others = [term for term in terms if term.name != "perpendicular"]
    return others + [replace(across[0], residual=each) for each in residuals]


def _holds_value(formulation: Formulation, face: str) -> bool:
    return isinstance(formulation.problem.boundary[face], Value)


def _random_sites(geometry: Geometry, count: int, seed: int, face: str | None = None) -> Sites:
    even = np.random.default_rng(seed).random((count, geometry.dimension))
    return spread_sites(geometry, even, face)
