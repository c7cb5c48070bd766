"""Narrow bands in φ, in the source and in the capacity."""

from functools import cache

import numpy as np
from scipy import interpolate, linalg

from drawn import fields, kirchhoff, shapes, signals
from drawn.case import Case, Mark, panels, sample
from drawn.dice import rounded
from drawn.formulas import exp, term
from drawn.radial import running_integral

#: The cells and the steps in time of the enthalpy method, by whether it is the fine run.
_CELLS, _STEPS = {False: 300, True: 600}, {False: 400, True: 800}
#: Its Newton's method stops at a step this small, or fails after so many.
_SETTLED, _MOST_ITERATIONS = 1e-10, 50


def _tables(shape, lines, equation, walls, tolerance):
    return {
        "domain": shape.domain,
        "field": lines.table,
        "equation": equation,
        "boundary": {face: {"inflow": 0} for face in shape.normals} | walls,
        "solver": {"tolerance": tolerance},
    }


def source_bands(dice):
    """Radiation or heating in a band of φ, between plane walls at φ = 0 and 1.

    From φ″ = −S(φ) it follows that φ′² + 2∫S dφ is constant, so r(φ) is an integral. The source
    vanishes outside the walls' values, so φ is monotone, and there is only one such state.
    """
    shape, tolerance = dice.pick(*shapes.FLAT)(dice), dice.decade(2, 5)
    lines, narrow = (
        dice.pick(fields.along, fields.along, fields.crossing)(dice, shape),
        kirchhoff.peak(dice),
    )
    epsilon = dice.decade(0, 12) if lines.are_crossing else dice.epsilon()
    # The band multiplies the slope by this.
    jump = (1 + dice.share(4 * tolerance, 4)) ** dice.pick(1, 1, -1)
    marks = [Mark(0, edge, (narrow.high - narrow.low) / 2) for edge in (narrow.low, narrow.high)]

    def slowness(phi):
        return (1 + (jump**2 - 1) * (narrow.integral({"phi": phi}) + 0.5)) ** -0.5

    @cache
    def distance(fine):
        return running_integral(slowness, panels(marks, 16, 1.2 if fine else 1.5))

    length = float(distance(True)(np.ones(1))[0])

    def answer(points, fine):
        wanted = length * shape.r(shape.at(points))
        nodes = np.linspace(0, 1, 20001)
        phi = np.interp(wanted, distance(fine)(nodes), nodes)
        for _ in range(3):
            phi -= (distance(fine)(phi) - wanted) / slowness(phi)
        return phi

    along = shape.typical(lines.parallel_squared(shape, shape.r)) if lines.are_crossing else 0
    gain = 1 + along * (1 / epsilon - 1) if along else 1
    source = -gain * length**2 * (jump**2 - 1) / 2 * narrow.factor
    walls = {face: {"value": value} for value, face in enumerate(shape.walls)}
    return Case(
        f"{shape.name}, {lines.name}, {narrow.name} turns the slope x{jump:.4g}",
        _tables(shape, lines, {"epsilon": epsilon, "source": source}, walls, tolerance),
        *sample(shape, []),
        answer,
        shape.engines_for(np.inf, lines.are_simple),
    )


def latent_heats(dice):
    """An insulated plasma is heated evenly, so that its enthalpy is the heat that was put in."""
    shape = dice.pick(*shapes.SYMMETRIC, *shapes.SHAPED)(dice)
    lines, tolerance, end = fields.along(dice, shape), dice.decade(2, 5), dice.scale(0.01, 10)
    latent = dice.share(tolerance, 1)
    law, signal = (
        kirchhoff.with_peak(kirchhoff.peak(dice), latent),
        dice.pick(*signals.PASSING)(dice, end),
    )
    share = dice.pick(0, dice.between(0.2, 0.6))
    steady = rounded((1 - share) * (1 + latent) / end)
    passing = rounded(share * (1 + latent) / signal.total(np.linspace(0, end, 4001)).max())

    def answer(points, _):
        t = points[:, -1]
        return law.inverse(law.integral({"phi": 0.0}) + steady * t + passing * signal.total(t))

    equation = {
        "epsilon": dice.epsilon(),
        "capacity": law.factor,
        "source": steady + passing * signal.formula,
    }
    in_time = {"initial": {"value": 0}, "time": {"end": end}}
    return Case(
        f"{shape.name}, {lines.name}, {law.name}" + f", {signal.name}" * bool(share),
        _tables(shape, lines, equation, {}, tolerance) | in_time,
        *sample(shape, [], end),
        answer,
        shape.engines_for(1, lines.are_simple),
    )


def fronts(dice):
    """Heating drives a front of latent heat across the surfaces, towards a cold wall."""
    shape = dice.pick(shapes.box, shapes.periodic_box, shapes.disc, shapes.annulus)(dice)
    lines, tolerance = fields.along(dice, shape), dice.decade(2, 3)
    rate = shape.typical_steepness**2
    law = kirchhoff.with_peak(kirchhoff.peak(dice, 0, 0.5), dice.scale(0.05, 0.5))
    end = rounded(dice.between(0.2, 0.6) / rate)
    source = rounded(6 * rate) * dice.pick(term(1), 2 * exp(-3 * shape.label))
    march = cache(lambda fine: _enthalpy_method(shape, law, source, end, fine))
    equation = {"epsilon": dice.epsilon(), "capacity": law.factor, "source": source}
    in_time = {"initial": {"value": 0}, "time": {"end": end}}
    return Case(
        f"{shape.name}, {lines.name}, {law.name}",
        _tables(shape, lines, equation, {shape.walls[1]: {"value": 0}}, tolerance) | in_time,
        *sample(shape, [], end),
        lambda points, fine: march(fine)((points[:, -1], shape.r(shape.at(points)))),
        shape.engines_for(np.inf, lines.are_simple),
    )


def _enthalpy_method(shape, law, source, end, fine):
    """φ(t, r), by finite volumes and the backward difference of second order in the enthalpy."""
    cells, step = _CELLS[fine], end / _STEPS[fine]
    nodes = np.linspace(0, 1, cells + 1)
    faces = (nodes[1:] + nodes[:-1]) / 2
    conductance = cells * shape.over_surfaces(shape.steepness(shape.r) ** 2, faces)
    middles, sizes = (
        np.append(0.25 / cells, nodes[1:-1]),
        np.append(0.5, np.ones(cells - 1)) / cells,
    )
    volumes, heating = (sizes * shape.over_surfaces(each, middles) for each in (1, source))
    before = np.append(0, conductance[:-1])
    bands = np.array([-before, before + conductance, -conductance])
    temperatures = np.linspace(-1, 9, 400_001)
    enthalpies = law.integral({"phi": temperatures})
    slopes = np.diff(temperatures) / np.diff(enthalpies)
    history, states = [np.full(cells, law.integral({"phi": 0.0}))] * 2, [np.zeros(cells + 1)]
    for k in range(_STEPS[fine]):
        weight, known = (1.5, 2 * history[1] - history[0] / 2) if k else (1.0, history[1])
        enthalpy = history[1].copy()
        for _ in range(_MOST_ITERATIONS):
            piece = np.searchsorted(enthalpies, enthalpy) - 1
            phi = np.append(temperatures[piece] + slopes[piece] * (enthalpy - enthalpies[piece]), 0)
            gain = np.diff(conductance * np.diff(phi), prepend=0) + heating
            matrix = bands * slopes[piece]
            matrix[1] += weight * volumes / step
            residual = gain - volumes * (weight * enthalpy - known) / step
            enthalpy += (
                change := linalg.solve_banded((1, 1), matrix, residual, check_finite=False)
            )
            if np.abs(change).max() < _SETTLED:
                break
        else:
            raise RuntimeError("the enthalpy method did not settle")
        history = [history[1], enthalpy]
        states.append(phi)
    times = np.linspace(0, end, len(states))
    return interpolate.RegularGridInterpolator((times, nodes), np.array(states))
