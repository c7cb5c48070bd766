"""Arrays, dense linear algebra and automatic differentiation from TensorFlow."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, Self, TypeVar, cast

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.autodiff import AutodiffBackend, Elementwise, Pullback
from apfos_core.backend import Backend, Tensor
from apfos_core.host_calls import HostFunction
from apfos_core.linalg.host import Offloading
from apfos_core.support.failures import factoring
from apfos_core.support.process_setting import ProcessSetting

# TensorFlow reads this once, on import. Its start-up notices would bury the user's own warnings.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# oneDNN announces itself whatever the log level, and has no float64 kernels to offer.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
# Or it takes nearly all of every GPU's memory. Unlike set_memory_growth, this raises no error if
# the user has already started TensorFlow, or has split a GPU.
os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
# It has threads of its own, which would ignore the limit that every other library heeds.
if (_limit := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", _limit)
    os.environ.setdefault("TF_NUM_INTEROP_THREADS", _limit)

import tensorflow as tf

from apfos_tensorflow.host import host_operation

_GPU_CHUNK = 16384  # Enough to fill a GPU; not measured on one.
# A failed copy to a full GPU, and the driver's own refusal, come as an InternalError.
_NO_MEMORY = ("Dst tensor is not initialized", "out of memory")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def devices() -> list[str]:
    # Listing the logical devices would start TensorFlow, and fix the user's settings for good.
    visible = tf.config.get_visible_devices("GPU")
    count = sum(len(tf.config.get_logical_device_configuration(gpu) or [gpu]) for gpu in visible)
    return [*(f"cuda:{index}" for index in range(count)), "cpu"]


@contextmanager
def _without_tf32() -> Iterator[None]:
    """TF32 is on by default, and keeps only three digits in a float32 product."""
    enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(enabled)


_FULL_FLOAT32 = ProcessSetting(_without_tf32)


class TensorFlowBackend(AutodiffBackend):
    def __init__(self, device: str, dtype: Any = tf.float64) -> None:
        self.device, self._dtype = device, dtype
        kind, _, index = device.partition(":")
        self._place = f"/{'CPU' if kind == 'cpu' else 'GPU'}:{index or 0}"
        if kind != "cpu":
            self.chunk_points = _GPU_CHUNK

    def in_float32(self) -> Self:
        return type(self)(self.device, tf.float32)

    def without_gradients(self) -> Backend:
        if self.device != "cpu" or self._dtype != tf.float64:
            return self
        return Offloading(self, tf.constant)

    @contextmanager
    def on_device(self) -> Iterator[None]:
        precision = _FULL_FLOAT32.held() if self._dtype == tf.float32 else nullcontext()
        with super().on_device(), tf.device(self._place), precision:
            yield

    def is_out_of_memory(self, error: Exception) -> bool:
        if isinstance(error, tf.errors.InternalError):
            return any(each in str(error) for each in _NO_MEMORY)
        return isinstance(error, tf.errors.ResourceExhaustedError)

    def asarray(self, values: Array) -> Tensor:
        with tf.device(self._place):
            return tf.identity(tf.constant(values, dtype=self._dtype))

    def to_numpy(self, tensor: Tensor) -> Array:
        return np.asarray(tensor, dtype=np.float64)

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

    def inverse(self, matrices: Tensor) -> Tensor:
        with factoring(tf.errors.InvalidArgumentError):
            return tf.linalg.inv(matrices)

    def inverse_cholesky(self, matrices: Tensor) -> Tensor | None:
        lower = tf.linalg.cholesky(matrices)
        if not tf.reduce_all(tf.math.is_finite(lower[:, -1, -1])):
            return None
        return tf.linalg.triangular_solve(lower, tf.eye(lower.shape[-1], dtype=lower.dtype))

    def group_sums(self, groups: Indices, count: int) -> Callable[[Tensor], Tensor]:
        return lambda rows: tf.math.unsorted_segment_sum(rows, groups, count)

    def derivatives(self, name: Elementwise, tensor: Tensor, order: int) -> list[Tensor]:
        if order == 0:
            return [getattr(tf, name)(tensor)]
        with tf.GradientTape() as tape:
            tape.watch(tensor)
            lower = self.derivatives(name, tensor, order - 1)
        return [*lower, tape.gradient(lower[-1], tensor)]

    def linearise(
        self, function: Callable[[list[Tensor]], Tensor], arguments: Sequence[Tensor]
    ) -> tuple[Tensor, Pullback]:
        # A tape tells tensors apart by identity, and the same one may be passed twice.
        leaves = [tf.identity(each) for each in arguments]
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(leaves)
            value = function(leaves)
        return value, lambda cotangent: tape.gradient(value, leaves, cotangent)

    def detach(self, tensor: Tensor) -> Tensor:
        return tf.stop_gradient(tensor)

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """A chunk's operations are too small to keep every core busy."""
        allowed = tf.config.threading.get_intra_op_parallelism_threads()
        allowed = allowed or int(os.environ.get("TF_NUM_INTRAOP_THREADS", 0))
        if self.device != "cpu" or 1 in (allowed, len(items)):
            return super().map(function, items)

        def placed(item: _Item) -> _Result:
            with tf.device(self._place):  # Each thread has its own device scope.
                return function(item)

        with ThreadPoolExecutor(allowed or os.cpu_count()) as pool:
            return list(pool.map(placed, items))

    def host_operation(self, function: HostFunction, arguments: Sequence[Tensor]) -> Tensor:
        return host_operation(function, arguments)

    def compile(self, function: _Function) -> _Function:
        # In float64 on a CPU, XLA takes seconds to compile and then runs no faster than a graph.
        return cast(_Function, tf.function(function, autograph=False))
