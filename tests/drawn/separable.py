"""The families whose answers come from separating the variables, and their features.

A feature is a function that takes the dice and a Separable, and changes it. To add one, write it
and name it in a family at the end of this file.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from drawn import fields, shapes, signals
from drawn.case import Mark
from drawn.dice import rounded
from drawn.formulas import cos, dot, exp, heaviside, symbol, tanh, term
from drawn.separation import Datum, Separable

#: A harmonic in the source is at most this many times the smooth heating.
_STRONGEST = 1e4
#: The harmonics of a spot are kept down to this share of its mean.
_FAINTEST = 1e-12
#: A transient with more waves than this across its domain is asked for three digits at most.
_SHARP = 20


def start(dice, shape, digits, time=None):
    """A smooth problem, with a tolerance of at most so many digits, to which features are added.

    `time` is `end` for a transient, and `frequency` for a periodic state.
    """
    is_crossed = shape.is_flat and dice.chance(0.25)
    lines = (fields.crossing if is_crossed else fields.along)(dice, shape)
    epsilon = dice.pick(1e-11, 1e-12, 0.0) if shape.field else dice.epsilon()
    digits = min(digits, 5 if shape.field else 7, 6 if len(shape.coordinates) == 3 else 7)
    steepness = shape.typical_steepness
    # Lines that end on a wall of fixed φ leave the source no effect, which suits no problem in
    # time. At ε = 0 they could not join two such walls at all.
    may_hold = not is_crossed or (epsilon and not time)
    kinds = ["value"] * (3 if may_hold else 0) + ["inflow", rounded(steepness * dice.scale(1, 30))]
    walls = {face: dice.pick(*kinds) for face in shape.walls if face}
    needs_sink = set(walls.values()) == {"inflow"}
    problem = Separable(
        shape,
        lines,
        epsilon,
        dice.decade(2, digits),
        walls,
        level=dice.pick(0, 0, 0.1, 1),
        sink=rounded(steepness**2 * dice.scale(1, 10)) if needs_sink or dice.chance(0.1) else 0,
        heating=rounded(6 * steepness**2),
        conductivity=term(dice.pick(1, 1 + dice.between(-0.7, 3) * shape.label)),
    )
    problem.note(
        "walls " + "/".join(k if isinstance(k, str) else "transfer" for k in walls.values())
    )
    signal = None
    if time:
        problem.capacity = term(dice.pick(1, dice.scale(0.3, 3) * (1.5 - shape.label)))
        value = dice.scale(0.03, 0.5) / steepness**2
        problem.time = {time: rounded(value if time == "end" else dice.scale(0.3, 300) / value)}
        signal = signals.switched_on(dice, problem.time["end"]) if time == "end" else None
    profile = dice.pick(1, 1.5 - shape.label, 2 * exp(-3 * shape.label))
    problem.data.append(Datum("source", problem.heating * profile, signal=signal))
    if time != "end":
        problem.data += [Datum(face, dice.between(0.1, 1)) for face in walls if dice.chance(0.6)]
    if is_crossed and "value" in walls.values():
        problem.level = problem.level or 1
    return problem


def _harmonic(dice, shape):
    """A harmonic of the angles, as its orders, its formula and its series."""
    orders = [dice.order(shape.highest)]
    if len(shape.angles) == 2:
        low = dice.whole(0, 3)
        orders = dice.pick([orders[0], 0], [0, orders[0]], [orders[0], low], [low, orders[0]])
    if shape.periodic[0]:
        orders, phase = (orders[0], *(-n for n in orders[1:])), dice.pick(0, dice.between(0, 6))
        return orders, cos(dot(orders, shape.angles) + phase), ((orders, 1.0, phase),)
    if len(orders) == 1:
        return tuple(orders), cos(orders[0] * shape.angles[0]), ((tuple(orders), 1.0, 0.0),)
    (m, n), (first, second) = orders, shape.angles
    return (m, n), cos(m * first) * cos(n * second), (((m, n), 0.5, 0.0), ((m, -n), 0.5, 0.0))


def _bump(dice, problem, width):
    """A Gaussian of about this half-width in r, which is smooth on an axis."""
    return exp(-(_distance(dice, problem, width) ** 2))


def _distance(dice, problem, width):
    """The distance in r from a place that is drawn and marked, in units of the width."""
    shape, place = problem.shape, dice.between(0.25, 0.85)
    problem.marks.append(Mark(0, place, width))
    if shape.has_axis:
        return (shape.label - place**2) / rounded(2 * place * width)
    return (shape.label - place) / width


def source_harmonic(dice, problem, where="source"):
    shape = problem.shape
    share = dice.share(problem.tolerance, 3)
    if shape.field:
        # The lines even this harmonic out, so it must leave no trace but its mean.
        order, is_toroidal = dice.order(shape.highest), len(shape.angles) == 2
        pattern = cos(order * shape.angles[-1])
        envelope = shape.label ** min(order, 4) if shape.has_axis else 1
        profile = rounded(problem.heating * max(share, 0.1)) * envelope
        datum = Datum(where, profile * pattern)
        if is_toroidal:
            # It resonates only through the surfaces' own harmonics, which halve with each order.
            datum = Datum(where, profile, pattern, (), resonant=0.5**order)
        orders = (order,)
    else:
        orders, pattern, series = _harmonic(dice, shape)
        stiffness = shape.typical(problem.conduction(dot(orders, shape.angles)))
        size = share * min(problem.heating + stiffness, _STRONGEST * problem.heating)
        envelope = dice.pick(1, 4 * shape.label * (1 - shape.label))
        if shape.has_axis:
            envelope = shape.r ** min(orders[0], 8)
        datum = Datum(where, rounded(size) * envelope, pattern, series)
    problem.data.append(datum)
    problem.note(f"{where} harmonic {list(orders)} of {share:.0e}", max(map(abs, orders)))


def wall_harmonic(dice, problem):
    """If the lines lie in the wall it has a layer of width √ε, so ε is kept moderate."""
    face, share = dice.pick(*problem.walls), dice.share(problem.tolerance, 1)
    orders, pattern, series = _harmonic(dice, problem.shape)
    if not problem.lines.are_crossing:
        problem.epsilon = max(problem.epsilon, dice.decade(0, 3))
    waves = max(map(abs, orders))
    # The layer is thin, so it needs this much more height to hold its share of the norm.
    size = min(share * np.sqrt(waves), 1) * (waves if problem.walls[face] == "inflow" else 1)
    problem.data.append(Datum(face, rounded(size), pattern, series))
    layer = 0 if problem.lines.are_crossing else 3 * np.sqrt(waves / np.sqrt(problem.epsilon))
    problem.note(f"harmonic {list(orders)} of {share:.0e} on {face}", max(waves, layer))


def _radial_order(dice, problem):
    order = dice.order(min(problem.shape.highest, 30 if problem.time else 100))
    # A harmonic of r² is twice as short at the wall as one of r.
    problem.radial_waves = max(problem.radial_waves, order * (1 + problem.shape.has_axis))
    return order, cos(order * np.pi * problem.shape.label)


def radial_harmonic(dice, problem, where="source"):
    (order, pattern), share = _radial_order(dice, problem), dice.share(problem.tolerance, 1)
    problem.data.append(Datum(where, rounded(share * problem.heating * order**2) * pattern))
    problem.note(f"{where} harmonic {order} in r of {share:.0e}", order)


def conductivity_harmonic(dice, problem):
    """A ripple of size A lowers the conductance by about A²/2."""
    order, pattern = _radial_order(dice, problem)
    size = rounded(np.sqrt(dice.share(problem.tolerance, 0.5)))
    problem.conductivity = problem.conductivity * (1 + size * pattern)
    problem.note(f"conductivity harmonic {order} in r of {size:.0e}", 2 * order)


def _width(dice, problem):
    return dice.scale(problem.shape.thinnest, max(0.05, 2 * problem.shape.thinnest))


def conductivity_layer(dice, problem):
    width, contrast = _width(dice, problem), dice.scale(0.02, 50)
    if problem.shape.thinnest > 0.01:
        contrast = rounded(contrast**0.3)
    u = _distance(dice, problem, width)
    # The resistivity of a poor conductor peaks more narrowly than its conductivity dips.
    problem.marks[-1] = problem.marks[-1]._replace(width=width * np.sqrt(min(contrast, 1)))
    options = [("barrier", exp(-(u**2)), 2 / width), ("step", (1 + tanh(u)) / 2, 2 / width)]
    options += [("jump", heaviside(u), np.inf)] * (problem.shape.thinnest < 0.01)
    name, layer, waves = dice.pick(*options)
    problem.conductivity = problem.conductivity * (1 + rounded(contrast - 1) * layer)
    problem.note(f"{name} {width:.0e} x{contrast:.0e}", waves)


def source_layer(dice, problem, where="source"):
    width, share = _width(dice, problem), dice.share(problem.tolerance, 3)
    size = rounded(share * problem.heating / width / 2)
    problem.data.append(Datum(where, size * _bump(dice, problem, width)))
    problem.note(f"{where} layer {width:.0e} of {share:.0e}", 1 / width)


def _angular_spot(dice, problem, axis, width):
    """exp(c (cos(θ − θ₀) − 1)) and its series, with a mirror image if the angle has ends."""
    shape, sharpness = problem.shape, rounded(2 / width**2)
    angle, turn = shape.angles[axis], 2 * np.pi if shape.periodic[axis] else np.pi
    middle = rounded(turn * dice.between(0.1, 0.9))
    problem.marks.append(Mark(axis + 1, middle / turn, width / turn))
    sizes = special.ive(np.arange(20 / width), sharpness)
    sizes = sizes[sizes > _FAINTEST * sizes[0]]
    pattern, series = exp(sharpness * (cos(angle - middle) - 1)), [((), sizes[0], 0.0)]
    series += [((m,), 2 * size, -m * middle) for m, size in enumerate(sizes) if m]
    if shape.periodic[axis]:
        return pattern, tuple(series)
    mirrored = tuple((orders, 2 * size * np.cos(phase), 0.0) for orders, size, phase in series)
    return pattern + exp(sharpness * (cos(angle + middle) - 1)), mirrored


def spot(dice, problem, where="source"):
    """A spot of heating. On a shaped domain it is round, and in a torus it is a beam's."""
    shape, share = problem.shape, dice.share(problem.tolerance, 3)
    width = dice.scale(0.03 if problem.time else 0.015, 0.12)
    if shape.field:
        unit = dice.between(0.2, 0.75), dice.between(0.1, 0.9), 0.0
        problem.marks += [Mark(0, unit[0], width), Mark(1, unit[1], width)]
        middle, _ = shape.place(*unit[: len(shape.coordinates)])
        reach = rounded(2 * width / shape.typical_steepness)
        pairs = zip(shape.coordinates, middle, strict=True)
        squares = sum((symbol(name) - rounded(at)) ** 2 for name, at in pairs if name != "zeta")
        profile, pattern, series = exp(-squares / reach**2), 1, (((), 1.0, 0.0),)
        if len(shape.angles) == 2:
            pattern, series = _angular_spot(dice, problem, 1, dice.scale(0.05, 0.5))
            series = series[:1]
    else:
        width = min(width, 0.04) if shape.has_axis else max(width, shape.thinnest)
        breadth = dice.scale(0.4 if "end" in problem.time or shape.highest < 100 else 0.1, 0.6)
        # The pattern has no value on an axis, so the profile is made to vanish there.
        profile = _bump(dice, problem, width) * (shape.label**4 if shape.has_axis else 1)
        pattern, series = _angular_spot(dice, problem, 0, breadth)
    r = (np.arange(200) + 0.5) / 200
    mean = series[0][1] * shape.over_surfaces(profile, r).sum() / shape.over_surfaces(1, r).sum()
    size = rounded(share * problem.heating / mean)
    problem.data.append(
        Datum(where, size * profile, pattern, series, resonant=float("zeta" in shape.coordinates))
    )
    problem.note(f"{where} spot {width:.0e} of {share:.0e}", 1 / width)


def smooth_heating(dice, problem, where="source"):
    profile = exp(-(((problem.shape.label - dice.between(0, 0.6)) / dice.between(0.2, 0.5)) ** 2))
    problem.data.append(Datum(where, problem.heating * profile))
    problem.note(f"smooth {where}", 3)


def wall_drive(dice, problem):
    problem.data.append(Datum(face := dice.pick(*problem.walls), dice.between(0.3, 1)))
    problem.note(f"driven at {face}", 20)


def passing(dice, problem, feature):
    """Add a feature of the source or a wall, and let it come and go."""
    feature(dice, problem)
    datum, end = problem.data[-1], problem.time["end"]
    if datum.where != "source":
        # A wall's value that jumps makes the flux infinite.
        datum.signal = dice.pick(signals.smooth_pulse, signals.oscillation)(dice, end)
    else:
        datum.signal = dice.pick(*signals.PASSING)(dice, end)
        if feature is not source_harmonic:
            datum.profile = rounded(0.2 * end / datum.signal.duration) * datum.profile
    problem.note(datum.signal.name)


def _any_shape(dice):
    return dice.pick(*shapes.SYMMETRIC, *shapes.SHAPED)(dice)


def _with(dice, problem, first, others=()):
    """Add one feature, and a third of the time one of the others."""
    first(dice, problem)
    if others and dice.chance(1 / 3):
        dice.pick(*others)(dice, problem)
    return problem.case()


def harmonics(dice):
    problem = start(dice, _any_shape(dice), digits=7)
    first = dice.pick(*[source_harmonic] * 4, radial_harmonic, conductivity_harmonic)
    return _with(dice, problem, first, (source_harmonic, conductivity_layer))


def wall_harmonics(dice):
    problem = start(dice, dice.pick(*shapes.SYMMETRIC)(dice), digits=6)
    return _with(dice, problem, wall_harmonic, (source_harmonic,))


def spots(dice):
    return _with(dice, start(dice, _any_shape(dice), digits=6), spot, (conductivity_layer,))


def strata(dice):
    problem = start(dice, _any_shape(dice), digits=6)
    first = dice.pick(conductivity_layer, conductivity_layer, source_layer)
    return _with(dice, problem, first, (source_layer, source_harmonic))


def steady(dice, digits):
    """A milder steady problem, for a family that will make it nonlinear."""
    problem = start(dice, _any_shape(dice), digits)
    return _with(dice, problem, dice.pick(*[smooth_heating] * 3, source_harmonic, source_layer))


def transients(dice, is_mild=False):
    shape = _any_shape(dice)
    problem = start(dice, shape, digits=4 if is_mild or len(shape.angles) == 2 else 5, time="end")
    features = [smooth_heating]
    if not is_mild:
        features += [smooth_heating, source_harmonic, source_layer, spot, wall_drive]
    passing(dice, problem, dice.pick(*features))
    if not is_mild and dice.chance(0.15):
        conductivity_layer(dice, problem)
    if problem.waves > _SHARP:
        problem.tolerance = max(problem.tolerance, 1e-3)
    return replace(problem.case(), is_costly=problem.waves > _SHARP or len(shape.angles) == 2)


def waves(dice, is_mild=False):
    shape = _any_shape(dice)
    problem = start(dice, shape, digits=5 if is_mild else 6, time="frequency")
    # The wave is judged by its own size, so it always has a part that the lines do not even out.
    dice.pick(smooth_heating, smooth_heating if is_mild else source_layer)(
        dice, problem, "modulation"
    )
    if not is_mild and dice.chance(0.6):
        dice.pick(source_harmonic, radial_harmonic, spot)(dice, problem, "modulation")
    if not is_mild and dice.chance(0.2):
        conductivity_layer(dice, problem)
    depth = 1 / np.sqrt(np.pi * problem.time["frequency"] * 6 / problem.heating)
    problem.marks += [Mark(0, 0.0, min(depth, 0.1) / 2), Mark(0, 1.0, min(depth, 0.1) / 2)]
    problem.radial_waves = max(problem.radial_waves, int(0.5 / depth))
    problem.note(f"frequency {problem.time['frequency']:g}", 0.5 / depth)
    return problem.case()
