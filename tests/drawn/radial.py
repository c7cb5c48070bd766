"""Galerkin's method and integrals in one dimension, with polynomials on panels."""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import sparse
from scipy.sparse.linalg import splu


class Elements:
    """The basis is the hat functions, followed by the integrals of Legendre's polynomials.

    `values` and `slopes` hold it at the quadrature's `nodes`, and `walls` at r = 0 and 1. With
    `has_constant`, the function 1 takes the first hat's place. Its slope is exactly zero, so no
    conductivity, however large, swamps the terms that fix the level of φ.
    """

    def __init__(self, ends, degree, has_constant=False):
        self.ends, self.degree, self.has_constant = ends, degree, has_constant
        places, weights = legendre.leggauss(degree + 4)
        half = np.diff(ends)[:, None] / 2
        self.nodes = (ends[:-1, None] + half * (1 + places)).ravel()
        self.weights = (half * weights).ravel()
        self.values, self.slopes = self.at(self.nodes), self.at(self.nodes, derivative=1)
        self.walls = self.at(np.array([0.0, 1.0])).toarray().round()
        self.wall_hats = (0, len(ends) - 1)

    def at(self, r, derivative=0):
        """The basis or its slope at these points, as a sparse matrix with a row for each."""
        count, degree = len(self.ends) - 1, self.degree
        panel = (np.searchsorted(self.ends, r) - 1).clip(0, count - 1)
        half = np.diff(self.ends)[panel] / 2
        series = np.eye(degree + 1) - np.eye(degree + 1, k=2)
        series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
        series = legendre.legder(series, derivative)
        local = legendre.legvander((r - self.ends[panel]) / half - 1, degree - derivative) @ series
        local /= half[:, None] ** derivative
        bubbles = count + 1 + (degree - 1) * panel[:, None] + np.arange(degree - 1)
        columns = np.column_stack([panel, panel + 1, bubbles])
        if self.has_constant:
            local = np.column_stack([local * (columns != 0), np.full(len(r), 1.0 - derivative)])
            columns = np.column_stack([columns, 0 * panel])
        rows = np.repeat(np.arange(len(r)), columns.shape[1])
        return sparse.csr_array(
            (local.ravel(), (rows, columns.ravel())), shape=(len(r), count * degree + 1)
        )

    def mass(self, weight):
        """∫ weight u v dr, for a weight that is given at the nodes."""
        return self.values.T @ self.values.multiply((self.weights * weight)[:, None])

    def stiffness(self, weight):
        """∫ weight u′ v′ dr."""
        return self.slopes.T @ self.slopes.multiply((self.weights * weight)[:, None])

    def load(self, source):
        """∫ source v dr."""
        return self.values.T @ (self.weights * source)


def solve_held(matrix, load, held):
    """Solve a sparse system in which the unknowns in the dict `held` have given values."""
    matrix = sparse.csr_array(matrix)
    solution = np.zeros(len(load), np.result_type(matrix.dtype, load.dtype))
    solution[list(held)] = list(held.values())
    free = np.setdiff1d(np.arange(len(load)), list(held))
    # Pivots on the diagonal keep their accuracy however unequal the rows' sizes are.
    factor = splu(
        matrix[free][:, free].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    solution[free] = factor.solve((load - matrix @ solution)[free])
    return solution


def running_integral(function, ends):
    """∫ function from the first end, as a function, by a Chebyshev series on each panel."""
    nodes, half = chebyshev.chebpts1(16), np.diff(ends) / 2
    values = function((ends[:-1] + half * (1 + nodes[:, None])).ravel()).reshape(16, -1)
    series = chebyshev.chebint(chebyshev.chebfit(nodes, values, 15), lbnd=-1) * half
    before = np.append(0, np.cumsum(series.sum(axis=0)))

    def integral(g):
        k = (np.searchsorted(ends, g) - 1).clip(0, len(half) - 1)
        return before[k] + chebyshev.chebval((g - ends[k]) / half[k] - 1, series[:, k], False)

    return integral
