"""The contract between the core and a backend, which knows no physics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

from apfos_core.arrays import Array, Indices

#: A backend's own array. It has `shape`, slicing, and + - * / @ with NumPy's broadcasting.
Tensor: TypeAlias = Any


class Backend(ABC):
    """Float64 arrays and dense linear algebra on one `device`."""

    device: str

    def on_device(self) -> AbstractContextManager[object]:
        """Encloses all work on tensors, for a framework whose operators do not follow them."""
        return nullcontext()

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


def fill_strips(matrix: Tensor, strips: Sequence[Tensor]) -> None:
    """Write the strips that `Backend.cholesky` is given into a mutable matrix."""
    for strip in strips:
        rows, columns = strip.shape
        matrix[columns - rows : columns, :columns] = strip
