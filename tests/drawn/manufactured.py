"""Manufactured solutions, which cross any field with any domain, wall, law and time.

The solution is φ = F + εg, where F is constant along the lines and g is anything. Its flux is
κ⊥∇φ + (εκ∥ − εκ⊥) b (b·∇g), in which nothing is divided by ε. The source and the walls' data are
derived from that here. A feature is a function that takes the dice and a Design, and changes it.
"""

from dataclasses import dataclass, field

import numpy as np

from drawn import fields, shapes
from drawn.case import Case, Mark, sample
from drawn.dice import rounded
from drawn.formulas import PHI, TIME, Term, cos, dot, exp, named, sin, symbol, tanh, term


@dataclass
class Design:
    """A solution and its coefficients, while they are being drawn. φ stays above zero.

    Attributes:
        limit: F.
        correction: g.
        conductivity: κ⊥, which may depend on φ.
        parallel: εκ∥, if it is not κ⊥.
        loss: What the source loses as a function of φ. It must not fall as φ grows, or there might
            be a second solution.
    """

    shape: shapes.Shape
    lines: fields.Lines
    epsilon: float
    tolerance: float
    limit: Term
    correction: Term
    conductivity: Term
    parallel: Term | None = None
    loss: Term | float = 0
    end: float | None = None
    marks: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    waves: float = 0

    def note(self, words, waves=0):
        self.notes.append(words)
        self.waves = max(self.waves, waves)

    def size_in_correction(self, dice):
        """A size for a part of g, which is then seen in φ if ε allows, and else in the flux."""
        return rounded(min(dice.share(self.tolerance, 0.4) / max(self.epsilon, 1e-12), 0.4))


def _fields_for(shape):
    if shape.field:
        return [fields.along]
    if len(shape.angles) == 2:
        options = [fields.along, fields.along, fields.curved]
        return [*options, fields.island] if shape.periodic[0] else [*options, fields.tilted]
    if shape.periodic[0] and not shape.is_flat:
        return [fields.along, fields.tilted, fields.elliptic]
    options = [fields.along, fields.tilted, fields.curved, fields.closed, fields.island]
    return options if shape.periodic[0] else [*options, fields.elliptic]


def _phase(dice, shape, order):
    """The phase of a harmonic that is smooth over the domain, and has about so many waves."""
    names = [symbol(name) for name in shape.coordinates if name != "zeta"]
    if len(shape.angles) == 2 and shape.periodic[0]:
        if shape.has_axis:
            return order * shape.angles[1] + 3 * names[1]
        first, second = dice.pick(shape.angles, shape.angles[::-1])
        return order * first - dice.whole(0, 2) * second
    if not shape.has_axis:
        return order * dice.pick(*shape.angles)
    size = rounded(order * shape.typical_steepness)
    return size * dice.pick(*names)


def start(dice, digits):
    shape = dice.pick(*shapes.SYMMETRIC, shapes.quadrilateral, shapes.solovev, shapes.torus)(dice)
    lines = dice.pick(*_fields_for(shape))(dice, shape)
    is_solid = len(shape.coordinates) == 3
    # In 3D, only lines that follow the coordinates give a basis that holds the limit.
    is_hard = is_solid and lines.flux is not shape.label and not lines.are_simple
    epsilon = dice.decade(0, 6) if is_hard else dice.epsilon()
    limit = 2 + dice.between(0.5, 1) * sin(dice.between(1, 4) * lines.flux + dice.between(0, 3))
    correction = 0.3 * cos(_phase(dice, shape, 1) + dice.between(0, 6)) * (1.5 - shape.label) / 1.5
    conductivity = dice.pick(1, 1 + shape.label**2, 1 + 0.5 * sin(_phase(dice, shape, 1)))
    tolerance = dice.decade(2, min(digits, 5) if is_solid else digits)
    design = Design(shape, lines, epsilon, tolerance, limit, correction, term(conductivity))
    design.note(f"{shape.name}, {lines.name}", lines.waves)
    return design


def _highest(design):
    """A harmonic that crosses the coordinates needs unknowns as the square of its order."""
    shape = design.shape
    is_along_an_axis = design.lines.flux is shape.label and (not shape.has_axis or shape.angles[1:])
    return shape.highest if is_along_an_axis else min(shape.highest, 20)


def harmonic(dice, design):
    order, size = dice.order(_highest(design)), design.size_in_correction(dice)
    design.correction += size * cos(_phase(dice, design.shape, order) + dice.between(0, 6))
    design.note(f"harmonic {order} of {size * design.epsilon:.0e}", order)


def harmonic_in_flux(dice, design):
    order = dice.order(min(_highest(design), 1 + 60 // max(design.lines.waves, 2)))
    size = dice.share(design.tolerance, 0.2)
    design.limit += size * cos(rounded(np.pi * order) * design.lines.flux)
    design.note(f"harmonic {order} in the flux of {size:.0e}", order * max(design.lines.waves, 1))


def conductivity_harmonic(dice, design):
    order, size = dice.order(_highest(design)), dice.share(design.tolerance, 0.6)
    design.conductivity *= 1 + size * cos(_phase(dice, design.shape, order))
    design.note(f"conductivity harmonic {order} of {size:.0e}", 2 * order)


def spot(dice, design):
    shape, size = design.shape, design.size_in_correction(dice)
    is_solid = len(shape.coordinates) == 3
    width = dice.scale(max(shape.thinnest * 1.5, 0.06 if is_solid else 0.01), 0.2)
    unit = [dice.between(0.3, 0.7) for _ in shape.coordinates]
    middle, _ = shape.place(*unit)
    reach = rounded(width / shape.typical_steepness)
    squares, periodic = 0, shape.domain.get("periodic", ("zeta",))
    for k, (name, at) in enumerate(zip(shape.coordinates, middle, strict=True)):
        if name in periodic:
            angle = symbol(name) if name == "zeta" else shape.angles[k - 1]
            turn = angle - rounded(angle({name: at}))
            squares += rounded(2 / (2 * width) ** 2) * (1 - cos(turn))
        else:
            squares += ((symbol(name) - rounded(at)) / reach) ** 2
    design.correction += size * named("spot", exp(-squares))
    design.marks += [Mark(axis, place, width) for axis, place in enumerate(unit)]
    design.note(f"spot {width:.0e} of {size * design.epsilon:.0e}", 1 / width)


def layer(dice, design):
    """A pedestal on a flux surface. The points are dense enough to meet it wherever it lies."""
    shape, flux = design.shape, design.lines.flux
    thinnest = 5e-3 if flux is shape.label else 0.1 if shape.angles[1:] else 0.02
    width, size = dice.scale(max(shape.thinnest, thinnest), 0.15), dice.share(design.tolerance, 0.3)
    points, _ = shape.place(*(dice.between(0.2, 0.8) for _ in shape.coordinates))
    level = rounded(flux(dict(zip(shape.coordinates, points, strict=True))))
    design.limit += size * named("pedestal", tanh((flux - level) / width))
    design.note(f"pedestal {width:.0e} of {size:.0e}", 2 / width)


def spitzer(dice, design):
    design.epsilon = design.epsilon or 1e-12
    design.parallel = (PHI / 2) ** 2.5
    design.conductivity *= dice.pick(1, PHI / 2, (PHI / 2) ** -0.5)
    design.note("Spitzer's conductivity")


def stiff_transport(dice, design):
    design.conductivity *= dice.pick(
        (PHI / 2) ** 1.5, exp(PHI - 2), 1 + dice.scale(0.3, 10) * PHI**2
    )
    design.note("conductivity grows with phi")


def radiation(dice, design):
    size, exponent = dice.scale(1, 1000), dice.pick(0.5, 2, 4)
    design.loss = size * (PHI / 2) ** exponent
    design.note(f"loss {size:g} phi^{exponent}")


def pulse(dice, design):
    """A short pulse of heating that raises φ for good, or one that a pulse of cooling follows."""
    middle, width = dice.between(0.2, 0.8), dice.scale(1e-3, 0.05)
    u = (TIME - rounded(middle * design.end)) / rounded(width * design.end)
    name, course = dice.pick(("rise", tanh(u)), ("flash", exp(-(u**2))))
    size = dice.share(design.tolerance, 0.3)
    design.limit += size * named("course", course) * cos(2 * design.lines.flux)
    design.marks.append(Mark(len(design.shape.coordinates), middle, width))
    design.note(f"{name} {width:.0e} of {size:.0e}")


def oscillation(dice, design):
    cycles, size = dice.scale(1, 30), dice.share(design.tolerance, 0.3)
    course = sin(rounded(2 * np.pi * cycles / design.end) * TIME)
    design.limit += size * course * cos(2 * design.lines.flux)
    design.note(f"{cycles:.0f} cycles of {size:.0e}")


def _finished(dice, design):
    shape, epsilon = design.shape, design.epsilon
    correction = named("g", design.correction)
    phi = named("T", named("F", design.limit) + epsilon * correction)
    across = named("across_field", design.conductivity.replaced("phi", phi))
    along = across if design.parallel is None else design.parallel.replaced("phi", phi)
    vector = [named(f"B{k + 1}", each) for k, each in enumerate(design.lines.vector)]
    slope = named("slope", dot(vector, shape.gradient(correction)))
    drive = named("drive", (along - epsilon * across) * slope / named("BB", dot(vector, vector)))
    flux = [across * a + drive * b for a, b in zip(shape.gradient(phi), vector, strict=False)]
    loss = term(design.loss)
    source = loss.replaced("phi", phi) - loss - shape.divergence(flux)

    equation = {"conductivity": design.conductivity, "epsilon": epsilon}
    if design.parallel is not None:
        equation = {"conductivity": design.conductivity}
        equation["parallel_conductivity"] = design.parallel / epsilon
    tables = {"domain": shape.domain, "field": design.lines.table, "equation": equation}
    if design.end:
        equation["capacity"] = capacity = term(dice.pick(1, 1 + shape.label**2))
        source += capacity * phi.slope("t")
        tables |= {"time": {"end": design.end}, "initial": {"value": phi.replaced("t", 0)}}
    equation["source"] = source

    kinds = {face: dice.pick("value", "value", "inflow", "transfer") for face in shape.normals}
    if set(kinds.values()) == {"inflow"}:
        kinds[shape.walls[1]] = "transfer"
    boundary, transfer = {}, dice.scale(1, 30)
    for face, kind in kinds.items():
        inflow = dot(flux, shape.normals[face])
        boundary[face] = {
            "value": {"value": phi},
            "inflow": {"inflow": inflow},
            "transfer": {"transfer": transfer, "ambient": phi + inflow / transfer},
        }[kind]
    return Case(
        ", ".join([*design.notes, "walls " + "/".join(kinds.values())]),
        tables | {"boundary": boundary, "solver": {"tolerance": design.tolerance}},
        *sample(shape, design.marks, design.end),
        lambda points, _: phi(shape.at(points)),
        shape.engines_for(design.waves, design.lines.are_simple),
        is_costly=bool(design.end) and len(shape.coordinates) == 3,
    )


_IN_SPACE = (harmonic, harmonic, harmonic_in_flux, conductivity_harmonic, spot, layer)
_NONLINEAR = (spitzer, spitzer, stiff_transport, radiation)


def linear(dice):
    design = start(dice, digits=7)
    if dice.chance(0.8):
        design.tolerance = max(design.tolerance, 1e-6)
        dice.pick(*_IN_SPACE)(dice, design)
    return _finished(dice, design)


def nonlinear(dice):
    design = start(dice, digits=6)
    dice.pick(*_NONLINEAR)(dice, design)
    if dice.chance(0.3):
        design.tolerance = max(design.tolerance, 1e-5)
        dice.pick(*_IN_SPACE)(dice, design)
    return _finished(dice, design)


def transient(dice):
    design = start(dice, digits=4)
    design.end = dice.scale(0.02, 2)
    dice.pick(pulse, pulse, oscillation)(dice, design)
    if len(design.shape.coordinates) == 2 and dice.chance(0.3):
        dice.pick(*_NONLINEAR)(dice, design)
    return _finished(dice, design)
