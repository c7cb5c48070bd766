"""The two stages of the search for ε*, and the search for the interval's ends."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from apfos_inverse.profile import LinearFit, Profile
from apfos_inverse.result import Interval

#: Stage one's values of ε*. The lowest stands for ε = 0. They avoid powers of ten, so that no
#: test with a round ε is helped by luck.
LATTICE: list[float] = np.log(
    [1e-30, *3 * 10.0 ** np.arange(-20, -10, 2), *3 * 10.0 ** np.arange(-10, 3)]
).tolist()

_MOST_SOLVES = 15
_LEAST_GAIN = 0.015
_END_SLACK = 0.01
_FINEST_STEP = 1e-11

#: −1 at the best fit, 0 at an interval's end, and about linear in ε* on each side.
Excess = Callable[[float, LinearFit], float]


def descend(profile: Profile, excess: Excess) -> list[float]:
    """Stage two: close in on the best ε* near the best node. Returns the best after each step."""
    path = [profile.best]
    for _ in range(_MOST_SOLVES):
        nodes, best = profile.nodes, profile.best
        place = nodes.index(best)
        # Each side separately, and in steps from the best node, to keep all their digits.
        trials = [
            minimize_scalar(
                lambda step, best=best: profile.predicted(best + step).squares,
                bounds=sorted((0, neighbour - best)),
                options={"xatol": _FINEST_STEP},
            )
            for neighbour in nodes[max(place - 1, 0) : place + 2]
            if neighbour != best
        ]
        trial = min(trials, key=lambda each: each.fun)
        # A gain this small, as a share of what would exclude an ε, is not worth a solve.
        as_much_worse = replace(profile.at(best), squares=2 * profile.at(best).squares - trial.fun)
        if excess(best, as_much_worse) < _LEAST_GAIN - 1 or abs(trial.x) < 10 * _FINEST_STEP:
            break
        profile.at(float(best + trial.x))
        path.append(profile.best)
    return path


def cover(profile: Profile, excess: Excess) -> None:
    """Visit the lattice outwards, until an excluded node lies beyond every plausible one."""
    while True:
        inside = plausible(profile, excess)
        below = [node for node in LATTICE if node < inside[0]][-1:]
        above = [node for node in LATTICE if node > inside[-1]][:1]
        unvisited = set(below + above) - set(profile.nodes)
        if not unvisited:
            return
        profile.visit(unvisited)


def bound(profile: Profile, excess: Excess) -> Interval:
    """The least interval that holds every plausible ε, once the lattice is covered."""
    low, high = (_end(profile, excess, outwards) for outwards in (-1, 1))
    return Interval(*(None if end is None else float(np.exp(end)) for end in (low, high)))


def plausible(profile: Profile, excess: Excess) -> list[float]:
    return [node for node in profile.nodes if excess(node, profile.at(node)) <= 0]


def _end(profile: Profile, excess: Excess, outwards: int) -> float | None:
    for attempt in range(_MOST_SOLVES):
        inner = plausible(profile, excess)[::outwards][-1]
        beyond = [node for node in profile.nodes[::outwards] if (node - inner) * outwards > 0]
        if not beyond:
            return None
        # Where round-off misleads the spline, a least step that grows still reaches the end.
        outer, least_step = beyond[0], _FINEST_STEP * 3.0**attempt
        if abs(outer - inner) <= 2 * least_step:
            break
        end = brentq(lambda at: excess(at, profile.predicted(at)), inner, outer, xtol=_FINEST_STEP)
        end = inner + outwards * max(abs(end - inner), least_step)
        if abs(excess(end, profile.at(end))) < _END_SLACK:
            return float(end)
    return outer
