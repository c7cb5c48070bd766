"""The backend. It borrows the linear algebra of the NumPy one."""

import numpy as np

from apfos_core.autodiff import AutodiffBackend
from apfos_numpy.backend import NumpyBackend
from apfos_tape.traced import Traced, gradients, made, plain


def _tanh(z):
    t = np.tanh(z)
    return [t, s := 1 - t * t, -2 * t * s, s * (6 * t * t - 2)]


_LADDERS = {
    "tanh": _tanh,
    "sin": lambda z: [s := np.sin(z), c := np.cos(z), -s, -c],
    "exp": lambda z: [np.exp(z)] * 2,
    "sqrt": lambda z: [np.sqrt(z), None],
}


class TapeBackend(NumpyBackend, AutodiffBackend):
    def __init__(self, dtype=np.float64):
        self._dtype = dtype

    def in_float32(self):
        return TapeBackend(np.float32)

    def asarray(self, values):
        return np.asarray(values, dtype=self._dtype)

    def to_numpy(self, tensor):
        return np.asarray(tensor, dtype=np.float64)

    def reshape(self, tensor, shape):
        return made(plain(tensor).reshape(shape), (tensor, lambda g: g.reshape(tensor.shape)))

    def concatenate(self, tensors, axis):
        ends = np.cumsum([each.shape[axis] for each in tensors])[:-1]
        links = [
            (each, lambda g, k=k: np.split(g, ends, axis)[k]) for k, each in enumerate(tensors)
        ]
        return made(np.concatenate(list(map(plain, tensors)), axis), *links)

    def sum(self, tensor, axis):
        def spread(g):
            return np.broadcast_to(np.expand_dims(g, axis), tensor.shape)

        return made(plain(tensor).sum(axis), (tensor, spread))

    def derivatives(self, name, tensor, order):
        ladder = _LADDERS[name](plain(tensor))
        return [
            made(ladder[k], (tensor, lambda g, k=k: g * ladder[k + 1])) for k in range(order + 1)
        ]

    def linearise(self, function, arguments):
        leaves = [Traced(each) for each in arguments]
        result = function(leaves)
        return result.value, lambda cotangent: gradients(result, leaves, cotangent)

    def detach(self, tensor):
        return plain(tensor)
