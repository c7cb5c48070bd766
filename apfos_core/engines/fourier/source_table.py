"""A source with a narrow spot, held as polynomials on cells of its own that close in on the spot.

A spot has very many harmonics, but conduction along the lines leaves few of them in φ. So the
operator keeps a small grid, and the table gives it the exact amplitude of any harmonic that it asks
for. The table needs only the places and their volumes, and is made once for all passes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.fourier.chart import AngleChart
from apfos_core.engines.fourier.expansion import shifted_angles
from apfos_core.engines.fourier.modes import (
    NODES,
    TESTED,
    TO_LEGENDRE,
    WEIGHTS,
    Spectrum,
    interpolation,
    mean_squares,
    phases,
)
from apfos_core.functions.base import Function
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.deferred import special

_FIRST_CELLS = 4  # Along each angle, and for each period of a torus at least one.
# The error is spread over about so many rows of cells, each of which may have that share of it.
_ROWS_THAT_MATTER = 8
_ABOVE_AIM = 2.0  # Those shares add up to no more than about this many times the aim.
# A cell whose gaps are a share of its contrast misses that share of them, times this for safety.
_SQUARING = 100.0
# Where the checks show this many times what a cell's own polynomials do, it has missed a feature.
_MISSED = 5.0
# A jump would have its cells halved for ever. These limit the points of one panel, and of them all.
_MOST_IN_PANEL, _MOST_POINTS = 2_500_000, 15_000_000
_AT_ONCE = 100_000  # Points, whose geometry then takes tens of megabytes.
# Along each angle: the waves that a cell's polynomial can follow, and the highest number looked at.
_WAVES_IN_CELL, _HIGHEST = 3, 2048


@dataclass(frozen=True)
class _Panel:
    """From `low` to `high` in the radius, with the `edges` of its cells along each angle.

    `values` holds the density at Gauss's nodes, in the shape (radius, first angle, second angle).
    """

    low: float
    high: float
    edges: tuple[Array, Array]
    values: Array

    def tails(self, axis: int) -> Array:
        """The mean size in each cell of what the two highest degrees along one axis hold."""
        highest = np.moveaxis(self._cells, 2 + axis, -1) @ TO_LEGENDRE[-2:].T
        return np.asarray(np.abs(highest).mean(axis=-1) @ WEIGHTS @ WEIGHTS)

    def errors(self, gaps: Array) -> Array:
        """The heat that each cell may miss, if its polynomial has these mean gaps from the source.

        Gauss's rule errs by about the square of the share that the polynomial misses.
        """
        contrast = np.ptp(self._cells, axis=(2, 3, 4)).clip(1e-300)
        volumes = (self.high - self.low) * np.outer(*map(np.diff, self.edges))
        return np.asarray(gaps * np.minimum(_SQUARING * gaps / contrast, 1) * volumes)

    @cached_property
    def radial_error(self) -> float:
        return float(self.errors(self.tails(0)).sum())

    @cached_property
    def _cells(self) -> Array:
        """The values by row and column of cells, and then by their node along each axis."""
        cells = self.values.reshape(len(NODES), -1, len(NODES), len(self.edges[1]) - 1, len(NODES))
        return np.ascontiguousarray(np.moveaxis(cells, (0, 2, 4), (2, 3, 4)))

    def misses(self, checks: Array) -> Array:
        """Its mean gap in each cell from `checks` (nodes, N, M) on a shifted grid of angles."""
        angles = shifted_angles(checks.shape[1:])
        (rows, first), (columns, second) = map(_interpolating, self.edges, angles)
        gaps = np.tensordot(WEIGHTS, np.abs(first @ self.values @ second.T - checks), 1)
        found = np.zeros([len(each) - 1 for each in self.edges])
        np.add.at(found, (rows[:, None], columns), gaps / gaps.size)
        return np.asarray(found / np.outer(*map(np.diff, self.edges)))

    def transform(self, radii: Array, m: Indices, n: Indices) -> Spectrum:
        """The mean of the density times e^(−2πi (m θ + n ζ)); shape (radii, m, n)."""
        values = np.tensordot(
            interpolation((radii - self.low) / (self.high - self.low)), self.values, 1
        )
        return np.asarray(_moments(self.edges[0], m) @ values @ _moments(self.edges[1], n).T)

    @cached_property
    def powers(self) -> list[Array]:
        """For each angle, the mean square of the density in each number along it, from zero up."""
        found = []
        for axis, (own, other) in enumerate((self.edges, self.edges[::-1])):
            numbers = np.arange(min(_WAVES_IN_CELL / np.diff(own).min(), _HIGHEST), dtype=np.intp)
            weights = np.outer(WEIGHTS, np.outer(np.diff(other), WEIGHTS)).ravel()
            lines = np.moveaxis(self.values, 1 + axis, 0).reshape(-1, len(weights))
            moments = _moments(own, numbers)
            squares = (moments @ ((lines * weights) @ lines.T) * moments.conj()).real
            found.append(squares.sum(axis=1))
        return found


class SourceTable:
    """The stated `source`, on panels of the radius between its `edges`.

    It starts from the given edges. A grid of the shape `meeting` meets the spot in the angles. The
    polynomials may miss the share `allowed` of all the heat.
    """

    def __init__(
        self,
        formulation: Formulation,
        chart: AngleChart,
        edges: Array,
        meeting: tuple[int, int],
        allowed: float,
    ) -> None:
        self.source: Function = formulation.equation.source
        self._formulation, self._chart, self._points_left = formulation, chart, _MOST_POINTS
        spans = list(pairwise(edges.tolist()))
        checks = [
            self._density([_nodes(np.array(each)), *shifted_angles(meeting)]) for each in spans
        ]
        self._mean = float(np.diff(edges) @ np.abs(checks).mean(axis=(2, 3)) @ WEIGHTS)
        self._least = allowed * self._mean
        counts = [-(-_FIRST_CELLS // each) * each for each in chart.geometry.periods]
        first = np.linspace(0, 1, counts[0] + 1), np.linspace(0, 1, counts[1] + 1)
        panels = [self._panel(*ends, first, own) for ends, own in zip(spans, checks, strict=True)]
        while self._points_left > 0:
            tails = [each.radial_error for each in panels]
            if max(tails) <= self._least / 2:
                break
            worst = panels[k := int(np.argmax(tails))]
            halves = pairwise(np.linspace(worst.low, worst.high, 3).tolist())
            panels[k : k + 1] = [self._panel(*ends, worst.edges) for ends in halves]
        self._panels, self.edges = panels, np.array([0.0, *(each.high for each in panels)])
        errors = sum(
            each.errors(each.tails(0) + each.tails(1) + each.tails(2)).sum() for each in panels
        )
        #: The share of the heat that it may miss. Where it fell short of its aim, as at a jump, its
        #: own figure is far too high, and the audit must judge.
        self.missed = float(min(errors / (self._mean or 1), _ABOVE_AIM * allowed))

    def amplitudes(self, radii: Array, modes: Indices) -> Array:
        """Those of the source times the volume, at radii within one panel; shape (radii, modes)."""
        (m, row), (n, column) = (np.unique(each, return_inverse=True) for each in modes.T[:2])
        transform = self._panel_at(radii[0]).transform(radii, m, n)[:, row, column]
        found = (transform.conj() * phases(modes)).real / mean_squares(modes)
        return np.asarray(found * self._chart.radial_weight(radii)[:, None])

    def numbers(self, radius: float, counts: Indices) -> list[Indices]:
        """For each angle, up to so many numbers that would do most to φ near that radius."""
        found = []
        for powers, count in zip(self._panel_at(radius).powers, counts, strict=True):
            order = np.argsort(-powers / (1 + np.arange(len(powers)) ** 2))[:count]
            found.append(np.union1d(0, order[powers[order] > self._least**2]))
        return found

    def at(self, coordinates: Array) -> Array:
        """The source times the volume, at points (P, 3) in the chart that are within one panel."""
        radii, panel = coordinates[:, 0], self._panel_at(coordinates[:, 0].mean())
        (_, first), (_, second) = map(_interpolating, panel.edges, coordinates.T[1:] % 1)
        radial = interpolation((radii - panel.low) / (panel.high - panel.low))
        found = np.einsum("qpj,pj,pq->p", first @ panel.values, second, radial)
        return np.asarray(found * self._chart.radial_weight(radii))

    def volume(self, quadrature: Quadrature) -> Array:
        """That of a unit of the chart, in the user's units."""
        at = self._formulation.at(quadrature)
        return self._chart.volume(at) * at.scales.length**3

    def _panel_at(self, radius: float) -> _Panel:
        return self._panels[np.searchsorted(self.edges[1:-1], radius)]

    def _panel(
        self, low: float, high: float, edges: tuple[Array, Array], checks: Array | None = None
    ) -> _Panel:
        """Halves its rows and columns of cells until they follow the source, and any `checks`."""
        radii = _nodes(np.array([low, high]))
        panel = _Panel(low, high, edges, self._density([radii, *map(_nodes, edges)]))
        while True:
            gaps = np.array([panel.tails(1), panel.tails(2)])
            if checks is not None:
                misses = panel.misses(checks)
                gaps += misses * (misses > _MISSED * gaps.sum(axis=0))
            errors = panel.errors(gaps)
            is_cut = [errors[k].sum(axis=1 - k) > self._least / _ROWS_THAT_MATTER for k in (0, 1)]
            first, second = (
                np.union1d(each, (each[:-1] + np.diff(each) / 2)[cut])
                for each, cut in zip(panel.edges, is_cut, strict=True)
            )
            points = len(NODES) ** 3 * (len(first) - 1) * (len(second) - 1)
            if points == panel.values.size or points > min(_MOST_IN_PANEL, self._points_left):
                return panel
            # The cells that were not cut keep their values.
            is_new = [cut.repeat(len(NODES) * (1 + cut)) for cut in is_cut]
            old, new = [~cut.repeat(len(NODES)) for cut in is_cut], [_nodes(first), _nodes(second)]
            values = np.empty((len(NODES), *map(len, new)))
            kept = panel.values[:, old[0]][..., old[1]]
            values[:, np.outer(~is_new[0], ~is_new[1])] = kept.reshape(len(NODES), -1)
            for rows, columns in ((is_new[0], np.ones_like(is_new[1])), (~is_new[0], is_new[1])):
                if rows.any() and columns.any():
                    nodes = [radii, new[0][rows], new[1][columns]]
                    values[:, np.outer(rows, columns)] = self._density(nodes).reshape(
                        len(NODES), -1
                    )
            panel = _Panel(low, high, (first, second), values)

    def _density(self, nodes: list[Array]) -> Array:
        """The source times the volume, over the chart's radial weight, on a product of nodes."""
        radii, *angles = nodes
        shape, parts = [len(each) for each in angles], []
        self._points_left -= len(radii) * shape[0] * shape[1]
        count = max(_AT_ONCE // (shape[0] * shape[1]), 1)
        for some in np.split(radii, range(count, len(radii), count)):
            points = self._chart.on_nodes([some, *angles])
            parts.append((self.source(points.points) * self.volume(points)).reshape(-1, *shape))
        return np.asarray(np.concatenate(parts) / self._chart.radial_weight(radii)[:, None, None])


def _nodes(edges: Array) -> Array:
    return np.asarray((edges[:-1, None] + np.diff(edges)[:, None] * NODES).ravel())


def _interpolating(edges: Array, places: Array) -> tuple[Indices, Array]:
    """The cell that holds each place, and the weight there of every node; shape (places, nodes)."""
    cell = np.searchsorted(edges[1:-1], places)
    weights = np.zeros((len(places), len(edges) - 1, len(NODES)))
    weights[range(len(places)), cell] = interpolation((places - edges[cell]) / np.diff(edges)[cell])
    return cell, weights.reshape(len(places), -1)


def _moments(edges: Array, numbers: Indices) -> Spectrum:
    """The exact integral of each node's polynomial times e^(−2πi number ξ); (numbers, nodes).

    Over a cell, that of Legendre's polynomial of degree l is a spherical Bessel function.
    """
    widths, degrees = np.diff(edges), np.arange(TESTED + 1)
    distinct, which = np.unique(widths.round(15), return_inverse=True)
    angles = np.pi * np.outer(numbers, distinct)[..., None]
    bessel = special.spherical_jn(degrees, np.abs(angles))
    own = (bessel * np.where(angles < 0, 1j, -1j) ** degrees) @ TO_LEGENDRE
    turns = np.exp(-2j * np.pi * np.outer(numbers, edges[:-1] + widths / 2))
    return np.asarray((own[:, which] * (turns * widths)[..., None]).reshape(len(numbers), -1))
