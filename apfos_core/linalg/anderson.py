"""A fixed-point iteration x ← x + correction(x), accelerated as by Anderson (1965).

Each step mixes all the corrections so far, which for a linear map is much like GMRES.
"""

from collections.abc import Callable

import numpy as np

from apfos_core.arrays import Array
from apfos_core.support.clock import check_clock
from apfos_core.support.failures import SingularError, factoring

#: Below this share of x, a correction is round-off in a system as stiff as the HDG engine's.
SETTLED = 1e-9
#: A slow iteration has this many of its last steps still to go.
STEPS_TO_GO = 10


class Mixer:
    """It weighs the corrections by their `judged` part, and keeps those in `changes`."""

    def __init__(self, judged: slice) -> None:
        self._judged, self._corrected, self.changes = judged, list[Array](), list[Array]()

    def add(self, x: Array, change: Array) -> Array:
        """x, corrected."""
        self._corrected.append(x + change)
        self.changes.append(change[self._judged].copy())
        return self._corrected[-1]

    def mixed(self) -> Array:
        x, changes = self._corrected[-1], self.changes
        # The first correction is the whole solution, and would swamp the others.
        if len(changes) <= 2:
            return x
        gaps = (np.array(changes[1:-1]) - changes[-1]).T
        norms = np.linalg.norm(gaps, axis=0) + 1e-300
        # LAPACK would print a complaint of its own about numbers that are not finite.
        if not np.isfinite(norms).all():
            raise SingularError
        with factoring():
            shares = np.linalg.lstsq(gaps / norms, -changes[-1], rcond=1e-8)[0] / norms
        pairs = zip(shares, self._corrected[1:-1], strict=True)
        return np.asarray(x + sum(share * (each - x) for share, each in pairs))


def anderson(
    correction: Callable[[Array], Array], x: Array, judged: slice, steps: int
) -> tuple[Array, float]:
    """x, and how far its `judged` part may still be from the fixed point, relative to its size."""
    mixer = Mixer(judged)
    for _ in range(steps):
        check_clock()
        x, changes = mixer.add(x, correction(x)), mixer.changes
        size = np.linalg.norm(changes[-1])
        stuck = len(changes) > 4 and size > 0.7 * np.linalg.norm(changes[-4])
        if size <= SETTLED * np.linalg.norm(x[judged]) or stuck:
            break
        x = mixer.mixed()
    fall = size / (np.linalg.norm(changes[-2:][0]) or 1)
    to_go = min(2 * fall / max(1 - fall, 1e-9), STEPS_TO_GO)
    return x, float(to_go * size / (np.linalg.norm(x[judged]) or 1))
