"""Batches of small matrices (P, m, n) on any backend, and a sparse factor of such blocks."""

from typing import Any

import numpy as np

from apfos_core.arrays import Array, Indices, group_sums
from apfos_core.backend import Backend, Tensor
from apfos_core.support.clock import check_clock
from apfos_core.support.deferred import sparse, sparse_linalg
from apfos_core.support.failures import OverflowingError, SingularError

# A ridge acts as a false sink of heat, so the least that serves is taken.
_RIDGES = (1e-15, 1e-13, 1e-11, 1e-8)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def transpose_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices)[:, 0]


def inverse_root(matrices: Tensor, backend: Backend) -> Tensor:
    """L⁻¹ for each L Lᵀ, which round-off may have left only semidefinite."""
    diagonals = matrices * backend.asarray(np.eye(matrices.shape[1]))
    for ridge in _RIDGES:
        check_clock()
        if (root := backend.inverse_cholesky(matrices + ridge * diagonals)) is not None:
            return root
    raise OverflowingError


def sparse_factor(blocks: Array, rows: Indices, columns: Indices, count: int) -> Any:
    """SuperLU's factor of the transpose of the sum of the `blocks`, in those block places.

    The matrix has `count` block rows, and must be close enough to definite to need no pivoting.
    """
    places, place = np.unique(rows * count + columns, return_inverse=True)
    starts = np.searchsorted(places, count * np.arange(count + 1))
    parts = group_sums(place, len(places))(blocks), places % count, starts
    matrix = sparse.bsr_array(parts, (count * blocks.shape[1],) * 2).tocsr()
    indices = (each.astype(np.int32) for each in (matrix.indices, matrix.indptr))
    transpose = sparse.csc_array((matrix.data, *indices), matrix.shape)
    options = {"SymmetricMode": True}
    if not np.isfinite(matrix.data).all():
        raise OverflowingError
    check_clock()
    try:
        return sparse_linalg.splu(
            transpose, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        )
    except RuntimeError as error:
        # SuperLU reports both a zero pivot and a failed allocation as a RuntimeError.
        if "malloc" in str(error).lower():
            raise MemoryError(str(error)) from error
        raise SingularError from error
