"""The one kind of functional: a weighted sum of a formula's values at fixed points.

    Q = Σ weight · formula(x, t, φ(x), load(x))

A value at a point has one term, and an integral has one for each node of its rule. An extreme is
the value at the place where it is reached, since moving that place changes it only to second order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.wall_load import wall_load
from apfos_core.functions.base import TIME, Function, Values
from apfos_core.functions.composite import Composite
from apfos_core.functions.profile import ParameterProfile
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import incidence
from apfos_core.residuals.state import snapshot
from apfos_core.residuals.temperature import CHUNK, Temperature

#: The variables that come from the solution.
SOLVED = "phi", "load"
# On a cold wall the computed φ strays below zero, where a root of it has no value. It is then moved
# by these shares of its unit in turn, until the formula has one.
_STRAYS = np.outer(10.0 ** np.arange(-14, -1), [1, -1]).ravel()


class Stations(NamedTuple):
    """Points inside the domain or on one face, and the weight that each has in the sum."""

    at: Quadrature
    weights: Array


@dataclass(frozen=True)
class Gauge:
    """The sum of a `formula` over its `sites`, at one `time` if the solution varies in time.

    Its Jacobian is the product of the `slopes` at each point with the solution's own. So they
    weigh a tangent to push it forward, and they are the load of the adjoint that pulls one back.
    """

    formula: Function
    sites: Sequence[Stations]
    time: float | None = None

    def value(self, temperature: Temperature) -> float:
        """The sum, for this solution."""
        return float(self.terms(temperature).sum())

    def terms(self, temperature: Temperature) -> Array:
        """Each point's part in the sum, through the sites in order."""
        return np.concatenate(
            [
                site.weights * _evaluated(self.formula, site.at, known, temperature)
                for site, known in self._inputs(temperature)
            ]
        )

    def with_values(self, values: Values) -> Self:
        """With other values for the parameters that are varied."""
        return replace(self, formula=self.formula.with_values(values, {}))

    def slopes(self, temperature: Temperature) -> list[dict[str, Array]]:
        """For each site, the derivative of the sum in `phi` and in `load` at each point.

        A variable that the formula does not use is left out.
        """
        return [
            {
                name: site.weights * _finite(self.formula.unchecked(site.at.points, (name,), known))
                for name in SOLVED
                if name in self.formula.variables
            }
            for site, known in self._inputs(temperature)
        ]

    def solved(self, temperature: Temperature) -> list[dict[str, Array]]:
        """For each site, the values of `phi` and `load` that go with the `slopes`."""
        return [
            {name: known[name] for name in SOLVED if name in self.formula.variables}
            for _, known in self._inputs(temperature)
        ]

    def own_slopes(self, temperature: Temperature, name: str) -> Array:
        """The derivative in a parameter, or in each node of a profile, with the solution held."""
        parts = self.formula.parts() if isinstance(self.formula, Composite) else []
        profiles = (each for each in parts if isinstance(each, ParameterProfile))
        profile, total = next((each for each in profiles if each.label == name), None), np.zeros(())
        for site, known in self._inputs(temperature) if name in self.formula.parameters else ():
            with np.errstate(all="ignore"):
                slope = self.formula.parameter_slopes(site.at.points, known, {})[name]
            terms = site.weights * _finite(slope)
            nodal = profile.nodal_slopes(site.at.points, known) if profile else np.ones(len(terms))
            total = total + terms @ nodal
        return total

    def sway(self, temperature: Temperature, errors: dict[str, float]) -> float:
        """How far the sum could move if `phi` and `load` were out by so much at every point."""
        total = 0.0
        for site, known in self._inputs(temperature):
            usual = _evaluated(self.formula, site.at, known, temperature)
            for name in self.formula.variables & errors.keys():
                moved = [
                    self.formula.unchecked(site.at.points, (), known | {name: known[name] + step})
                    for step in (-errors[name], errors[name])
                ]
                total += np.abs(site.weights) @ _finite(np.abs(moved - usual)).max(axis=0)
        return float(total)

    def _inputs(self, temperature: Temperature) -> Iterator[tuple[Stations, dict[str, Array]]]:
        frozen = temperature if self.time is None else snapshot(temperature, self.time)
        for site in self.sites:
            yield site, _variables(self.formula, frozen, site.at)


def formula_at(formula: Function, temperature: Temperature, at: Quadrature) -> Array:
    """The formula's values at the points, for a steady solution or a snapshot; shape (N,)."""
    return _evaluated(formula, at, _variables(formula, temperature, at), temperature)


def _variables(formula: Function, temperature: Temperature, at: Quadrature) -> dict[str, Array]:
    equation, count = temperature.formulation.equation, len(at.weights)
    known = {TIME: np.full(count, equation.time)}
    # The tables of basis functions grow with the number of points, so many are taken in turns.
    ends = range(CHUNK, count, CHUNK)
    chunks = list(map(at.some, np.split(np.arange(count), ends))) if ends else [at]
    if "phi" in formula.variables:
        known["phi"] = np.concatenate([temperature.phi_at(each) for each in chunks])
    if "load" in formula.variables:
        known["load"] = np.concatenate([wall_load(temperature, each) for each in chunks])
    if "b_n" in formula.variables:
        known["b_n"] = incidence(equation.field, at)
    return known


def _evaluated(
    formula: Function, at: Quadrature, known: dict[str, Array], temperature: Temperature
) -> Array:
    values = formula.unchecked(at.points, (), known)
    for share in _STRAYS if "phi" in known else ():
        if np.isfinite(values).all():
            break
        phi = known["phi"] + share * temperature.formulation.scales.temperature
        moved = formula.unchecked(at.points, (), known | {"phi": phi})
        values = np.where(np.isfinite(values), values, moved)
    # Where there is still no value, the checked call raises an error that names the place.
    return values if np.isfinite(values).all() else formula(at.points, (), known)


def _finite(values: Array | float) -> Array:
    return np.where(np.isfinite(values), values, 0)
