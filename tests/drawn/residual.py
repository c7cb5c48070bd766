"""Checks an answer against the text of its own problem, by finite differences.

It reads only the tables as they are written, so it shares no step with the answer's derivation.
Differences lose digits as 1/ε, so it suits a problem whose ε is not small.
"""

import numpy as np

from drawn.formulas import FUNCTIONS

#: The step of the differences, in space, and as a share of a run or of a period.
_STEP, _STEP_IN_TIME = 2e-5, 1e-6
#: A periodic state is linear in its modulation, which is therefore taken this small.
_MODULATION = 0.01


class _Names(dict):
    """The values of the names in a formula. A parameter is evaluated when it is first used."""

    def __init__(self, tables, values):
        super().__init__(FUNCTIONS | values)
        self.formulas = dict(tables.get("parameters", {}))
        if tokamak := tables["field"].get("solovev"):
            major, minor = tokamak["major_radius"], tokamak["minor_radius"]
            squares = f"((R*Z/{tokamak['elongation']})^2 + (R^2 - {major}^2)^2/4)"
            self.formulas["psi_n"] = f"{squares}/{minor * major}^2"

    def __missing__(self, name):
        self[name] = self.evaluate(self.formulas[name])
        return self[name]

    def evaluate(self, formula):
        """The text is the generator's own, so Python may run it."""
        return eval(formula.replace("^", "**"), {}, self) if isinstance(formula, str) else formula


class _Equation:
    """The terms of the equation for a function φ of points, whose last column is the time."""

    def __init__(self, case, phi, modulation=0.0):
        self.tables, self.phi, self.modulation = case.written, phi, modulation
        self.coordinates = case.problem.domain.coordinates
        if "perturbations" in self.tables["field"]:
            self.coordinates = ("R", "zeta", "Z")

    def value(self, formula, at):
        names = dict(zip((*self.coordinates, "t"), at.T, strict=True))
        if "phi" in str(formula):
            names["phi"] = self.phi(at)
        return _Names(self.tables, names).evaluate(formula) + np.zeros(len(at))

    def radius(self, at):
        return at[:, 0] if self.coordinates[0] == "R" else 1.0

    def slope(self, function, at, axis, step=_STEP):
        shift = step * np.eye(at.shape[1])[axis]
        ahead, behind = np.split(function(np.vstack([at + shift, at - shift])), 2)
        is_angle = self.coordinates[axis : axis + 1] == ("zeta",)
        return (ahead - behind) / (2 * step) / (self.radius(at) if is_angle else 1)

    def direction(self, at):
        field = dict(self.tables["field"])
        if "B" in field:
            vector = [self.value(each, at) for each in field["B"]]
        else:
            if tokamak := field.get("solovev"):
                size = tokamak["elongation"] * tokamak["minor_radius"] ** 2
                field["psi"] = f"{size / (2 * tokamak['safety_factor'])}*psi_n"
                field["guide"] = tokamak["major_radius"]
            last = len(self.coordinates) - 1
            slopes = [self.slope(lambda p: self.value(field["psi"], p), at, k) for k in (0, last)]
            vector = [-slopes[1], slopes[0]]
            vector.insert(3 - last, self.value(field["guide"], at))
        return (vector / np.linalg.norm(vector, axis=0))[: len(self.coordinates)]

    def flux(self, at):
        equation, b = self.tables["equation"], self.direction(at)
        across = self.value(equation.get("conductivity", 1), at)
        if "epsilon" in equation:
            along = across / equation["epsilon"]
        else:
            along = self.value(equation["parallel_conductivity"], at)
        gradient = np.array([self.slope(self.phi, at, k) for k in range(len(b))])
        return across * gradient + (along - across) * b * (b * gradient).sum(axis=0)

    def terms(self, at):
        """The terms whose sum should vanish; shape (count, N)."""
        equation, time = self.tables["equation"], self.tables.get("time")
        terms = [
            self.slope(lambda p, k=k: self.radius(p) * self.flux(p)[k], at, k) / self.radius(at)
            for k in range(len(self.coordinates))
        ]
        terms.append(self.value(equation.get("source", 0), at))
        if time:
            step = _STEP_IN_TIME * (time.get("end") or 100 / time["frequency"])
            rate = self.slope(self.phi, at, len(self.coordinates), step)
            terms.append(-self.value(equation["capacity"], at) * rate)
        if self.modulation:
            cycle = np.cos(2 * np.pi * time["frequency"] * at[:, -1])
            terms.append(self.modulation * cycle * self.value(equation["modulation"], at))
        return np.array(terms)


def residual(case, count=40):
    """The equation's residual as a share of its terms, at so many of the case's points.

    It is the upper quartile, since a point may straddle a jump in the data.
    """
    random = np.random.default_rng(0)
    # The points favour thin features, but not so much that most of them straddle a kink.
    odds = np.sqrt(case.weights)
    at = random.choice(case.points, count, p=odds / odds.sum())
    time = case.tables.get("time", {})
    if "end" in time:
        return _share(_Equation(case, lambda p: case.answer(p, True)).terms(at))
    at = np.column_stack([at, random.random(count) / time.get("frequency", 1)])
    if not time:
        return _share(_Equation(case, lambda p: case.answer(p[:, :-1], True)).terms(at))

    def terms(size):
        def phi(points):
            steady, wave = case.answer(points[:, :-1], True)
            cycle = np.exp(2j * np.pi * time["frequency"] * points[:, -1])
            return (steady + size * wave * cycle).real

        return _Equation(case, phi, size).terms(at)

    return max(_share(terms(0.0)), _share(terms(_MODULATION) - terms(-_MODULATION)))


def _share(terms):
    sizes = np.abs(terms).sum(axis=0)
    # Where all the terms are faint, as outside a band, they are measured against the others.
    return float(np.quantile(np.abs(terms.sum(axis=0)) / (sizes + sizes.mean() + 1e-2), 0.75))
