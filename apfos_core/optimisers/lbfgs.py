"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from apfos_core.backend import Tensor
from apfos_core.optimisers.objective import Objective
from apfos_core.optimisers.optimiser import Optimiser, State
from apfos_core.optimisers.wolfe import Trial, strong_wolfe
from apfos_core.outcome import Status


@dataclass(frozen=True)
class LBFGS(Optimiser):
    """Remembers the last `pairs` steps s and changes of gradient y.

    They are alternate rows of one matrix on the device, and the host holds each row's product
    with each y and with the gradient. A step then takes two passes over the matrix, where the
    two-loop recursion would wait on the device four times for each pair.
    """

    name = "lbfgs"
    pairs: int = 50

    def start(self, objective: Objective, x: Tensor) -> State:
        loss, gradient = objective.loss_and_gradient(x)
        return State(x, objective.number(loss), {"gradient": gradient})

    def step(self, objective: Objective, state: State) -> State | Status:
        gradient, remembers = state.tensors["gradient"], "history" in state.tensors
        direction = _direction(objective, state) if remembers else -1 * gradient
        slope = objective.dot(gradient, direction)

        def evaluate(step: float) -> Trial:
            loss, gradient = objective.loss_and_gradient(state.x + step * direction)
            return Trial(step, objective.number(loss), objective.dot(gradient, direction), gradient)

        if slope < 0:
            first = 1.0 if remembers else min(1.0, 1 / math.sqrt(-slope))
            if found := strong_wolfe(evaluate, Trial(0.0, state.loss, slope, gradient), first):
                return self._moved(objective, state, found.step * direction, found, slope)
        if remembers:
            return self.step(objective, State(state.x, state.loss, {"gradient": gradient}))
        return Status.STALLED if math.isfinite(slope) else Status.NOT_FINITE

    def memory(self, unknowns: int, rows: int, chunk: int) -> int:
        return (4 * self.pairs + 8) * unknowns

    def _moved(
        self, objective: Objective, state: State, step: Tensor, found: Trial, slope: float
    ) -> State:
        backend, tensors = objective.backend, {"gradient": found.gradient}
        if found.slope <= slope:  # No positive curvature was seen, so start afresh.
            return State(state.x + step, found.loss, tensors)
        change = found.gradient - state.tensors["gradient"]
        rows, old = [step[None], change[None]], state.arrays.get("on_changes", np.zeros((0, 0)))
        kept = min(old.shape[1], self.pairs - 1)
        if kept:
            rows.insert(0, state.tensors["history"][-2 * kept :])
        history = backend.concatenate(rows, 0)
        probes = backend.concatenate([change[:, None], found.gradient[:, None]], 1)
        on_change, on_gradient = backend.to_numpy(history @ probes).T
        on_changes = np.zeros((2 * kept + 2, kept + 1))
        on_changes[:-2, :-1] = old[len(old) - 2 * kept :, old.shape[1] - kept :]
        on_changes[:, -1], on_changes[-1] = on_change, on_change[1::2]
        if not (on_change[-2:] > 0).all():
            return State(state.x + step, found.loss, tensors)
        arrays = {"on_changes": on_changes, "on_gradient": on_gradient.copy()}
        return State(state.x + step, found.loss, tensors | {"history": history}, arrays=arrays)


def _direction(objective: Objective, state: State) -> Tensor:
    """−Hg. Only the upper triangle of SᵀY is known, and only that is needed."""
    on_changes, on_gradient = state.arrays["on_changes"], state.arrays["on_gradient"]
    sy, yy = on_changes[::2], on_changes[1::2]
    scale = float(sy[-1, -1] / yy[-1, -1])
    inner = solve_triangular(sy, on_gradient[::2], check_finite=False)
    right = sy.diagonal() * inner + scale * (yy @ inner - on_gradient[1::2])
    outer = solve_triangular(sy, right, trans="T", check_finite=False)
    shares = objective.backend.asarray(np.stack([outer, -scale * inner], axis=1).reshape(1, -1))
    return -scale * state.tensors["gradient"] - (shares @ state.tensors["history"])[0]
