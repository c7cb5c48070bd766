"""A backend's `host_operation`, on a function whose derivatives are known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from apfos.conformance.cases import CASES, require_close, setup
from apfos.conformance.derivatives import ROUND_OFF
from apfos_core.arrays import Array
from apfos_core.autodiff import AutodiffBackend
from apfos_core.backend import Tensor
from apfos_core.host_calls import HostFunction, Linearisation

PLACES = np.linspace(0.2, 1, 4)


def wave_jacobian(height: float, angle: Array) -> Array:
    """The Jacobian of height · sin(angle[0] x + angle[1]) at the places x; shape (4, 3)."""
    phase = angle[0] * PLACES + angle[1]
    return np.column_stack([np.sin(phase), height * np.cos(phase) * PLACES, height * np.cos(phase)])


@dataclass
class _WaveLinearisation(Linearisation):
    jacobian: Array

    def __call__(self, cotangent: Array) -> list[Array]:
        gradient = cotangent @ self.jacobian
        return [np.array(gradient[0]), gradient[1:]]

    def push_forward(self, tangents: Sequence[Array]) -> Array:
        return np.asarray(self.jacobian @ np.hstack(tangents))


def _wave(arguments: list[Array]) -> tuple[Array, Linearisation]:
    height, angle = arguments
    jacobian = wave_jacobian(float(height), angle)
    return height * jacobian[:, 0], _WaveLinearisation(jacobian)


WAVE = HostFunction(_wave, PLACES.shape)


def host_operation(name: str) -> None:
    """Each of two calls keeps its own gradient, compiled or not, though a third has come since."""
    backend = setup(CASES[0], name).backend
    if type(backend).host_operation is AutodiffBackend.host_operation:
        return
    rows, cotangent = np.array([[2.0, 0.5, -1.0], [0.7, 3.0, 0.2]]), np.cos(PLACES)
    jacobians = [wave_jacobian(row[0], row[1:]) for row in rows]

    def wave(row: Tensor) -> Tensor:
        return backend.host_operation(WAVE, [row[0], row[1:]])

    with backend.on_device():
        for call in (wave, backend.compile(wave)):
            value, pullback = backend.linearise(
                lambda given, call=call: call(given[0]) + call(given[1]),  # type: ignore[misc]
                list(map(backend.asarray, rows)),
            )
            call(backend.asarray(rows.sum(axis=0)))
            wanted = rows[:, 0] @ np.array(jacobians)[:, :, 0]
            require_close(backend.to_numpy(value), wanted, ROUND_OFF, "host_operation's value")
            gradients = np.array(list(map(backend.to_numpy, pullback(backend.asarray(cotangent)))))
            wanted = cotangent @ np.array(jacobians)
            require_close(gradients, wanted, ROUND_OFF, "host_operation's gradient")
