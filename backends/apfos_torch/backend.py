"""Arrays and dense linear algebra from PyTorch."""

from collections.abc import Sequence

import numpy as np
import torch

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend, fill_strips


def devices() -> list[str]:
    return [*(f"cuda:{index}" for index in range(torch.cuda.device_count())), "cpu"]


class TorchBackend(Backend):
    def __init__(self, device: str) -> None:
        self.device = device

    def asarray(self, values: Array) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self.device)

    def to_numpy(self, tensor: torch.Tensor) -> Array:
        return np.asarray(tensor.detach().cpu())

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
        lower, failed = torch.linalg.cholesky_ex(matrix)
        return None if failed else torch.as_tensor(lower)

    def cholesky_solve(self, factor: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        # torch.cholesky_solve would copy the factor on every call.
        half = torch.linalg.solve_triangular(factor, rows.T, upper=False)
        return torch.as_tensor(torch.linalg.solve_triangular(factor.T, half, upper=True).T)
