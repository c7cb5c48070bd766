"""Orthonormal polynomials on each patch, and on each edge where two patches meet."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from apfos_core.arrays import Array
from apfos_core.patches import monomials
from apfos_core.patches.shapes import Rule, Shapes
from apfos_core.patches.tiling import Tiling


class Outlines:
    """Every side, patch by patch. Twins share one of `edge_count` edges.

    A side runs between its `ends` (S, 2, 2) in ξ, and against its edge if it is `reversed`.
    """

    def __init__(self, tiling: Tiling) -> None:
        sides = [side for each in tiling.sides for side in each]
        place = {side: index for index, side in enumerate(sides)}
        first = np.array([min(k, place[side.twin or side]) for k, side in enumerate(sides)])
        self.reversed = first != np.arange(len(sides))
        self.edges = np.cumsum(~self.reversed)[first] - 1
        self.edge_count = int(self.edges.max()) + 1
        self.ends = np.array([(*side.start, *side.end) for side in sides]).reshape(-1, 2, 2)
        self.counts = np.array([len(each) for each in tiling.sides])
        self.starts = np.cumsum(self.counts) - self.counts
        self.owners = np.arange(len(tiling)).repeat(self.counts)
        faces = np.array([side.face for side in sides], dtype=object)
        self.on_face = {face: np.flatnonzero(faces == face) for face in tiling.geometry.faces}

    def total(self, by_side: Array) -> Array:
        """The sum over each patch's sides."""
        return np.add.reduceat(by_side, self.starts)

    def across(self, by_side: Array) -> Array:
        """The sum over each edge's sides."""
        sums = by_side[~self.reversed]
        sums[self.edges[self.reversed]] += by_side[self.reversed]
        return np.asarray(sums)


class Basis:
    """φ has `degree` + 1. The flux, and φ along an edge, have `degree`.

    `series` (P, m, m) has each function's monomial coefficients as a column, the flux's `low`
    ones first. `values` (Q, n, m) holds them at the quadrature points `local`.
    """

    def __init__(self, shapes: Shapes, outlines: Outlines, degree: int, rule: Rule) -> None:
        self.shapes, self.outlines, self.degree, self.rule = shapes, outlines, degree, rule
        self.low = monomials.count(degree)
        self.local, self.weights = shapes.quadrature(rule)
        plain = monomials.table(self.local, degree + 1)
        mass = shapes.total(transposed(plain * self.weights[..., None]) @ plain)
        lower = np.linalg.cholesky(mass)
        self.series = np.triu(transposed(np.linalg.inv(lower)))
        self.values = plain @ self.series[shapes.owners]
        slopes = monomials.derivatives(degree + 1) @ self.series[:, None]
        #: From the coefficients of φ to those of ∇φ; shape (P, 2 low, m).
        self.gradient = (transposed(lower)[:, None, : self.low] @ slopes).reshape(
            len(shapes), 2 * self.low, -1
        )

        nodes, weights = rule
        ends = shapes.to_local(outlines.ends, outlines.owners)
        self.tangents = ends[:, 1] - ends[:, 0]
        self.side_points = ends[:, :1] + nodes[:, None] * self.tangents[:, None]
        #: The edge's functions at the rule's nodes; shape (n, degree + 1).
        self.modes = legendre.legvander(2 * nodes - 1, degree) * np.sqrt(
            2 * np.arange(degree + 1) + 1
        )
        traces = (self.modes.T * weights) @ monomials.table(self.side_points, degree + 1)
        traces[outlines.reversed, 1::2] *= -1
        #: From a patch's coefficients to their projection on each side; shape (S, degree + 1, m).
        self.traces = traces @ self.series[outlines.owners]
        self.normals = self.tangents[:, ::-1] * [1, -1]

    def at_points(self, coefficients: Array) -> Array:
        """From (P, …, m), or (P, …, low), to (Q, …, n)."""
        values = transposed(self.values[..., : coefficients.shape[-1]])
        rows = coefficients.reshape(len(coefficients), -1, coefficients.shape[-1])
        found = rows[self.shapes.owners] @ values
        return np.asarray(found.reshape(len(found), *coefficients.shape[1:-1], -1))

    def project(self, values: Array) -> Array:
        """∫ values · each function, from (Q, n) to (P, m)."""
        return self.shapes.total(((values * self.weights)[:, None] @ self.values)[:, 0])

    def as_monomials(self, coefficients: Array) -> Array:
        """From (P, c, m), or (P, c, low), to (P, c, m)."""
        return np.asarray(coefficients @ transposed(self.series[..., : coefficients.shape[-1]]))


def transposed(matrices: NDArray[Any]) -> Array:
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
