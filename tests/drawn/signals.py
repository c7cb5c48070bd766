"""How a datum varies in time. Each function takes the dice and the run's end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from drawn.dice import rounded
from drawn.formulas import TIME, Term, exp, heaviside, sin, term


class Signal(NamedTuple):
    """A factor T(t), which is zero before t = 0.

    Attributes:
        lag: Given rates λ and times t, ∫ exp(−λ (t − τ)) dT(τ) up to t. A mode that decays at the
            rate λ falls behind the steady response by that much.
        total: Given times, ∫ T dt from 0.
        events: The time and the duration of each quick change.
        duration: How long it heats at a stretch, which decides how much it raises φ.
    """

    name: str
    formula: Term
    lag: Callable
    total: Callable
    events: tuple
    duration: float


def _after(start, rate, t):
    return (t > start) * np.exp(-rate * np.maximum(t - start, 0))


def switched_on(_, end):
    return Signal(
        "switched on",
        term(1),
        lambda rate, t: _after(0, rate, t),
        lambda t: t,
        ((0, end / 100),),
        end,
    )


def square_pulse(dice, end):
    start, length = rounded(end * dice.between(0.1, 0.7)), rounded(end * dice.scale(1e-3, 0.2))
    stop = round(start + length, 12)
    return Signal(
        f"square pulse {length / end:.0e}",
        heaviside(TIME - start) * heaviside(stop - TIME),
        lambda rate, t: _after(start, rate, t) - _after(stop, rate, t),
        lambda t: t.clip(start, stop) - start,
        ((start, length), (stop, length)),
        length,
    )


def smooth_pulse(dice, end):
    """It lies so late that it is below round-off at t = 0."""
    middle, width = rounded(end * dice.between(0.25, 0.8)), rounded(end * dice.scale(5e-4, 0.04))
    half = width * np.sqrt(np.pi) / 2

    def lag(rate, t):
        u = (t - middle) / width
        z = rate * width / 2 - u
        # Each form of exp(z² − u²) erfc(z) is used where it cannot overflow.
        early = np.exp(-(u**2)) * special.erfcx(np.maximum(z, 0))
        late = np.exp(np.minimum(rate * width / 2 * (z - u), 0)) * special.erfc(z)
        return np.exp(-(u**2)) - rate * half * np.where(z > 0, early, late)

    return Signal(
        f"smooth pulse {width / end:.0e}",
        exp(-(((TIME - middle) / width) ** 2)),
        lag,
        lambda t: half * special.erfc((middle - t) / width),
        ((middle, width),),
        2 * half,
    )


def oscillation(dice, end):
    cycles = dice.scale(1, 40)
    omega = rounded(2 * np.pi * cycles / end)

    def lag(rate, t):
        driven = rate * (np.cos(omega * t) - np.exp(-rate * t)) + omega * np.sin(omega * t)
        return omega * driven / (rate**2 + omega**2)

    def total(t):
        return (1 - np.cos(omega * t)) / omega

    return Signal(f"{cycles:.0f} cycles", sin(omega * TIME), lag, total, (), 1 / omega)


PASSING = (square_pulse, smooth_pulse, oscillation)
