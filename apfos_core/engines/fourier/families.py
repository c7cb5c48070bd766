"""Sorts the modes into families that the equations do not couple, which are factored apart.

Two modes are coupled if their sum or their difference falls on a harmonic of the coefficients, as
the shell's own grid sees it. So the split is exact for the discrete equations, on any grid.
"""

from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Indices, Mask
from apfos_core.engines.fourier.modes import cells, cosines, places, union
from apfos_core.support.deferred import csgraph, sparse

# Families with fewer modes than this are factored together, which costs less than a call for each.
_WORTH_A_FACTOR = 24


def family_numbers(
    modes: Sequence[Indices], present: Sequence[Mask], is_even: bool
) -> list[Indices]:
    """For the `modes` of each shell, whose coefficients fill the `present` cells of its spectrum.

    If it `is_even`, no cosine is coupled to a sine.
    """
    harmonics = [union(cosines(each)) for each in modes]
    every, links = union(*harmonics), []
    for own, filled in zip(harmonics, present, strict=True):
        links.append(places(own, every)[np.array([np.arange(len(own)), _leaders(own, filled)])])
    groups = _components(np.hstack(links), len(every))
    numbers = [2 * groups[places(cosines(each), every)] + is_even * each[:, 2] for each in modes]
    sizes = np.max([np.bincount(each, minlength=2 * len(every)) for each in numbers], axis=0)
    is_small, pooled = sizes < _WORTH_A_FACTOR, np.arange(len(sizes))
    pooled[is_small] = len(sizes) + np.cumsum(sizes[is_small]) // _WORTH_A_FACTOR
    return [pooled[each] for each in numbers]


def _leaders(harmonics: Indices, present: Mask) -> Indices:
    """For each harmonic of one shell, the first of those that it is coupled to there."""
    count, shape, numbers = len(harmonics), present.shape, harmonics[:, :2]
    if present.sum() < count:
        owners = np.full(present.size, -1)
        owners[cells(numbers, shape)] = owners[cells(-numbers, shape)] = np.arange(count)
        reached = owners[cells(numbers[:, None] + np.argwhere(present), shape)]
        links = np.array([np.nonzero(reached >= 0)[0], reached[reached >= 0]])
    else:
        sums = (cells(numbers[:, None] + sign * numbers, shape) for sign in (1, -1))
        links = np.array(np.nonzero(np.logical_or(*map(present.take, sums))))
    groups = _components(links, count)
    return np.asarray(np.unique(groups, return_index=True)[1][groups])


def _components(links: Indices, count: int) -> Indices:
    graph = sparse.coo_array((np.ones(links.shape[1], dtype=bool), links), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])
