"""The patches' shapes as arrays, each with coordinates y in which it is round and of size one."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import shapely
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Indices

Rule = tuple[Array, Array]
_WALL_CLEARANCE = 1e-3


@cache
def gauss_rule(degree: int) -> Rule:
    """Nodes and weights on [0, 1] that are exact to that degree."""
    nodes, weights = legendre.leggauss(degree // 2 + 1)
    return (nodes + 1) / 2, weights / 2


@cache
def wide_rule(degree: int) -> Rule:
    """The same with nodes close to both ends, where a jump in the data could hide from Gauss's."""
    count, end = degree // 2 + 2, 1 - 2 * _WALL_CLEARANCE
    series, at_end = np.zeros(count + 1), legendre.legvander(end, count)[0]
    series[count], series[count - 2] = 1, -at_end[count] / at_end[count - 2]
    nodes = np.sort(legendre.legroots(series).real)
    weights = np.linalg.solve(legendre.legvander(nodes, count - 1).T, np.eye(count)[0])
    return (nodes + 1) / 2, weights


class Shapes:
    """`corners` (N, 2) lists every patch's corners in turn, and `counts` how many each has.

    A patch is ξ = `centres` + `frames` y, and its second moments in y are the identity. It is
    integrated as a fan of `quads` (Q, 4, 2), which belong to the patches in `owners`.
    """

    def __init__(self, corners: Array, counts: Indices) -> None:
        self.corners, self.counts = corners, counts
        fans, first = (counts - 1) // 2, np.cumsum(counts) - counts
        self.owners, self._starts = np.repeat(np.arange(len(counts)), fans), np.cumsum(fans) - fans
        turn = 2 * (np.arange(fans.sum()) - self._starts[self.owners])
        places = np.minimum(turn[:, None] + np.arange(4), counts[self.owners, None] - 1)
        places[:, 0] = 0
        self.quads = corners[first[self.owners, None] + places]

        points, weights = _on_quads(self.quads, gauss_rule(3))
        weights /= self.total(weights.sum(axis=1))[self.owners, None]
        self.centres = self.total(np.einsum("qn,qni->qi", weights, points))
        offsets = points - self.centres[self.owners, None]
        # Along the longest offset first, or round-off would swamp the width of a thin patch.
        moments = self.total(np.einsum("qn,qni,qnj->qij", weights, offsets, offsets))
        axes = np.linalg.eigh(moments)[1]
        axes[:, :, 0] *= np.linalg.det(axes)[:, None]
        spreads = self.total(np.einsum("qn,qni->qi", weights, (offsets @ axes[self.owners]) ** 2))
        self.frames = axes * np.sqrt(spreads)[:, None]
        self.inverse_frames = axes.transpose(0, 2, 1) / np.sqrt(spreads)[..., None]

    @classmethod
    def of(cls, outlines: Sequence[Sequence[tuple[float, float]]]) -> "Shapes":
        corners = np.array([point for outline in outlines for point in outline])
        return cls(corners, np.array([len(outline) for outline in outlines]))

    def __len__(self) -> int:
        return len(self.counts)

    def total(self, by_quad: Array) -> Array:
        """The sum over each patch's quads."""
        sums = by_quad[self._starts]
        later = np.delete(np.arange(len(self.owners)), self._starts)
        np.add.at(sums, self.owners[later], by_quad[later])
        return np.asarray(sums)

    def quadrature(self, rule: Rule) -> tuple[Array, Array]:
        """y (Q, n, 2), and weights (Q, n) over y."""
        return _on_quads(self.to_local(self.quads, self.owners), rule)

    def to_local(self, reference: Array, patches: Indices) -> Array:
        """y from ξ, both (P, n, 2), in those patches (P,)."""
        offsets = reference - self.centres[patches, None]
        return np.asarray(offsets @ self.inverse_frames[patches].transpose(0, 2, 1))

    def to_reference(self, local: Array, patches: Indices) -> Array:
        offsets = local @ self.frames[patches].transpose(0, 2, 1)
        return np.asarray(self.centres[patches, None] + offsets)

    def locate(self, reference: Array) -> Indices:
        """The patch that holds each point (N, 2), or else the nearest."""
        points, patches = shapely.points(reference), np.full(len(reference), -1)
        found, holders = self._index.query(points, predicate="intersects")
        patches[found] = holders
        missed = patches < 0
        patches[missed] = self._index.nearest(points[missed])
        return patches

    @cached_property
    def _index(self) -> shapely.STRtree:
        rings = shapely.linearrings(self.corners, indices=np.arange(len(self)).repeat(self.counts))
        return shapely.STRtree(shapely.polygons(rings))


def _on_quads(quads: Array, rule: Rule) -> tuple[Array, Array]:
    s, t = (each.reshape(-1) for each in np.meshgrid(rule[0], rule[0]))
    shares = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=1)
    along_s = np.stack([t - 1, 1 - t, t, -t], axis=1) @ (quads - quads[:, :1])
    along_t = np.stack([s - 1, -s, s, 1 - s], axis=1) @ (quads - quads[:, :1])
    area = along_s[..., 0] * along_t[..., 1] - along_s[..., 1] * along_t[..., 0]
    return shares @ quads, np.abs(area) * np.outer(rule[1], rule[1]).reshape(-1)
