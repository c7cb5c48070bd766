"""Integrates a formula over a region, and finds its greatest value, by cutting cells in half."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.functionals.cells import NODES, TO_SERIES, Region, Sample, halved, positions
from apfos_core.functionals.gauge import Stations
from apfos_core.geometries.quadrature import Quadrature

#: The values of a formula at any points.
Integrand = Callable[[Quadrature], Array]
#: From the integral, its error, the integral of the absolute value and the points added so far.
IsEnough = Callable[[float, float, float, int], bool]

# Wherever a jump lies in a cell, the rule errs by less than about this share of the sum of the
# last two coefficients.
_OF_THE_TAIL = 0.3
# Coefficients that fall by more than this factor over two degrees are taken to go on falling.
_STEADY_FALL = 8.0
_BULK, _MOST_PASSES = 0.8, 100  # Each pass cuts the cells that hold this share of the error.
# A peak is sought in so many cells, by halving a window round the best point so many times.
_CANDIDATES, _ZOOMS = 8, 18
_WINDOW = {1: 9, 2: 5, 3: 3}  # Points along each axis of the window, by its dimension.


class Cubature(NamedTuple):
    """A rule that suits one integrand. Each array but `error` has a row for each of the `cells`.

    `values` and `weights` are at the nodes. `errors` are those of the cells' integrals, and `axes`
    says across which each is best cut.
    """

    cells: Array
    values: Array
    weights: Array
    errors: Array
    axes: Indices

    @property
    def integral(self) -> float:
        return float((self.values * self.weights).sum())

    def site(self, region: Region) -> Stations:
        """All the nodes, with their weights."""
        if self.cells is region.first.cells:
            return region.first.site
        return Stations(region.at(positions(self.cells, NODES)), self.weights.ravel())


def integrate(region: Region, integrand: Integrand, is_enough: IsEnough) -> Cubature:
    """Cut the cells with the largest errors until the rule is good enough."""
    height = max((float(np.abs(integrand(each.probes)).max()) for each in region.marks), default=0)
    rule, used = _judged(region, region.first, integrand, height), 0
    for _ in range(_MOST_PASSES):
        error, whole = float(rule.errors.sum()), float(np.abs(rule.values * rule.weights).sum())
        if not error or is_enough(rule.integral, error, whole, used):
            break
        order = np.argsort(-rule.errors, kind="stable")
        count = int(np.searchsorted(np.cumsum(rule.errors[order]), _BULK * error)) + 1
        cut, kept = order[:count], order[count:]
        sample = region.sample(halved(rule.cells[cut], rule.axes[cut]))
        height = max(height, float(np.abs(rule.values).max()))
        new = _judged(region, sample, integrand, height)
        joined = (np.concatenate([old[kept], more]) for old, more in zip(rule, new, strict=True))
        rule, used = Cubature._make(joined), used + new.values.size
    return rule


def _judged(region: Region, sample: Sample, integrand: Integrand, height: float) -> Cubature:
    """Each cell's error is read from the last of its Legendre coefficients along each axis.

    A layer that its nodes miss is taken to reach the greatest `height` that has been seen. If
    that is zero, any other height serves to have the cells cut until they meet the layer.
    """
    count, dimension = len(sample.cells), region.dimension
    values = integrand(sample.site.at).reshape(count, -1)
    weights = sample.site.weights.reshape(count, -1)
    terms, tails = (values * weights).reshape(count, *[len(NODES)] * dimension), []
    for axis in range(dimension):
        lines = np.moveaxis(terms, 1 + axis, -1).reshape(count, -1, len(NODES))
        series = np.abs(lines / TO_SERIES[0] @ TO_SERIES.T).sum(axis=1)
        last, before = series[:, -2:].sum(axis=1), series[:, -4:-2].sum(axis=1)
        tails.append(last * np.minimum(_STEADY_FALL * last / np.where(before, before, 1e-300), 1))
    errors, axes = _OF_THE_TAIL * np.sum(tails, axis=0), np.argmax(tails, axis=0)
    shares, across = region.blindness(sample)
    missed = shares * weights.sum(axis=1) * (max(height, np.abs(values).max()) or 1)
    axes = np.where(missed > errors, across, axes)
    return Cubature(sample.cells, values, weights, errors + missed, axes)


class Summit(NamedTuple):
    """The greatest value, the one point `at` which it is reached, and what the search may lack."""

    value: float
    at: Quadrature
    error: float


def climb(region: Region, integrand: Integrand, rule: Cubature, precision: float) -> Summit:
    """Close in on the best node of each of the rule's highest cells, to a relative `precision`."""
    dimension, rows = region.dimension, np.argsort(-rule.values.max(axis=1))[:_CANDIDATES]
    cells, best, own = rule.cells[rows], rule.values[rows].max(axis=1), np.arange(len(rows))
    nearest = np.unravel_index(rule.values[rows].argmax(axis=1), [len(NODES)] * dimension)
    centres, window = NODES[np.stack(nearest, axis=1)], np.linspace(-1, 1, _WINDOW[dimension])
    reach, error = float(np.diff(NODES).max()), np.inf
    for _ in range(_ZOOMS):
        nodes = (centres[..., None] + reach * window).clip(NODES[0], NODES[-1])
        values = integrand(region.at(positions(cells, nodes))).reshape(len(rows), -1)
        chosen = np.unravel_index(values.argmax(axis=1), [len(window)] * dimension)
        centres = np.stack([nodes[own, k, each] for k, each in enumerate(chosen)], axis=1)
        best, reach = values.max(axis=1), reach / (2 if dimension > 1 else 4)
        # The peak lies within a step of the best point, so it cannot rise much more than the window
        # falls. The smaller half of the falls is used, since a jump may lie on one side.
        falls = np.sort(best[:, None] - values, axis=1)[:, : values.shape[1] // 2 + 1].max(axis=1)
        rises = np.maximum(falls, error / 8 if np.isfinite(error) else np.ptp(values, axis=1))
        if (error := float((best + rises).max() - best.max())) <= precision * abs(best.max()):
            break
    top = [int(best.argmax())]
    return Summit(float(best.max()), region.at(positions(cells[top], centres[top, :, None])), error)
