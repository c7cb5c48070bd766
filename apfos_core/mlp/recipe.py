"""The choices that make up a training run."""

from dataclasses import dataclass, replace

from apfos_core.autodiff import AutodiffBackend
from apfos_core.mlp.architecture import Activation, Architecture
from apfos_core.mlp.features import feature_count
from apfos_core.optimisers.descent import Stage
from apfos_core.optimisers.lbfgs import LBFGS
from apfos_core.optimisers.levenberg_marquardt import LevenbergMarquardt
from apfos_core.residuals.formulation import Formulation
from apfos_core.scales import Scales

# Fewer, and the network meets its residuals at the points while it strays between them.
_POINTS_PER_WEIGHT = 1.6
_FEWEST_POINTS = 500


@dataclass(frozen=True)
class Recipe:
    """`depth` hidden layers of `width`, on `points` inside and `wall_points` over all the faces.

    Counts that are None follow from the size of the network. `published` selects the paper's
    random points, its unit of φ, its weights on the residuals, and Glorot's first weights. A
    forward solve `moves_points` to where the residual is large, and `widens` a network that stalls.
    """

    depth: int = 3
    width: int = 20
    activation: Activation = "tanh"
    points: int | None = None
    wall_points: int | None = None
    stages: tuple[Stage, ...] = (Stage(LevenbergMarquardt()),)
    max_iterations: int | None = None
    published: bool = False
    moves_points: bool = False
    widens: bool = False
    seed: int = 0

    def scales(self, measured: Scales) -> Scales:
        """The paper leaves φ in its own unit, and L-BFGS is sensitive to that.

        Our unit is 26 times the size of φ in Case 3, where it makes the error many times larger.
        """
        return replace(measured, temperature=1.0) if self.published else measured

    def architecture(self, formulation: Formulation) -> Architecture:
        inputs = feature_count(formulation.problem.geometry)
        return Architecture(
            (inputs, *[self.width] * self.depth, formulation.outputs), self.activation
        )

    def counts(self, formulation: Formulation) -> tuple[int, int]:
        """The points inside, and on the walls."""
        weights = self.architecture(formulation).size
        inside = self.points or max(int(_POINTS_PER_WEIGHT * weights), _FEWEST_POINTS)
        # Twice as dense along each axis as inside, since nothing beyond a wall holds the network.
        dimension = formulation.problem.geometry.dimension
        walls = 8 * inside**0.5 if dimension == 2 else 5 * inside ** (2 / 3)
        return inside, self.wall_points or int(walls)

    def chunk_points(self, backend: AutodiffBackend) -> int:
        """With no Jacobian to hold, a chunk can be larger, which spreads its fixed cost."""
        holds_jacobian = any(stage.optimiser.uses_jacobian for stage in self.stages)
        return backend.chunk_points * (1 if holds_jacobian else 2)


def paper_recipe(dimension: int, asymptotic_preserving: bool) -> Recipe:
    """The published forward runs."""
    return Recipe(
        depth=4,
        width=60 if asymptotic_preserving or dimension == 3 else 40,
        points=4000 if dimension == 2 else 10_000,
        wall_points=200 if dimension == 2 else 2000,
        stages=(Stage(LBFGS()),),
        max_iterations=10_000,
        published=True,
    )
