"""Arrays and dense linear algebra from NumPy and LAPACK."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend, fill_strips

# SciPy's wheels bring a second BLAS, whose threads lose 0.1 s to NumPy's on each switch.
# Up to this size that costs more than the copies that NumPy's own Cholesky makes.
_SMALL = 2500
# Likewise, up to this many right-hand sides are quicker one by one, which takes no threads.
_FEW = 16
# The threaded Cholesky in OpenBLAS crashes the process on much larger matrices than this.
_HUGE = 14_000


class NumpyBackend(Backend):
    device = "cpu"

    def asarray(self, values: Array) -> Array:
        return np.asarray(values, dtype=np.float64)

    def to_numpy(self, tensor: Array) -> Array:
        return np.asarray(tensor)

    def reshape(self, tensor: Array, shape: Sequence[int]) -> Array:
        return tensor.reshape(shape)

    def transpose(self, tensor: Array, axes: Sequence[int]) -> Array:
        return tensor.transpose(axes)

    def concatenate(self, tensors: Sequence[Array], axis: int) -> Array:
        return np.concatenate(tensors, axis)

    def take(self, tensor: Array, indices: Indices, axis: int) -> Array:
        return tensor.take(indices, axis)

    def sum(self, tensor: Array, axis: int) -> Array:
        return np.asarray(tensor.sum(axis))

    def diagonal(self, matrix: Array) -> Array:
        return matrix.diagonal().copy()

    def cholesky(self, strips: Sequence[Array], shift: Array) -> Array | None:
        matrix = np.zeros((len(shift), len(shift)))
        fill_strips(matrix, strips)
        matrix[np.diag_indices_from(matrix)] += shift
        if len(matrix) <= _SMALL:
            try:
                return np.asarray(np.linalg.cholesky(matrix).T, dtype=np.float64)
            except np.linalg.LinAlgError:
                return None
        # The transpose is in Fortran order, so LAPACK works in place.
        with threadpool_limits(1) if len(matrix) > _HUGE else nullcontext():
            upper, failed = lapack.dpotrf(matrix.T, lower=0, clean=0, overwrite_a=1)
        return None if failed else np.asarray(upper)

    def cholesky_solve(self, factor: Array, rows: Array) -> Array:
        if len(rows) > _FEW:
            return np.asarray(lapack.dpotrs(factor, rows.T)[0].T)
        return np.stack([blas.dtrsv(factor, blas.dtrsv(factor, row, trans=1)) for row in rows])
