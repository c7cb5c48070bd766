"""The contract between the core and a backend, which knows no physics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import numpy as np

from apfos_core.arrays import Array, Indices, group_sums
from apfos_core.support.deferred import linalg
from apfos_core.support.failures import SingularError, factoring
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import OutOfMemoryError
from apfos_core.support.threads import blas_threads_for, one_blas_thread

#: A backend's own array. It has `shape`, slicing, and + - * / @ with NumPy's broadcasting.
Tensor: TypeAlias = Any


class Backend(ABC):
    """Float64 arrays and dense linear algebra on one `device`.

    The methods that are not abstract are optional, and by default do their work on the host.
    """

    device: str

    def on_device(self) -> AbstractContextManager[object]:
        """Encloses all work on tensors, and chooses BLAS's threads.

        A want of memory, or an error from a numerical library, leaves it as a NumericalError.
        A backend extends it if its operators do not follow their tensors, or to hold a setting.
        """
        return _at_work(self)

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether this is how the framework says that the device is full."""
        return False

    @abstractmethod
    def asarray(self, values: Array) -> Tensor:
        """Put a host array on the device."""

    @abstractmethod
    def to_numpy(self, tensor: Tensor) -> Array:
        """Bring a tensor to the host."""

    @abstractmethod
    def reshape(self, tensor: Tensor, shape: Sequence[int]) -> Tensor: ...

    @abstractmethod
    def transpose(self, tensor: Tensor, axes: Sequence[int]) -> Tensor: ...

    @abstractmethod
    def concatenate(self, tensors: Sequence[Tensor], axis: int) -> Tensor: ...

    @abstractmethod
    def take(self, tensor: Tensor, indices: Indices, axis: int) -> Tensor:
        """The entries at one-dimensional host `indices` along `axis`."""

    @abstractmethod
    def sum(self, tensor: Tensor, axis: int) -> Tensor: ...

    @abstractmethod
    def diagonal(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def cholesky(self, strips: Sequence[Tensor], shift: Tensor) -> Any | None:
        """Factor M + diag(shift), or return None if that is not positive definite.

        M is symmetric. `strips` are its rows from top to bottom, a few at a time; a strip whose
        last row is i has the columns up to i. They must be left as they were.
        """

    @abstractmethod
    def cholesky_solve(self, factor: Any, rows: Tensor) -> Tensor:
        """Solve for each of `rows` (k, n) as a right-hand side, with a factor from `cholesky`."""

    def lu_solver(self, matrix: Tensor) -> Callable[[Tensor, bool], Tensor]:
        """A function that solves for rows (k, n), with the matrix or, if asked, its transpose."""
        with blas_threads_for(matrix.shape[0] ** 3 / 3):
            # The transpose is in Fortran's order.
            *factor, _ = linalg.lapack.dgetrf(self.to_numpy(matrix).T)
        pivots = factor[0].diagonal()
        if not (np.isfinite(pivots).all() and pivots.all()):
            raise SingularError
        return lambda rows, transpose: self.asarray(
            linalg.lu_solve(factor, self.to_numpy(rows).T, int(not transpose), check_finite=False).T
        )

    def inverse(self, matrices: Tensor) -> Tensor:
        """The inverse of each of a batch (P, n, n). A singular one raises NumericalError."""
        with factoring():
            return self.asarray(np.asarray(np.linalg.inv(self.to_numpy(matrices))))

    def inverse_cholesky(self, matrices: Tensor) -> Tensor | None:
        """L⁻¹ for each L Lᵀ of a batch, or None if one is not positive definite."""
        try:
            lower = np.linalg.cholesky(self.to_numpy(matrices))
        except np.linalg.LinAlgError:
            return None
        return self.asarray(np.asarray(np.linalg.inv(lower)))

    def group_sums(self, groups: Indices, count: int) -> Callable[[Tensor], Tensor]:
        """A function that adds row k of a tensor into row `groups[k]` of one with `count` rows."""
        add = group_sums(groups, count)
        return lambda tensor: self.asarray(add(self.to_numpy(tensor)))


@contextmanager
def _at_work(backend: Backend) -> Iterator[None]:
    with numerical_failures(), one_blas_thread():
        try:
            yield
        except Exception as error:
            if backend.is_out_of_memory(error):
                raise OutOfMemoryError.on(backend.device) from error
            raise


def fill_strips(matrix: Tensor, strips: Sequence[Tensor]) -> None:
    """Write the strips that `Backend.cholesky` is given into a mutable matrix."""
    for strip in strips:
        rows, columns = strip.shape
        matrix[columns - rows : columns, :columns] = strip
