"""One entry of `solver.stages`."""

from typing import Annotated, Self

from pydantic import model_validator

from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import Count, Positive, one_of
from apfos_core.optimisers.adam import Adam
from apfos_core.optimisers.descent import Stage
from apfos_core.optimisers.lbfgs import LBFGS
from apfos_core.optimisers.levenberg_marquardt import LevenbergMarquardt
from apfos_core.optimisers.optimiser import Optimiser

_OPTIMISERS: dict[str, type[Optimiser]] = {
    each.name: each for each in (LevenbergMarquardt, LBFGS, Adam)
}
OptimiserName = Annotated[str, one_of(*_OPTIMISERS)]


class StageTable(Table):
    optimiser: OptimiserName
    iterations: Count | None = None
    learning_rate: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.learning_rate and self.optimiser != Adam.name:
            raise BadKeyError(
                f"only adam has one, not {self.optimiser}; remove it", "learning_rate"
            )
        return self

    def build(self) -> Stage:
        rate = self.learning_rate
        return Stage(Adam(rate) if rate else _OPTIMISERS[self.optimiser](), self.iterations)
