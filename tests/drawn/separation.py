"""Linear problems that separate into harmonics of the angles, and their answers.

Each harmonic a(r) cos(m·θ + δ) obeys an equation in r alone, which Galerkin's method solves. In
time, that equation's eigenvectors each follow the data in closed form. On a shaped domain ε is so
small that φ is constant on each surface, and the equation is the mean over that surface.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import linalg

from drawn.case import Case, Mark, panels, sample
from drawn.dice import rounded
from drawn.fields import Lines
from drawn.formulas import PHI, Term, dot, term
from drawn.radial import Elements, solve_held
from drawn.shapes import Shape
from drawn.signals import Signal

#: The degree of the polynomials in r, by whether the answer is the fine one. A transient has a
#: looser tolerance and dense matrices, so its degree is lower.
_DEGREES, _DEGREES_IN_TIME = {False: 9, True: 12}, {False: 6, True: 8}
#: A mode in time that is this much faster than the slowest follows the data at once.
_INSTANT = 1e-13
#: The limit is solved at this ε, whose effect is far below round-off.
_LEAST_EPSILON = 1e-30


@dataclass
class Datum:
    """A part of the source, of the modulation, or of a wall's data: `profile` times `pattern`.

    The profile depends on r alone, except on a shaped domain. The `series` lists the pattern's
    harmonics, as their orders m, their amplitude and their phase δ. By default it is the number 1.
    In a torus, `resonant` bounds the share of the datum that is in step with the field's lines.
    """

    where: str
    profile: Term | float
    pattern: Term | float = 1
    series: tuple = (((), 1.0, 0.0),)
    signal: Signal | None = None
    resonant: float = 0.0

    @property
    def formula(self):
        return term(self.profile) * self.pattern * (self.signal.formula if self.signal else 1)


@dataclass
class Separable:
    """A problem while it is being drawn. Each feature changes it in place.

    Attributes:
        walls: For each wall, `value`, `inflow`, or a number that is its transfer.
        level: The φ that there would be without any `data`, from which a transient starts.
        sink: The source loses this times the excess of φ over that level.
        heating: A source of this size raises φ by about one.
        waves: The most waves that any datum has across the domain, or that it takes to draw it.
        radial_waves: The order of the highest harmonic in r.
    """

    shape: Shape
    lines: Lines
    epsilon: float
    tolerance: float
    walls: dict
    level: float
    sink: float
    heating: float
    conductivity: Term
    capacity: Term | None = None
    time: dict = field(default_factory=dict)
    data: list = field(default_factory=list)
    marks: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    waves: float = 0
    radial_waves: int = 0

    def note(self, words, waves=0):
        self.notes.append(words)
        self.waves = max(self.waves, waves)

    def conduction(self, formula):
        """∇f·u/κ for φ = f, which is |∇f|² with the part along the field taken 1/ε times."""
        excess = 1 / max(self.epsilon, _LEAST_EPSILON) - 1
        gradient = self.shape.gradient(formula)
        if formula is self.shape.label and not self.lines.are_crossing:
            return dot(gradient, gradient)
        return dot(gradient, gradient) + excess * self.lines.parallel_squared(self.shape, formula)

    def case(self):
        marks = self.marks + self._marks_of_harmonics()
        end, dimension = self.time.get("end"), len(self.shape.coordinates)
        events = [each for datum in self.data if datum.signal for each in datum.signal.events]
        moments = [Mark(dimension, time / end, length / end) for time, length in events]
        points, weights = sample(self.shape, marks + moments, end)
        ends = panels([each for each in marks if each.axis == 0], max(10, self.radial_waves))
        degrees = _DEGREES_IN_TIME if end else _DEGREES
        answers = cache(lambda fine: _Answer(self, ends, degrees[fine]))
        # The tolerance is kept well above what the answer leaves out.
        neglected = self._neglected(points, weights)
        while self.tolerance < min(10 * neglected, 1e-2):
            self.tolerance = rounded(10 * self.tolerance)
        return Case(
            ", ".join([self.shape.name, self.lines.name, *self.notes]),
            self._tables(),
            points,
            weights,
            lambda at, fine: answers(fine)(at),
            self.shape.engines_for(self.waves, self.lines.are_simple),
            neglected,
        )

    def _total(self, where):
        return term(sum(datum.formula for datum in self.data if datum.where == where))

    def _tables(self):
        boundary = {face: {"inflow": 0} for face in self.shape.normals}
        for face, kind in self.walls.items():
            data = self._total(face) + (0 if kind == "inflow" else self.level)
            is_named = isinstance(kind, str)
            boundary[face] = {kind: data} if is_named else {"transfer": kind, "ambient": data}
        equation = {
            "epsilon": self.epsilon,
            "conductivity": self.conductivity,
            "source": self._total("source") - self.sink * (PHI - self.level),
        }
        tables = {"domain": self.shape.domain, "field": self.lines.table, "equation": equation}
        if self.time:
            tables["time"], equation["capacity"] = self.time, self.capacity
        if "end" in self.time:
            tables["initial"] = {"value": self.level}
        if "frequency" in self.time:
            equation["modulation"] = self._total("modulation")
        return tables | {"boundary": boundary, "solver": {"tolerance": self.tolerance}}

    def _marks_of_harmonics(self):
        """A harmonic has a layer at each wall, and one where it is constant along the lines."""
        shape, r = self.shape, np.linspace(0, 1, 2001)
        marks, thinnest = [], 0.05 if "end" not in self.time else 0.01
        for orders in {max(datum.series)[0] for datum in self.data if datum.series} - {()}:
            phase = dot(orders, shape.angles)
            rate = shape.typical(self.conduction(phase)) / shape.typical(
                self.conduction(shape.label)
            )
            thinnest = min(thinnest, max(1e-5, 1 / np.sqrt(rate + 1)))
            if len(orders) == 2 and self.epsilon:
                turning = shape.over_surfaces(dot(self.lines.vector, shape.gradient(phase)), r)
                for k in np.flatnonzero(np.diff(turning > 0)):
                    slope = (turning[k + 1] - turning[k]) / r[1]
                    width = self.epsilon**0.25 / np.sqrt(abs(slope))
                    marks.append(Mark(0, r[k] - turning[k] / slope, min(width, 0.1)))
        walls = zip((0.0, 1.0), shape.walls, strict=True)
        return marks + [Mark(0, place, thinnest) for place, face in walls if face]

    def _neglected(self, points, weights):
        """A bound on the variation along the lines that the mean over a surface leaves out.

        That is about ε L² f/κ for lines of length L. In a torus, a source that varies in both
        angles also drives a layer on each rational surface. Its width is w = (ε L²/a²)^(1/4) over
        the root of the shear, and it adds about w^(5/2) to the norm.
        """
        if not self.shape.field:
            return 0.0
        at = self.shape.at(points)
        small = self.epsilon * (self.shape.connection * self.shape.typical_steepness) ** 2
        bound = 10 * small
        for datum in self.data:
            ratio = (datum.formula / self.heating / self.conductivity)(at) + 0 * weights
            size = np.sqrt(np.average(ratio**2, weights=weights))
            bound += size * (10 * small + 30 * datum.resonant * small**0.625)
        return float(bound)


class _Answer:
    """The solution of a Separable, with polynomials of one degree on these panels."""

    def __init__(self, problem, ends, degree):
        self.problem, shape = problem, problem.shape
        self.elements = elements = Elements(ends, degree, "value" not in problem.walls.values())
        self.sides = {face: side for side, face in enumerate(shape.walls) if face}
        self.areas = {
            face: shape.over_surfaces(shape.steepness(shape.r), [float(side)])[0]
            for face, side in self.sides.items()
        }
        # Where the label is r², its gradient is 2r times that of r.
        stretch = 4 * elements.nodes**2 if shape.has_axis else 1
        across = self._mean(problem.conductivity * problem.conduction(shape.label)) / stretch
        self.common = elements.stiffness(across) + elements.mass(self._mean(problem.sink))
        for face, kind in problem.walls.items():
            if not isinstance(kind, str):
                trace = elements.at(np.array([float(self.sides[face])]))
                self.common = self.common + kind * self.areas[face] * (trace.T @ trace)
        self.mass = elements.mass(self._mean(problem.capacity)) if problem.time else None
        self.matrix, self.decay = cache(self._matrix), cache(self._decay)

    def __call__(self, points):
        problem, at = self.problem, self.problem.shape.at(points)
        basis = self.elements.at(problem.shape.r(at))
        angles = [angle(at) for angle in problem.shape.angles]
        phi, wave = np.full(len(points), float(problem.level)), np.zeros(len(points), complex)
        for datum in problem.data:
            profile = self._mean(datum.profile)
            for orders, amplitude, phase in datum.series:
                turned = sum(m * angle for m, angle in zip(orders, angles, strict=False))
                pattern = amplitude * np.cos(turned + phase)
                response = self._response(datum, profile, orders)
                if datum.where == "modulation":
                    wave += pattern * (basis @ response)
                elif datum.signal:
                    phi += pattern * self._in_time(datum.signal, orders, response, basis, at["t"])
                else:
                    phi += pattern * (basis @ response)
        return np.array([phi, wave]) if "frequency" in problem.time else phi

    def _mean(self, formula):
        return self.problem.shape.over_surfaces(formula, self.elements.nodes)

    def _matrix(self, orders):
        if not any(orders):
            return self.common
        problem = self.problem
        along = problem.conductivity * problem.conduction(dot(orders, problem.shape.angles))
        return self.common + self.elements.mass(self._mean(along))

    def _held(self, orders):
        """The unknowns that a wall fixes. On an axis, every harmonic but the mean vanishes."""
        sides = [self.sides[face] for face, kind in self.problem.walls.items() if kind == "value"]
        sides += [0] if self.problem.shape.has_axis and any(orders) else []
        return {self.elements.wall_hats[side]: 0.0 for side in sides}

    def _response(self, datum, profile, orders):
        """The coefficients of the steady or periodic response to one harmonic of a datum."""
        matrix, held, load = self.matrix(orders), self._held(orders), self.elements.load(profile)
        if datum.where == "modulation":
            matrix = matrix + 2j * np.pi * self.problem.time["frequency"] * self.mass
        elif datum.where != "source":
            side, kind = self.sides[datum.where], self.problem.walls[datum.where]
            gain = {"value": 0, "inflow": 1}.get(kind, kind)
            load = gain * datum.profile * self.areas[datum.where] * self.elements.walls[side]
            if kind == "value":
                held[self.elements.wall_hats[side]] = datum.profile
        return solve_held(matrix, load, held)

    def _decay(self, orders):
        """The times in which the modes decay, and the modes, normalised by the steady matrix."""
        matrix, mass = self.matrix(orders).toarray(), self.mass.toarray()
        free = np.setdiff1d(np.arange(len(mass)), list(self._held(orders)))
        times, vectors = linalg.eigh(mass[np.ix_(free, free)], matrix[np.ix_(free, free)])
        kept = times > _INSTANT * times[-1]
        modes = np.zeros((len(mass), kept.sum()))
        modes[free] = vectors[:, kept]
        return times[kept], modes

    def _in_time(self, signal, orders, steady, basis, t):
        decays, modes = self.decay(orders)
        times, which = np.unique(t, return_inverse=True)
        shares = (self.mass @ steady) @ modes / decays
        lags = modes @ (shares[:, None] * signal.lag(1 / decays[:, None], times))
        states = steady[:, None] * signal.formula({"t": times}) - lags
        states = np.broadcast_to(states, (len(steady), len(times)))
        entries = basis.tocoo()
        return np.bincount(entries.row, entries.data * states[entries.col, which[entries.row]])
