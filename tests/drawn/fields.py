"""The magnetic fields. Each function takes the dice and a Shape, and returns Lines."""

from dataclasses import dataclass, replace

import numpy as np

from drawn.formulas import Term, cos, dot, named, sin, symbol, term


@dataclass(frozen=True)
class Lines:
    """A field, and what is known about its lines.

    Attributes:
        table: The problem's `field` table.
        vector: B up to a positive factor. Over a 2D domain the third component is the guide field.
        flux: A smooth formula that is constant along the lines, with a range of about one.
        are_simple: Whether they all cross the box or all close round one axis, and lie in the
            other walls.
        are_crossing: Whether they run along r, from one wall to the other.
        waves: The order of the field's own harmonic.
    """

    name: str
    table: dict
    vector: tuple
    flux: Term
    are_simple: bool = False
    are_crossing: bool = False
    waves: int = 0

    def parallel_squared(self, shape, formula):
        """(b·∇ formula)²."""
        return dot(self.vector, shape.gradient(formula)) ** 2 / dot(self.vector, self.vector)


def own(shape):
    """The field that comes with a shaped domain."""
    return Lines("own field", shape.field, shape.vector, shape.label, are_simple=True)


def _by_components(name, vector, flux, **known):
    return Lines(name, {"B": list(vector)}, tuple(map(term, vector)), flux, **known)


def by_flux(name, shape, psi, guide, twist=0.0, are_simple=False):
    """The field of a flux function. In 3D it must depend on y and z through y + `twist` z."""
    psi = named("flux", psi)
    first, second = shape.coordinates[:2]
    vector = (-psi.slope(second), psi.slope(first) - twist * guide, term(guide))
    if len(shape.coordinates) == 3:
        return _by_components(name, vector, psi)
    return Lines(name, {"psi": psi, "guide": guide}, vector, psi, are_simple)


def along(dice, shape):
    """Lines that lie in the surfaces of r, at a pitch that may vary from one to the next."""
    if shape.field:
        return own(shape)
    if len(shape.coordinates) == 2:
        lines = by_flux("lines along", shape, shape.label, dice.pick(0, 1, 3))
        if shape.has_axis or dice.chance(0.4):
            guide = 1 + dice.between(0.5, 3) * shape.label
            lines = by_flux("sheared lines along", shape, shape.label, guide)
        return replace(lines, are_simple=True)
    if not shape.periodic[0]:
        return _by_components("straight lines", (0, 0, 1), shape.label, are_simple=True)
    pitch, shear = dice.between(0.2, 1.5), dice.between(0.3, 2)
    name, poloidal = dice.pick(
        ("straight lines", 0),
        ("tilted lines", pitch),
        *[("sheared lines", pitch + shear * (shape.label - 0.5))] * 2,
    )
    return _by_components(name, (0, poloidal, 1), shape.label)


def crossing(dice, shape):
    """Straight lines from one wall of a flat domain to the other."""
    guide = [dice.pick(0, 1, 3)] if len(shape.coordinates) == 2 else []
    vector = (*shape.gradient(shape.label), *guide)
    flux = cos(shape.angles[0]) / 2
    return _by_components("crossing lines", vector, flux, are_simple=True, are_crossing=True)


def tilted(dice, shape):
    """Straight lines that meet the walls at an angle."""
    slope = dice.between(0.2, 1.5)
    if shape.is_flat and shape.periodic[0]:
        phase = shape.angles[0] - slope * shape.angles[0].slope("y") * symbol("x")
        return _by_components("tilted lines", (1, slope, dice.pick(0, 1)), cos(phase) / 2)
    first, second = map(symbol, shape.coordinates[:2])
    return by_flux("tilted lines", shape, (first + slope * second) / 2, dice.pick(0, 1))


def helix(dice, shape, order):
    """A harmonic's phase, and its ratio of wavenumbers in z and y."""
    phase = order * shape.angles[0]
    if len(shape.angles) == 1 or not shape.periodic[0]:
        return phase, 0.0
    phase = phase - dice.whole(0, min(order, 5)) * shape.angles[1]
    return phase, phase.slope("z")({}) / phase.slope("y")({})


def curved(dice, shape):
    """Lines that bend between the walls, in one slow wave or in a ripple of high order."""
    order = dice.pick(1, 2, dice.order(shape.highest))
    phase, twist = helix(dice, shape, order)
    r, size = shape.label, dice.scale(0.05, 0.7) / order
    name = "curved lines" if order < 3 else f"lines with ripple {order}"
    guide = 1 if len(shape.angles) == 2 else dice.pick(0, 1, 3)
    lines = by_flux(name, shape, r + size * r * (1 - r) * cos(phase), guide, twist)
    return replace(lines, are_simple=len(shape.angles) == 1, waves=order)


def closed(dice, shape):
    """Lines that close round O-points, in cells whose corners are X-points."""
    across = sin(np.pi * shape.label)
    return by_flux("closed lines", shape, across * sin(shape.angles[0]), dice.between(0.5, 3))


def elliptic(dice, shape):
    """Ellipses about a point near the middle, of which the outer ones meet the walls."""
    middle, _ = shape.place(0.0 if shape.has_axis else 0.5, 0.5)
    edge, _ = shape.place(1.0, 0.5)
    size = max(abs(a - b) for a, b in zip(middle, edge, strict=True))
    x, y = (
        (symbol(name) - round(at + size * dice.between(-0.3, 0.3), 2)) / round(2 * size, 2)
        for name, at in zip(shape.coordinates, middle, strict=True)
    )
    return by_flux("elliptic lines", shape, x**2 + dice.between(0.3, 1) * y**2, 1)


def island(dice, shape):
    order, r = dice.whole(1, 3), shape.label
    phase, twist = helix(dice, shape, order)
    psi = (r - dice.between(0.4, 0.6)) ** 2 + dice.scale(0.002, 0.05) * r * (1 - r) * cos(phase)
    return replace(by_flux("island", shape, 2 * psi, 1, twist), waves=order)
