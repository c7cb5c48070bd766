"""Quadrature on a product grid, which lets sums be taken one axis at a time."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from apfos_core.arrays import Array
from apfos_core.geometries.base import Geometry
from apfos_core.sites import Sites
from apfos_core.spectral import families


class Grid:
    """`counts` quadrature nodes along each axis, followed by one node for each of its faces.

    The inside and every face are then blocks of one product, and share one set of sums.
    """

    def __init__(self, geometry: Geometry, counts: Sequence[int]) -> None:
        self.counts = tuple(counts)
        rules = [families.quadrature(*pair) for pair in zip(geometry.axes, counts, strict=True)]
        self.nodes = [nodes for nodes, _ in rules]
        self._weights = [weights for _, weights in rules]
        inside = tuple(slice(count) for count in counts)
        self._blocks: dict[str | None, tuple[slice, ...]] = {None: inside}
        for name, (axis, side) in geometry.faces.items():
            end = len(self.nodes[axis])
            self.nodes[axis] = np.append(self.nodes[axis], side)
            self._weights[axis] = np.append(self._weights[axis], 1.0)
            self._blocks[name] = (*inside[:axis], slice(end, end + 1), *inside[axis + 1 :])
        self.shape = tuple(len(nodes) for nodes in self.nodes)
        self.sites = [self._sites(geometry, face) for face in self._blocks]

    def shaped(self, values: Array, face: str | None) -> Array:
        """Values on the inside or on a face, with one dimension for each axis."""
        parts = zip(self.nodes, self._blocks[face], strict=True)
        return values.reshape([len(nodes[part]) for nodes, part in parts])

    def spread(self, values: Array, face: str | None) -> Array:
        """Values on the inside or on a face, as a flat array over the grid that is 0 elsewhere."""
        whole = np.zeros(self.shape)
        whole[self._blocks[face]] = self.shaped(values, face)
        return whole.reshape(-1)

    def restrict(self, values: Array, face: str | None) -> Array:
        """The inverse of `spread`."""
        return values.reshape(self.shape)[self._blocks[face]].reshape(-1)

    def _sites(self, geometry: Geometry, face: str | None) -> Sites:
        parts = self._blocks[face]
        nodes = [each[part] for each, part in zip(self.nodes, parts, strict=True)]
        weights = [each[part] for each, part in zip(self._weights, parts, strict=True)]
        reference = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), -1).T
        return Sites(geometry, reference, reduce(np.multiply.outer, weights).reshape(-1), face)
