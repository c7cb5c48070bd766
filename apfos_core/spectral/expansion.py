"""A trained spectral model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Geometry
from apfos_core.model import Model
from apfos_core.residuals.expression import Expression, Slot
from apfos_core.sites import Sites
from apfos_core.spectral.grid import Grid
from apfos_core.spectral.pullback import Jet, evaluate, pull_back
from apfos_core.spectral.space import Space


@dataclass(frozen=True)
class Expansion(Model):
    """One series in `space` for each output; `series` has shape (outputs, *space.shape)."""

    space: Space
    series: Array

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        return cls(Space(geometry.axes, tuple(map(int, arrays["degrees"]))), arrays["series"])

    def arrays(self) -> dict[str, Array]:
        return {"degrees": np.array(self.space.degrees), "series": self.series}

    def values(
        self, expressions: Sequence[Expression], epsilon: float, sites: Sites, length: float
    ) -> list[Array]:
        @cache
        def jet(slot: Slot) -> Array:
            return self.space.at_points(self.series[slot.output], sites.reference, slot.derivative)

        return [evaluate(pull_back(each, epsilon, sites, length), jet) for each in expressions]

    def jets_on(self, grid: Grid) -> dict[str | None, Jet]:
        """The jet inside the grid, under None, and on each face."""

        @cache
        def whole(slot: Slot) -> Array:
            return self.space.on_grid(self.series[slot.output], grid.nodes, slot.derivative)

        def part(face: str | None) -> Jet:
            return cache(lambda slot: grid.restrict(whole(slot), face))

        return {sites.face: part(sites.face) for sites in grid.sites}
