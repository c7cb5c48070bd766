"""Kirchhoff's transform, which takes the conductivity's dependence on φ out of the equation.

With k(φ) the profile of the conductivity in φ, the potential Θ = ∫ k dφ has κ ∇φ = (κ/k) ∇Θ. So Θ
obeys a heat equation of the same form, with the same flux, the conductivity κ/k and the capacity
c/k. That holds for any positive k. If κ has a jump or a narrow peak in φ and k shares it, then φ
has a kink or a thin layer where Θ has none.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.functions.antiderivative import Antiderivative
from apfos_core.functions.base import Function, Ridge
from apfos_core.functions.composite import Composite, Variable, composed, with_phi_as
from apfos_core.functions.factors import is_separable, varies_in_place
from apfos_core.functions.formula import Formula
from apfos_core.geometries.quadrature import scattered
from apfos_core.physics.equation import Condition, Dirichlet, HeatEquation, Neumann, Robin

# Marks the transform's arrays among those of a saved result.
_SAVED = "potential."
#: The relative error of the table of k.
PRECISION = 1e-12
# Where κ is not one profile times a function of position, k is its mean over this many points.
_POINTS = 8


@dataclass(frozen=True, eq=False)
class Potential:
    """Θ(φ), from the `table` of k. It is in φ's own unit, and near φ at the `middle` of its range.

    `jumps` holds the values of φ at which k is not smooth.
    """

    table: Antiderivative
    middle: float
    jumps: Array

    @classmethod
    def of(
        cls,
        conductivity: Function,
        equation: HeatEquation,
        cuts: Array,
        jumps: Array,
        usual: tuple[float, float],
    ) -> Self:
        """From the first to the last of the `cuts`, with a mean k of one over the `usual` range."""
        sites = scattered(equation.geometry, 1 if is_separable(conductivity) else _POINTS)
        known = replace(equation, state=None).known_at(sites.over(equation.end))

        def profile(phi: Array) -> Array:
            tiled = {name: each.repeat(phi.size) for name, each in known.items()}
            tiled["phi"] = np.tile(phi.ravel(), len(sites.points))
            values = conductivity(sites.points.repeat(phi.size, axis=0), known=tiled)
            return np.asarray(values.reshape(-1, phi.size).mean(axis=0, keepdims=True))

        table = Antiderivative.of(profile, cuts[None], PRECISION, sum(usual) / 2)
        mean = float(np.ptp(table(np.array(usual))) / np.ptp(usual))
        return cls(replace(table, series=table.series / mean), sum(usual) / 2, jumps)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self | None:
        """The transform with which a result was saved, if it had one."""
        if _SAVED + "cuts" not in arrays:
            return None
        table = Antiderivative(arrays[_SAVED + "cuts"], arrays[_SAVED + "series"])
        return cls(table, float(arrays[_SAVED + "middle"]), arrays[_SAVED + "jumps"])

    def arrays(self) -> dict[str, Array]:
        own = vars(self) | vars(self.table)
        return {_SAVED + key: np.asarray(own[key]) for key in ("cuts", "series", "middle", "jumps")}

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of φ that the table covers."""
        return float(self.table.cuts[0, 0]), float(self.table.cuts[0, -1])

    def theta(self, phi: Array) -> Array:
        return self.middle + self.table(phi)

    def phi(self, theta: Array) -> Array:
        """It stays within the `bounds`, beyond which a formula may have no value."""
        return self.table.inverse(theta - self.middle).clip(*self.bounds)

    def slope(self, phi: Array) -> Array:
        """k, which is dΘ/dφ."""
        return self.table.with_slope(phi)[1]

    def of_function(self, phi: Function) -> Function:
        """The Θ of a function that gives φ, such as a wall's value."""
        return self._curve(phi, self.theta, self.slope, self.table.curvature)

    def transformed(self, equation: HeatEquation) -> HeatEquation:
        """The equation for Θ, whose functions know that as "phi"."""
        coordinates = equation.geometry.coordinates
        theta = Variable("phi", coordinates)
        phi = self._curve(theta, self.phi, self._phi_slope, in_theta=True)
        slope = self._curve(phi, self.slope, self.table.curvature)

        def changed(function: Function) -> Function:
            return with_phi_as(function, phi)

        def over_slope(function: Function) -> Function:
            return composed("_own/_slope", function.label, own=changed(function), slope=slope)

        def wall(condition: Condition) -> Condition:
            match condition:
                case Dirichlet(value):
                    return Dirichlet(self.of_function(value))
                case Neumann(inflow):
                    return Neumann(changed(inflow))
                case Robin(transfer, ambient):
                    parts = {"rate": changed(transfer), "ambient": ambient, "phi": phi}
                    return Neumann(composed("_rate*(_ambient - _phi)", transfer.label, **parts))
            return condition

        epsilon = equation.epsilon
        return replace(
            equation,
            conductivity=self._cancelled(equation) or over_slope(equation.conductivity),
            epsilon=changed(epsilon) if isinstance(epsilon, Function) else epsilon,
            source=changed(equation.source),
            boundary={face: wall(each) for face, each in equation.boundary.items()},
            capacity=equation.capacity and over_slope(equation.capacity),
            initial=equation.initial and self.of_function(equation.initial),
            state=None,
        )

    def _cancelled(self, equation: HeatEquation) -> Function | None:
        """κ/k, if that does not depend on φ. The equation for Θ may then be linear."""
        conductivity, coordinates = equation.conductivity, equation.geometry.coordinates
        if not is_separable(conductivity):
            return None
        point, phis = scattered(equation.geometry, 1).points, self._inside
        values = conductivity.unchecked(point.repeat(len(phis), axis=0), known={"phi": phis})
        ratios = values / self.slope(phis)
        # The profile may be that of the parallel conductivity.
        if not np.abs(ratios / np.median(ratios) - 1).max() < 1e-6:
            return None
        label, best = conductivity.label, int(np.argsort(ratios)[len(ratios) // 2])
        if not varies_in_place(conductivity):
            return Formula(repr(float(ratios[best])), label, coordinates)
        held = with_phi_as(conductivity, Formula(repr(float(phis[best])), "phi", coordinates))
        return composed(f"_held/{float(self.slope(phis)[best])!r}", label, held=held)

    @cached_property
    def _inside(self) -> Array:
        """A φ in the middle of each of the table's pieces."""
        return np.asarray(self.table.cuts[0, :-1] + np.diff(self.table.cuts[0]) / 2)

    def _phi_slope(self, theta: Array) -> Array:
        phi = self.phi(theta)
        return np.where((self.bounds[0] < phi) & (phi < self.bounds[1]), 1 / self.slope(phi), 0.0)

    def _curve(
        self, of: Function, *derivatives: Callable[[Array], Array], in_theta: bool = False
    ) -> Function:
        nodes, jumps = self.table.cuts[0], self.jumps
        if in_theta:
            nodes, jumps = self.theta(nodes), self.theta(jumps)
        curve = _TableCurve(of.label, (*of.coordinates, "_of"), derivatives, nodes, jumps)
        return Composite(curve, [of], of.coordinates)


class _TableCurve(Function, Ridge):
    """A function of its last coordinate, given with its `derivatives`, which is its own ridge."""

    def __init__(
        self,
        label: str,
        coordinates: tuple[str, ...],
        derivatives: Sequence[Callable[[Array], Array]],
        nodes: Array,
        jumps: Array,
    ) -> None:
        super().__init__(label, coordinates)
        self._derivatives, self._nodes, self.smooth = derivatives, nodes, not len(jumps)
        self.axes = [len(coordinates) - 1]
        self.switches = [partial(np.subtract, each) for each in jumps]

    def structure(self) -> list[Ridge]:
        return [self]

    def level(self, points: Array) -> Array:
        return points[:, -1]

    def profile(self, levels: Array) -> Array:
        return self._derivatives[0](levels)

    def span(self, bounds: Array) -> tuple[float, float]:
        return float(bounds[0, -1]), float(bounds[1, -1])

    def nodes(self, low: float, high: float) -> Array:
        return np.union1d(np.linspace(low, high, 257), self._nodes.clip(low, high))

    def _evaluate(self, points: Array, derivative: Derivative) -> Any:
        if any(axis not in self.axes for axis in derivative):
            return 0.0
        return self._derivatives[len(derivative)](points[:, -1])
