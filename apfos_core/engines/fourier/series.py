"""A solution as polynomials in the radius times modes, on each of a stack of shells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.fourier.chart import AngleChart
from apfos_core.engines.fourier.modes import radial_functions, rates_along, synthesised, waves
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.expression import Expression, Slot
from apfos_core.residuals.primal_form import LEAST_EPSILON, parallel_excess
from apfos_core.residuals.temperature import VectorModel, evaluate_row, pull_back

_AT_ONCE = 200_000  # Points times modes, whose table then stays in the cache.


@dataclass(frozen=True)
class ShellSeries(VectorModel):
    """Between each pair of `edges`: its `modes`, and their `series` (DEGREE + 1, K).

    It was solved with ε no smaller than the `floor`. A floor below the usual one tells that the
    field lines are straight in the `chart`.
    """

    chart: AngleChart
    edges: Array
    modes: list[Indices]
    series: list[Array]
    floor: float = LEAST_EPSILON

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], geometry: Geometry) -> Self:
        """The earliest saved results hold neither a chart nor a floor."""
        ends = np.cumsum(arrays["mode_counts"].astype(np.intp))[:-1]
        return cls(
            AngleChart(geometry, bool(arrays.get("is_straight", False))),
            arrays["edges"],
            np.split(arrays["modes"].astype(np.intp), ends),
            np.split(arrays["series"], ends, axis=1),
            float(arrays.get("floor", LEAST_EPSILON)),
        )

    @property
    def vector(self) -> Array:
        return np.hstack(self.series).ravel()

    def with_vector(self, vector: Array) -> Self:
        ends = np.cumsum(list(map(len, self.modes)))
        return replace(self, series=np.split(vector.reshape(-1, ends[-1]), ends[:-1], axis=1))

    def arrays(self) -> dict[str, Array]:
        return {
            "edges": self.edges,
            "mode_counts": np.array(list(map(len, self.modes))),
            "modes": np.array(np.concatenate(self.modes), dtype=np.float64),
            "series": np.hstack(self.series),
            "is_straight": np.array(float(self.chart.is_straight)),
            "floor": np.array(self.floor),
        }

    def values(self, expressions: Sequence[Expression], at: Coefficients) -> list[Array]:
        order, quadrature = at.equation.geometry.radius_first, at.quadrature

        def jet(slot: Slot) -> Array:
            if slot.output:
                return parallel_excess(at, self.floor) * self._along_lines(at)
            if not slot.derivative:
                return self.slope(quadrature)
            axis = order.index(slot.derivative[0])
            found = self.slope(quadrature, axis)
            if self.chart.is_straight:
                found = found + self.chart.shift(quadrature)[1 + axis] * self.slope(quadrature, 1)
            return found

        known = dict[Slot, Array]()

        def once(slot: Slot) -> Array:
            return known[slot] if slot in known else known.setdefault(slot, jet(slot))

        return [evaluate_row(pull_back(each, at), once) for each in expressions]

    def locate(self, radii: Array) -> Indices:
        return np.searchsorted(self.edges[1:-1], radii, side="right")

    def amplitudes(self, element: int, radii: Array, order: int) -> Array:
        """Of its modes, or their derivatives in the radius; shape (N, K)."""
        low, high = self.edges[element : element + 2]
        table = radial_functions((radii - low) / (high - low), order) / (high - low) ** order
        return np.asarray(table @ self.series[element])

    def _along_lines(self, at: Coefficients) -> Array:
        """b·∇φ̂. On straight lines it is summed mode by mode, so that nothing cancels."""
        direction, quadrature = self.chart.direction(at), at.quadrature
        if self.floor < LEAST_EPSILON:
            return self._summed(quadrature, 0, direction[1:])
        return np.asarray(sum(direction[k] * self.slope(quadrature, k) for k in range(3)))

    def slope(self, quadrature: Quadrature, axis: int | None = None) -> Array:
        """φ̂, or its derivative along one of the chart's coordinates."""
        direction = np.eye(2)[:, axis - 1, None] if axis else None
        summed = partial(self._summed, quadrature, int(axis == 0), direction)
        return quadrature.remembered(f"slope {axis}", self, summed)

    def _summed(self, quadrature: Quadrature, order: int, direction: Array | None) -> Array:
        """Its derivative of this `order` in the radius, and along any `direction` in the angles.

        That has the shape (2, N) or (2, 1). On a grid, it may vary only in length over a radius.
        """
        found = np.empty(len(quadrature.weights))
        if direction is not None:
            direction = np.broadcast_to(direction, (2, len(found)))
        for rows, element, radii, shape in self._grids(quadrature):
            amplitudes, modes = self.amplitudes(element, radii, order), self.modes[element]
            if direction is None:
                found[rows] = synthesised(amplitudes, modes, shape).ravel()
                continue
            pitch, speed = pitch_and_speed(direction[:, rows], len(radii))
            rates = rates_along(modes, pitch)
            found[rows] = speed * synthesised(amplitudes, modes, shape, rates).ravel()
        if self.chart.products(quadrature):
            return found
        places = self.chart.coordinates(quadrature)
        elements = self.locate(places[:, 0])
        for element in np.unique(elements).tolist():
            modes, own = self.modes[element], np.flatnonzero(elements == element)
            count = _AT_ONCE // len(modes) + 1
            for some in np.split(own, range(count, len(own), count)):
                table = waves(modes, places[some, 1:])
                terms = (
                    table.real
                    if direction is None
                    else -2 * np.pi * table.imag * rates_along(modes, direction[:, some])
                )
                found[some] = (terms * self.amplitudes(element, places[some, 0], order)).sum(axis=1)
        return found

    def _grids(self, quadrature: Quadrature) -> Iterator[tuple[slice, int, Array, tuple[int, int]]]:
        """Each run of points that is a grid on one element: its rows, element, radii and shape."""
        row = 0
        for _, radii, shape in self.chart.products(quadrature):
            elements = self.locate(radii)
            for start, end in pairwise([0, *np.flatnonzero(np.diff(elements)) + 1, len(elements)]):
                rows = slice(row, row := row + (end - start) * shape[0] * shape[1])
                yield rows, int(elements[start]), radii[start:end], shape


def pitch_and_speed(direction: Array, radii: int) -> tuple[Array, Array]:
    """Splits directions (2, N) on a grid into a unit one for each of its `radii`, and lengths (N,).

    Each radius takes the direction of its longest.
    """
    direction = direction.reshape(2, radii, -1)
    lengths = np.hypot(*direction)
    longest = np.arange(radii), lengths.argmax(axis=1)
    pitch = direction[:, *longest] / lengths[longest].clip(1e-300)
    return pitch, (direction * pitch[..., None]).sum(axis=0).ravel()
