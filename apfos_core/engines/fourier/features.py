"""Turns the narrow features of the data into cuts of the radius, and into grids that meet them."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.layers import BROAD, DataLayer, find_layers
from apfos_core.geometries.quadrature import scattered
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.deferred import optimize

_FIRST_SHELLS = 2  # Cuts come cheaply while the modes are few.
# So many points meet a feature that the search for layers passes over as broad.
_LEAST_COUNT = 1 / BROAD
# The most points on one radius, and the most even panels, that are spent on meeting a feature.
_MOST_POINTS, _MOST_PANELS = 60_000, 16
_POINTS_IN_PANEL = 10  # A feature is met by so many to a panel, since its flanks show it too.
_PROBES, _NEAREST, _STEP = 256, 16, 1e-6  # For the slopes of a layer's level beside its contour.


class Features:
    """Those of one formulation's data.

    Attributes:
        edges: The first shells. They are cut at every layer that is one whole shell.
        panels: The same, cut further until a few radii in each meet all the other layers.
        for_source: The shape of a grid of angles that meets the features of the source.
        for_coefficients: The same for all the other data inside.
        for_walls: The same for the data on each face.
        has_spot: Whether the source is so narrow that it has thousands of harmonics.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._geometry, equation = formulation.geometry, formulation.equation
        layers, cuts = find_layers(formulation), []
        heats = equation.source, equation.modulation, equation.initial
        self._heats = [each.label for each in heats if each]
        # The points that a unit of each coordinate needs, by the label and face of the datum.
        self._counts: dict[tuple[str, str | None], Array] = {}
        slopes: dict[tuple[object, ...], tuple[Array, Array]] = {}
        for layer in layers.contours:
            if layer.kind == "seam":
                continue
            if (key := (layer.level, layer.face)) not in slopes:
                slopes[key] = self._slopes(layer.level, layer.face)
            levels, rises = slopes[key]
            shares = rises[:, np.argsort(np.abs(levels - layer.value))[:_NEAREST]].max(axis=1)
            shares /= shares.max() or 1
            is_level = not layer.face and shares[1:].max() < _STEP
            if is_level and (radii := self._radii_of(layer)):
                cuts += radii
            else:
                self._need(layer.label, layer.face, shares / layer.thickness)
        for label, face, detail in layers.detail:
            count = self._geometry.extent[detail.axis] / detail.spacing.min()
            is_along = np.equal(self._geometry.radius_first, detail.axis)
            self._need(label, face, count * (is_along | self._geometry.cylindrical))
        self.edges = np.unique(np.round([*np.linspace(0, 1, _FIRST_SHELLS + 1), *cuts], 13))
        self._plan()
        # In a torus, the shape spreads what is narrow in one angle over many numbers in the other.
        narrowest = (max if self._geometry.cylindrical else min)(self.for_source)
        self.has_spot = narrowest > 2 * _LEAST_COUNT

    def with_need(self, is_source: bool, face: str | None, counts: Array) -> Self:
        """With grids that have at least so many points along the radius and each angle.

        They are those for the source, for the other data inside, or for the data on one `face`.
        """
        found = copy(self)
        found._counts = dict(self._counts)
        found._need(self._heats[0] if is_source else "", face, counts)
        found._plan()
        return found

    def _plan(self) -> None:
        inside = {label: each for (label, face), each in self._counts.items() if face is None}
        self.for_source = self._shape([inside[label] for label in inside.keys() & self._heats])
        self.for_coefficients = self._shape(
            [inside[label] for label in inside.keys() - self._heats]
        )
        self.for_walls = {
            name: self._shape([each for (_, face), each in self._counts.items() if face == name])
            for name in self._geometry.faces
        }
        needed = max((each[0] for each in inside.values()), default=0) / _POINTS_IN_PANEL
        count = 2 ** int(np.ceil(np.log2(np.clip(needed, _FIRST_SHELLS, _MOST_PANELS))))
        self.panels = np.union1d(self.edges, np.linspace(0, 1, count + 1))

    def _shape(self, counts: list[Array]) -> tuple[int, int]:
        wanted = np.max([np.full(3, _LEAST_COUNT), *counts], axis=0)[1:]
        wanted = wanted.clip(max=_MOST_POINTS / _LEAST_COUNT)
        wanted /= max(np.sqrt(wanted.prod() / _MOST_POINTS), 1)
        # A grid that repeats with a torus's periods shares the geometry between them.
        first, second = np.ceil(wanted / self._geometry.periods) * self._geometry.periods
        return int(first), int(second)

    def _need(self, label: str, face: str | None, counts: Array) -> None:
        self._counts[label, face] = np.maximum(self._counts.get((label, face), 0), counts)

    @np.errstate(all="ignore")
    def _slopes(self, level: Callable[[Array], Array], face: str | None) -> tuple[Array, Array]:
        """The level at some points, and the size of its slope along the radius and each angle."""
        geometry = self._geometry
        probes = scattered(geometry, _PROBES, face=face)
        levels, rises = level(probes.points), np.zeros((3, _PROBES))
        for row, axis in list(enumerate(geometry.radius_first))[bool(face) :]:
            moved = geometry.to_points(probes.reference + _STEP * np.eye(3)[axis])
            rises[row] = np.nan_to_num(np.abs(level(moved) - levels))
        return levels, rises

    @np.errstate(all="ignore")
    def _radii_of(self, layer: DataLayer) -> list[float]:
        """Where a layer lies, if its level does not change with the angles."""
        geometry = self._geometry

        def excess(radii: Array | float) -> Array:
            reference = np.full((np.size(radii), 3), 0.3)
            reference[:, geometry.radius_first[0]] = radii
            return layer.level(geometry.to_points(reference)) - layer.value

        # A level such as (x − c)² crosses its value twice, a layer's thickness apart.
        radii = np.linspace(0, 1, int(np.clip(4 / layer.thickness, 64, 4096)) + 1)
        return [
            float(optimize.brentq(lambda at: excess(at)[0], *radii[k : k + 2], xtol=1e-14))
            for k in np.flatnonzero(np.diff(excess(radii) > 0))
        ]
