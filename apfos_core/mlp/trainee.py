"""A network under training, and how its points and its width adapt."""

import math
from dataclasses import dataclass, replace

import numpy as np

from apfos_core.arrays import Array
from apfos_core.autodiff import AutodiffBackend
from apfos_core.mlp.memory import bytes_needed
from apfos_core.mlp.network import Network
from apfos_core.mlp.objective import NetworkObjective
from apfos_core.mlp.recipe import Recipe
from apfos_core.mlp.terms import balanced_terms, forward_terms, training_sites
from apfos_core.optimisers.descent import Descent
from apfos_core.optimisers.optimiser import State
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.functional import Functional
from apfos_core.sites import Sites, scattered_sites

_CANDIDATES_PER_POINT = 8
# The loss between the points may be this many times that on them before they move.
_STRAYING = 1.5
_WIDENING = 1.4
_WIDEST = 64


@dataclass(frozen=True)
class Course:
    """What stays the same throughout a run. `memory` is in bytes."""

    formulation: Formulation
    epsilon: float
    backend: AutodiffBackend
    memory: float


class Trainee:
    """The `descent` of the recipe's network, on the points `inside`, from `weights`."""

    def __init__(
        self,
        course: Course,
        recipe: Recipe,
        inside: Sites | None = None,
        weights: Array | None = None,
    ) -> None:
        self._course, self._recipe, formulation = course, recipe, course.formulation
        self.architecture = recipe.architecture(formulation)
        self._inside = inside or training_sites(formulation, recipe)[0]
        terms = forward_terms(formulation, course.epsilon, recipe, self._inside)
        objective = NetworkObjective(
            self.architecture,
            terms,
            course.epsilon,
            formulation.scales.length,
            course.backend,
            chunk_points=recipe.chunk_points(course.backend),
        )
        if weights is None:
            weights = self.architecture.initial_weights(recipe.seed, not recipe.published)
        self.descent = Descent(objective, recipe.stages, course.backend.asarray(weights))

    @property
    def best(self) -> Network:
        return Network(
            self.architecture, self._course.backend.to_numpy(self.descent.position.best.x)
        )

    def arrays(self) -> dict[str, Array]:
        """What has adapted."""
        inside, width = self._inside, np.array(self._recipe.width)
        return {"width": width, "points": inside.reference, "shares": inside.weights}

    def restored(self, arrays: dict[str, Array]) -> "Trainee":
        """Adapted as the one that gave the arrays was, as far as this recipe allows."""
        recipe, geometry = self._recipe, self._inside.geometry
        if not recipe.moves_points or arrays["points"].shape[1] != geometry.dimension:
            return self
        recipe = replace(recipe, width=int(arrays["width"])) if recipe.widens else recipe
        return Trainee(self._course, recipe, Sites(geometry, arrays["points"], arrays["shares"]))

    def adapted(self, slow: bool, stalled: bool = False) -> "Trainee":
        """Wider if it is `slow`, and on new points if it is wider or strays between the old.

        One that has `stalled` goes on only if it can widen, or it might never stop.
        """
        recipe, course, now = self._recipe, self._course, self.descent.position
        if not recipe.moves_points:
            return self
        wider = replace(recipe, width=math.ceil(_WIDENING * recipe.width))
        fits = bytes_needed(course.formulation, wider, course.backend) <= course.memory
        widen = slow and recipe.widens and fits and wider.width <= _WIDEST
        if stalled and not widen:
            return self
        recipe, seed = wider if widen else recipe, recipe.seed + now.iteration + 1
        count = recipe.counts(course.formulation)[0]
        candidates = scattered_sites(self._inside.geometry, _CANDIDATES_PER_POINT * count, seed)
        losses = self._losses(candidates)
        if not (widen or losses.sum() > _STRAYING * self._losses(self._inside).sum()):
            return self
        weights = recipe.architecture(course.formulation).widened(
            self.best.weights, self.architecture, seed
        )
        trainee = Trainee(course, recipe, _drawn(candidates, np.sqrt(losses), count), weights)
        # A stalled optimiser has become too cautious to be of use.
        trainee.descent.take_over(replace(now, state=State(now.best.x, 0)) if stalled else now)
        return trainee

    def _losses(self, sites: Sites) -> Array:
        formulation, epsilon = self._course.formulation, self._course.epsilon
        terms = balanced_terms(Functional(formulation, [sites]), epsilon)
        residuals = [term.residual * term.weight for term in terms]
        values = self.best.values(residuals, epsilon, sites, formulation.scales.length)
        return np.asarray(np.square(values).sum(axis=0))


def _drawn(candidates: Sites, residuals: Array, count: int) -> Sites:
    """Half of them evenly and half by the residual, each weighted so that the functional stays."""
    chances = np.minimum(count / 2 * (1 / len(residuals) + residuals / residuals.sum()), 1)
    # Neighbours in this order take turns, which spreads the points more evenly than chance.
    cells = np.floor(candidates.reference * count ** (1 / candidates.geometry.dimension))
    order = np.lexsort((candidates.reference[:, -1], *cells.T[:-1]))
    taken = order[np.diff(np.floor(np.cumsum(chances[order])), prepend=0) > 0]
    weights = candidates.weights[taken] / chances[taken]
    return Sites(candidates.geometry, candidates.reference[taken], weights)
