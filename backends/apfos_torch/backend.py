"""Arrays, dense linear algebra and automatic differentiation from PyTorch."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Self, TypeVar, cast

import numpy as np

# OpenMP reads this once, as PyTorch loads it. Its threads would otherwise spin as they wait, which
# slows training fourfold while another job has one of the cores.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

import torch

from apfos_core.arrays import Array, Derivative, Indices
from apfos_core.autodiff import AutodiffBackend, Elementwise, Pullback
from apfos_core.backend import Backend, fill_strips
from apfos_core.host_calls import HostFunction
from apfos_core.jets import Jet, Layer, products
from apfos_core.linalg.host import Offloading
from apfos_core.support.failures import SingularError
from apfos_torch.host import host_operation
from apfos_torch.network import TanhNetwork
from apfos_torch.settings import own_settings
from apfos_torch.threads import lone_threads, threads_by_work

_GPU_CHUNK = 16384  # Enough to fill a GPU; not measured on one.
_LARGEST_KEPT_BLOCK = 31 * 2**20  # Just under glibc's limit.
# The driver, CUDA's libraries and the host's allocator raise a plain RuntimeError.
_NO_DEVICE_MEMORY = ("out of memory", "_STATUS_ALLOC_FAILED")
_NO_HOST_MEMORY = "DefaultCPUAllocator"
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def devices() -> list[str]:
    # A PyTorch that was built for another NumPy imports, and fails only here.
    torch.zeros(1, dtype=torch.float64, device="cpu").numpy()
    # The count includes GPUs whose driver is too old to use.
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [*(f"cuda:{index}" for index in range(count)), "cpu"]


def _shared(values: Array) -> torch.Tensor:
    can_share = values.flags.writeable and min(values.strides) >= 0
    return torch.from_numpy(values if can_share else values.copy())


class TorchBackend(AutodiffBackend):
    def __init__(self, device: str, dtype: torch.dtype = torch.float64) -> None:
        self.device, self._dtype = device, dtype
        if device != "cpu":
            self.chunk_points = _GPU_CHUNK
        # glibc keeps as much freed memory as twice the largest block that it has unmapped. With
        # less, a gradient's arrays go back to the system, and are faulted in again for the next.
        np.empty(_LARGEST_KEPT_BLOCK, dtype=np.uint8)

    def in_float32(self) -> Self:
        return type(self)(self.device, torch.float32)

    def without_gradients(self) -> Backend:
        if self.device != "cpu" or self._dtype != torch.float64:
            return self
        return Offloading(self, _shared, threads_by_work)

    @contextmanager
    def on_device(self) -> Iterator[None]:
        with super().on_device(), own_settings(self.device, self._dtype):
            try:
                yield
            except RuntimeError as error:
                if _NO_HOST_MEMORY in str(error):
                    raise MemoryError(str(error)) from error
                raise

    def is_out_of_memory(self, error: Exception) -> bool:
        said = any(each in str(error) for each in _NO_DEVICE_MEMORY)
        return said and isinstance(error, RuntimeError)

    def asarray(self, values: Array) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self._dtype, device=self.device)

    def to_numpy(self, tensor: torch.Tensor) -> Array:
        return np.asarray(tensor.detach().cpu(), dtype=np.float64)

    def reshape(self, tensor: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
        return tensor.reshape(shape)

    def transpose(self, tensor: torch.Tensor, axes: Sequence[int]) -> torch.Tensor:
        return tensor.permute(*axes)

    def concatenate(self, tensors: Sequence[torch.Tensor], axis: int) -> torch.Tensor:
        return torch.cat(list(tensors), axis)

    def take(self, tensor: torch.Tensor, indices: Indices, axis: int) -> torch.Tensor:
        return tensor.index_select(axis, torch.tensor(indices, device=self.device))

    def sum(self, tensor: torch.Tensor, axis: int) -> torch.Tensor:
        return tensor.sum(axis)

    def diagonal(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix.diagonal()

    def cholesky(self, strips: Sequence[torch.Tensor], shift: torch.Tensor) -> torch.Tensor | None:
        matrix = shift.new_zeros((len(shift), len(shift)))
        fill_strips(matrix, strips)
        matrix.diagonal().add_(shift)
        # The transpose is in Fortran's order, so LAPACK works in place.
        upper, flag = matrix.T, matrix.new_empty((), dtype=torch.int32)
        _, failed = torch.linalg.cholesky_ex(upper, upper=True, out=(upper, flag))
        return None if failed else matrix

    def cholesky_solve(self, factor: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        # torch.cholesky_solve would copy the factor on every call.
        half = torch.linalg.solve_triangular(factor, rows.T, upper=False)
        return cast(torch.Tensor, torch.linalg.solve_triangular(factor.T, half, upper=True).T)

    def inverse(self, matrices: torch.Tensor) -> torch.Tensor:
        inverses, failed = torch.linalg.inv_ex(matrices)
        if failed.any():
            raise SingularError
        return cast(torch.Tensor, inverses)

    def inverse_cholesky(self, matrices: torch.Tensor) -> torch.Tensor | None:
        lower, failed = torch.linalg.cholesky_ex(matrices)
        unit = torch.eye(lower.shape[-1], dtype=lower.dtype, device=self.device)
        return None if failed.any() else torch.linalg.solve_triangular(lower, unit, upper=False)

    def group_sums(self, groups: Indices, count: int) -> Callable[[torch.Tensor], torch.Tensor]:
        places = torch.tensor(groups, device=self.device)
        return lambda rows: rows.new_zeros((count, *rows.shape[1:])).index_add_(0, places, rows)

    def derivatives(
        self, name: Elementwise, tensor: torch.Tensor, order: int
    ) -> list[torch.Tensor]:
        if order == 0:
            return [getattr(torch, name)(tensor)]
        recording = tensor.requires_grad
        with torch.enable_grad():
            argument = tensor if recording else tensor.detach().requires_grad_()
            found = [getattr(torch, name)(argument)]
            ones = tensor.new_ones(()).expand_as(tensor)
            for _ in range(order):
                found += torch.autograd.grad(found[-1], argument, ones, create_graph=True)
        return found if recording else [each.detach() for each in found]

    def linearise(
        self,
        function: Callable[[list[torch.Tensor]], torch.Tensor],
        arguments: Sequence[torch.Tensor],
    ) -> tuple[torch.Tensor, Pullback]:
        leaves = [each.detach().requires_grad_() for each in arguments]
        with torch.enable_grad():
            value = function(leaves)

        def pullback(cotangent: torch.Tensor) -> list[torch.Tensor]:
            return list(torch.autograd.grad(value, leaves, cotangent, retain_graph=True))

        return value.detach(), pullback

    def detach(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.detach()

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """A chunk's operations are too small for threads to share, so each takes whole chunks."""
        threads = torch.get_num_threads()
        if self.device != "cpu" or threads == 1:
            return super().map(function, items)
        return list(lone_threads(threads).map(function, items))

    def host_operation(
        self, function: HostFunction, arguments: Sequence[torch.Tensor]
    ) -> torch.Tensor:
        tensors = [
            each
            if torch.is_tensor(each)
            else torch.tensor(np.array(each, dtype=np.float64), device=self.device)
            for each in arguments
        ]
        return host_operation(function, tensors)

    def tanh_network(self, jet: Jet, channels: Sequence[Derivative], layers: list[Layer]) -> Jet:
        arguments = products(channels), *jet, *chain.from_iterable(layers)
        return list(TanhNetwork.apply(*arguments))  # type: ignore[no-untyped-call]
