"""Arrays and dense linear algebra from TensorFlow."""

import os
from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend, Tensor

# TensorFlow reads this once, on import. Its start-up notices would bury the user's own warnings.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import tensorflow as tf


def devices() -> list[str]:
    return [
        *(f"cuda:{index}" for index in range(len(tf.config.list_physical_devices("GPU")))),
        "cpu",
    ]


class TensorFlowBackend(Backend):
    def __init__(self, device: str) -> None:
        self.device = device
        self._place = "/CPU:0" if device == "cpu" else f"/GPU:{device.partition(':')[2]}"

    def asarray(self, values: Array) -> Tensor:
        with tf.device(self._place):
            return tf.identity(tf.constant(values, dtype=tf.float64))

    def to_numpy(self, tensor: Tensor) -> Array:
        return np.asarray(tensor)

    def reshape(self, tensor: Tensor, shape: Sequence[int]) -> Tensor:
        return tf.reshape(tensor, shape)

    def transpose(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        return tf.transpose(tensor, axes)

    def concatenate(self, tensors: Sequence[Tensor], axis: int) -> Tensor:
        return tf.concat(list(tensors), axis)

    def take(self, tensor: Tensor, indices: Indices, axis: int) -> Tensor:
        return tf.gather(tensor, indices, axis=axis)

    def sum(self, tensor: Tensor, axis: int) -> Tensor:
        return tf.reduce_sum(tensor, axis)

    def diagonal(self, matrix: Tensor) -> Tensor:
        return tf.linalg.diag_part(matrix)

    def cholesky(self, strips: Sequence[Tensor], shift: Tensor) -> Tensor | None:
        size = shift.shape[0]
        with tf.device(self._place):
            matrix = tf.concat(
                [tf.pad(each, [[0, 0], [0, size - each.shape[1]]]) for each in strips], 0
            )
            matrix = tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + shift)
            lower = tf.linalg.cholesky(matrix)
        # TensorFlow reports failure by filling the factor with NaN.
        return lower if tf.math.is_finite(lower[-1, -1]) else None

    def cholesky_solve(self, factor: Tensor, rows: Tensor) -> Tensor:
        with tf.device(self._place):
            return tf.transpose(tf.linalg.cholesky_solve(factor, tf.transpose(rows)))
