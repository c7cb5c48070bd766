"""A dense factor on any backend."""

from collections.abc import Callable

import numpy as np

from apfos_core.arrays import Array
from apfos_core.backend import Backend, Tensor
from apfos_core.support.clock import check_clock

#: Solves for each row of a tensor (k, n), with the matrix or, if asked, with its transpose.
DenseSolver = Callable[[Tensor, bool], Tensor]


def dense_solver(matrix: Array, backend: Backend, symmetric: bool) -> DenseSolver:
    """A definite `symmetric` matrix takes Cholesky's factor."""
    check_clock()
    if symmetric:
        factor = backend.cholesky([backend.asarray(matrix)], backend.asarray(np.zeros(len(matrix))))
        if factor is not None:
            return lambda rows, _: backend.cholesky_solve(factor, rows)
    # Pivoting must not be led by rows that are large only through 1/ε.
    diagonal = np.abs(np.diag(matrix))
    scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
    solve = backend.lu_solver(backend.asarray(matrix * scales * scales[:, None]))
    factors = backend.asarray(scales)
    return lambda rows, transpose: solve(rows * factors, transpose) * factors
