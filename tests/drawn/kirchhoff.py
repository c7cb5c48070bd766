"""Nonlinear problems that Kirchhoff's transform makes from linear ones.

Let w solve a linear problem, and let K be any increasing function. If the conductivities and the
capacity are multiplied by K′(φ), and K(φ) takes the place of w elsewhere, then φ = K⁻¹(w).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drawn import separable
from drawn.dice import rounded
from drawn.formulas import PHI, Term, absolute, erf, exp, greatest, heaviside, least, term


class Law(NamedTuple):
    """A positive `factor` of φ, its `integral`, and the range of φ in which it is meant."""

    name: str
    factor: Term
    integral: Term
    low: float = 0.0
    high: float = 1.0
    is_smooth: bool = True

    def inverse(self, values):
        """The φ at which the integral has these values, by bisection."""
        span = self.high - self.low
        low = np.full(np.shape(values), self.low / 10 if self.low else -span)
        high = np.full(np.shape(values), self.high + span)
        for _ in range(55):
            middle = (low + high) / 2
            is_above = self.integral({"phi": middle}) > values
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return (low + high) / 2


def power(dice):
    """Spitzer's law and its kin, from a cold edge to a hot core, in units of the user's choice."""
    exponent, high = dice.pick(2.5, 1.5, 1, -1.5), dice.pick(1, 1, 100)
    scaled, low = PHI / high, high * dice.between(0.15, 0.5)
    integral = high / (exponent + 1) * scaled ** (exponent + 1)
    return Law(f"phi^{exponent}", scaled**exponent, integral, low, high)


def exponential(dice):
    rate = dice.pick(-1, 1) * dice.between(0.5, 4)
    return Law(f"exp({rate:g} phi)", exp(rate * PHI), exp(rate * PHI) / rate)


def quadratic(dice):
    size = dice.scale(0.3, 30)
    return Law(f"1 + {size:g} phi^2", 1 + size * PHI**2, PHI + size / 3 * PHI**3)


def peak(dice, low=0.0, high=1.0):
    """A narrow peak of unit area between two values of φ, as a Law that adds to another."""
    middle = rounded(low + (high - low) * dice.between(0.15, 0.85))
    width = rounded((high - low) * dice.scale(1e-3, 0.03))
    u = (PHI - middle) / width
    name, factor, integral = dice.pick(
        *[("Gaussian", exp(-(u**2)) / (width * np.sqrt(np.pi)), erf(u) / 2)] * 2,
        ("square", heaviside(1 - absolute(u)) / (2 * width), least(greatest(u, -1), 1) / 2),
    )
    return Law(
        f"{name} band {width:.0e} at {middle:g}",
        factor,
        integral,
        middle - width,
        middle + width,
        False,
    )


def with_peak(narrow, area):
    """The law that is 1 but for this peak, which adds so much to its integral."""
    factor, integral = 1 + area * narrow.factor, PHI + area * narrow.integral
    return Law(f"{narrow.name} of {area:.0e}", factor, integral, is_smooth=False)


def band(dice, tolerance):
    """A band in which the factor is up to a hundred times larger, or ten times smaller."""
    narrow = peak(dice)
    width = narrow.high - narrow.low
    if dice.chance(0.25):
        return with_peak(narrow, rounded(-width * dice.between(0.4, 0.8)))
    return with_peak(narrow, min(dice.share(tolerance, 1), rounded(100 * width)))


def transformed(case, law):
    """The nonlinear problem. The linear one's start and wall values must be numbers."""
    tables, is_wave = case.tables, case.exact.ndim == 2
    walls = tables["boundary"]
    given = [
        each["value"] for each in (*walls.values(), tables.get("initial", {})) if "value" in each
    ]
    linear = np.append(case.exact[0].real if is_wave else case.exact, [term(g)({}) for g in given])
    first, last = (law.integral({"phi": each}) for each in (law.low, law.high))
    # A w that is all but uniform is not stretched over the law's whole range.
    scale = rounded(max(np.ptp(linear), 0.3 * np.abs(linear).max()) / (last - first))
    offset = float(linear.min() - scale * first)
    factor, potential = scale * law.factor, offset + scale * law.integral

    def inverse(w):
        return law.inverse((w - offset) / scale)

    def wall(condition):
        if "value" in condition:
            return {"value": float(inverse(term(condition["value"])({})))}
        if "transfer" in condition:
            return {"inflow": condition["transfer"] * (condition["ambient"] - potential)}
        return condition

    def answer(points, fine):
        w = case.answer(points, fine)
        if not is_wave:
            return inverse(w)
        steady = inverse(w[0].real)
        return np.array([steady, w[1] / factor({"phi": steady})])

    equation = dict(tables["equation"])
    equation["source"] = equation["source"].replaced("phi", potential)
    equation |= {
        key: equation[key] * factor for key in ("conductivity", "capacity") if key in equation
    }
    changed = {"equation": equation, "boundary": {face: wall(each) for face, each in walls.items()}}
    if "initial" in tables:
        changed["initial"] = wall(tables["initial"])
    factors = law.factor({"phi": np.linspace(law.low, law.high, 4001)})
    # A law that is small somewhere makes φ steep there, which one polynomial follows slowly.
    is_gentle = law.is_smooth and factors.max() < 10 * factors.min()
    return replace(
        case,
        name=f"{law.name}, {case.name}",
        tables=tables | changed,
        answer=answer,
        engines=tuple(each for each in case.engines if is_gentle or each in ("patches", "modes")),
        neglected=case.neglected * float(factors.mean() / factors.min()),
    )


def _smooth_law(dice):
    return dice.pick(power, power, exponential, quadratic)(dice)


def smooth_laws(dice):
    return transformed(separable.steady(dice, digits=6), _smooth_law(dice))


def conductivity_bands(dice):
    case = separable.steady(dice, digits=4)
    while (
        len(case.tables["domain"].get("box", ())) == 3 and "periodic" not in case.tables["domain"]
    ):
        case = separable.steady(dice, digits=4)  # No engine follows a thin layer in a 3D box.
    return transformed(case, band(dice, case.tables["solver"]["tolerance"]))


def nonlinear_transients(dice):
    return transformed(separable.transients(dice, is_mild=True), _smooth_law(dice))


def nonlinear_waves(dice):
    return transformed(separable.waves(dice, is_mild=True), _smooth_law(dice))
