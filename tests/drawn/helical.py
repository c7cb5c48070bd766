"""Islands and ripples, whose harmonics couple, by Galerkin's method in x and one helical angle.

With h = mθ − nζ, the flux function ψ(x, h) and the conductivity are even in h. So φ is a sum of
a_j(x) cos(jh), which also meets the insulated ends of a box that is not periodic.
"""

from functools import cache

import numpy as np
from scipy import sparse

from drawn import fields, shapes
from drawn.case import Case, Mark, panels, sample
from drawn.dice import rounded
from drawn.formulas import cos, dot, term
from drawn.radial import Elements, solve_held

#: The degree in x and the number of harmonics, by whether the answer is the fine one.
_DEGREES, _HARMONICS = {False: 7, True: 9}, {False: 14, True: 20}


def _start(dice, highest):
    """A box, the order m, the helical angle, and the twist that `fields.by_flux` needs."""
    shape = dice.pick(shapes.box, shapes.periodic_box, *[shapes.doubly_periodic_box] * 2)(dice)
    order = dice.order(highest)
    return shape, order, *fields.helix(dice, shape, order)


def islands(dice):
    """An island from a third of the width at which it begins to flatten φ, to three times that."""
    shape, order, phase, twist = _start(dice, 12)
    epsilon, place, shear = dice.decade(2, 12), dice.between(0.3, 0.7), dice.between(0.5, 3)
    x, wavenumber = shape.label, phase.slope("y")({})
    critical = epsilon**0.25 * np.sqrt(8 / (wavenumber * shear))
    width = min(critical * dice.scale(0.3, 3), 0.35)
    size = rounded(shear * (width / 4) ** 2 / (place * (1 - place)))
    psi = shear / 2 * (x - place) ** 2 + size * x * (1 - x) * cos(phase)
    name = f"island {order} of width {width:.0e}, {width / critical:.1f} of the critical"
    lines = fields.by_flux(name, shape, psi, 1, twist)
    # The island changes φ by about its width, over a band of that width.
    digits = int(np.clip(np.ceil(2 - 1.5 * np.log10(width)), 3, 6))
    marks = [Mark(0, place, min(critical, width, 0.1) / 2)]
    waves = max(4 * order, 3 / min(critical, width))
    return _case(
        dice, shape, lines, phase, term(1), epsilon, dice.decade(digits - 1, digits), marks, waves
    )


def field_ripples(dice):
    """The ripple of a set of coils, which bends the lines and resonates nowhere."""
    shape, order, phase, twist = _start(dice, 100)
    x, tolerance = shape.label, dice.decade(2, 6)
    steepest = min(0.5 / phase.slope("y")({}), 0.4)
    size = rounded(min(8 * dice.share(tolerance, 0.05), steepest))
    psi = x + size * x * (1 - x) * cos(phase)
    lines = fields.by_flux(
        f"ripple {order} of {size:.0e}", shape, psi, dice.pick(1, 3), twist, True
    )
    return _case(dice, shape, lines, phase, term(1), dice.decade(0, 8), tolerance, [], 2 * order)


def conductivity_ripples(dice):
    """A conductivity that varies along the surfaces, in stripes or as a chequerboard."""
    shape, order, phase, twist = _start(dice, 100)
    x, tolerance = shape.label, dice.decade(2, 6)
    size = rounded(np.sqrt(dice.share(tolerance, 0.4)))
    lines = fields.by_flux(f"conductivity ripple {order} of {size:.0e}", shape, x, 1, twist, True)
    across = int(np.clip(phase.slope("y")({}) / np.pi, 1, 6))
    conductivity = 1 + size * dice.pick(x, cos(across * np.pi * x)) * cos(phase)
    return _case(
        dice, shape, lines, phase, conductivity, dice.decade(0, 12), tolerance, [], 2 * order
    )


def _case(dice, shape, lines, phase, conductivity, epsilon, tolerance, marks, waves):
    source = dice.pick(term(0), term(4), 8 * shape.label)
    inner = dice.pick({"value": 1}, {"value": 1}, {"inflow": 1})
    depth = float(np.clip(np.sqrt(epsilon) / phase.slope("y")({}), 2e-4, 0.05))
    marks = [*marks, Mark(0, 0.0, depth), Mark(0, 1.0, depth)]
    walls = {"x_min": inner, "x_max": {"value": 0}}
    ends = panels(marks, 12, ratio=2.0)

    @cache
    def solved(fine):
        elements, count = Elements(ends, _DEGREES[fine]), _HARMONICS[fine]
        matrix = _matrix(shape, lines, phase, conductivity, epsilon, elements, count)
        load = np.zeros((elements.values.shape[1], count))
        load[:, 0] = elements.load(source({"x": elements.nodes}))
        load[0, 0] += inner.get("inflow", 0)
        hats = elements.wall_hats[0 if "value" in inner else 1 :]
        held = {hat * count + j: float(hat == j == 0) for hat in hats for j in range(count)}
        return elements, solve_held(matrix, load.ravel(), held).reshape(load.shape)

    def answer(points, fine):
        elements, coefficients = solved(fine)
        angles = np.outer(phase(shape.at(points)), np.arange(_HARMONICS[fine]))
        return (elements.at(points[:, 0]) @ coefficients * np.cos(angles)).sum(axis=1)

    tables = {
        "domain": shape.domain,
        "field": lines.table,
        "equation": {"epsilon": epsilon, "conductivity": conductivity, "source": source},
        "boundary": {face: {"inflow": 0} for face in shape.normals} | walls,
        "solver": {"tolerance": tolerance},
    }
    engines = shape.engines_for(waves, lines.are_simple)
    return Case(f"{shape.name}, {lines.name}", tables, *sample(shape, marks), answer, engines)


def _matrix(shape, lines, phase, conductivity, epsilon, elements, count):
    """The mean over h of ∫ κ (∇φ·∇v + (1/ε − 1) (b·∇φ)(b·∇v)) dx."""
    angles = np.pi * (np.arange(3 * count) + 0.5) / (3 * count)
    at = {"x": elements.nodes[:, None], "y": angles / phase.slope("y")({}), "z": 0.0}
    kappa = conductivity(at) * np.outer(elements.weights, np.full(len(angles), 1 / len(angles)))
    parallel = kappa * (1 / epsilon - 1) / dot(lines.vector, lines.vector)(at)
    by_x, by_h = lines.vector[0](at), dot(lines.vector, shape.gradient(phase))(at)
    orders = np.arange(count)
    waves, turns = np.cos(np.outer(angles, orders)), -orders * np.sin(np.outer(angles, orders))

    def form(weight, test, trial):
        """Each function is given as its factors in x and in h."""
        blocks = (test[1].T * weight[:, None, :]) @ trial[1]
        middle = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        left, right = (
            sparse.kron(each, np.eye(count), format="bsr") for each in (test[0].T, trial[0])
        )
        return left @ (middle @ right)

    in_x, in_h = (elements.slopes, waves), (elements.values, turns)
    mixed = form(parallel * by_x * by_h, in_x, in_h)
    along = kappa * shape.steepness(phase)({}) ** 2 + parallel * by_h**2
    return form(kappa + parallel * by_x**2, in_x, in_x) + form(along, in_h, in_h) + mixed + mixed.T
