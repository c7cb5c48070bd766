"""The cost of an iteration of the paper's recipe on Case 2, for apfos and for DeepXDE.

A shared machine's speed drifts, so the two train by short turns, each in a process of its own.
The first turn, which sets up and fills L-BFGS's memory, does not count.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
from reporting import row, run_parts

import apfos

TURNS, ITERATIONS_PER_TURN = 11, 100


@cache
def _peers_strides():
    from deepxde_peer import strides

    return strides()


def _peers_turn():
    """Its iterations and seconds so far."""
    return next(_peers_strides())[:2]


def pace():
    ends, starts, theirs = [], [], []

    def take_turns(message):
        if message.startswith(f"iteration {(len(ends) + 1) * ITERATIONS_PER_TURN},"):
            ends.append(time.perf_counter())
            theirs.append(peer.submit(_peers_turn).result())
            starts.append(time.perf_counter())

    limits = {"max_iterations": TURNS * ITERATIONS_PER_TURN, "max_seconds": 1e4}
    solver = {"recipe": "paper", "backend": "torch"} | limits
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as peer:
        apfos.solve(apfos.example("curved").updated({"solver": solver}), progress=take_turns)

    iterations, seconds = np.diff(theirs, axis=0).T
    paces = np.stack(
        [np.subtract(ends[1:], starts[:-1]) / ITERATIONS_PER_TURN, seconds / iterations]
    )
    row("turn", "apfos", "DeepXDE", "ratio")
    for turn, (ours, peers) in [*enumerate(paces.T, start=1), ("all", paces.mean(axis=1))]:
        row(turn, f"{1e3 * ours:.1f} ms", f"{1e3 * peers:.1f} ms", f"{peers / ours:.2f}")


if __name__ == "__main__":
    run_parts(pace)
