"""Functions of other functions: of parameters, of ψ, and of variables such as φ."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from itertools import product
from typing import Any, cast

import numpy as np

from apfos_core.arrays import Array, Derivative, Mask
from apfos_core.functions.base import TIME, Function, GridValues, Known, Ridge, Slopes, Values
from apfos_core.functions.formula import Formula
from apfos_core.functions.spline import Tabulated
from apfos_core.support.messages import InputError


class Coordinate(Function):
    smooth = True

    def __init__(self, axis: int, coordinates: tuple[str, ...]) -> None:
        super().__init__(coordinates[axis], coordinates)
        self.axis = axis

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        return float(derivative == (self.axis,)) if derivative else points[:, self.axis]


class Variable(Function):
    """Whoever evaluates it must know it. A search of the data for layers takes it as one."""

    def __init__(self, name: str, coordinates: tuple[str, ...]) -> None:
        super().__init__(name, coordinates)
        self.variables = frozenset([name])

    def within(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        return float(derivative == (self.label,)) if derivative else known.get(self.label, 1.0)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        return self.within(points, derivative, {}, {})


class Parameter(Function):
    """A number in which functions can be differentiated."""

    def __init__(self, name: str, value: float, coordinates: tuple[str, ...]) -> None:
        super().__init__(name, coordinates)
        self.value, self.parameters = value, frozenset([name])

    def within(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        return float(derivative == (self.label,)) if derivative else self.value

    def with_values(self, values: Values, done: dict[Function, Function]) -> Function:
        return Parameter(self.label, float(values.get(self.label, self.value)), self.coordinates)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        return self.within(points, derivative, {}, {})


class Clock(Parameter):
    """The time, from 0 to the `end`. Each point may have its own."""

    def __init__(self, end: float, coordinates: tuple[str, ...], value: float = 0.0) -> None:
        super().__init__(TIME, value, coordinates)
        self.end, self.limits = end, (0.0, end)

    def within(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        return float(derivative == (TIME,)) if derivative else known.get(TIME, self.value)

    def with_values(self, values: Values, done: dict[Function, Function]) -> Function:
        return Clock(self.end, self.coordinates, float(values.get(TIME, self.value)))


class Composite(Function):
    """`outer`, whose own coordinates are the values of the `inputs`, with the chain rule.

    The first inputs are the domain's coordinates. An iteration may stray beyond a table, which
    keeps its end values there along any axis that depends on a variable.
    """

    def __init__(
        self, outer: Function, inputs: Sequence[Function], coordinates: tuple[str, ...]
    ) -> None:
        super().__init__(outer.label, coordinates)
        self.outer = outer
        self.inputs = [*(Coordinate(k, coordinates) for k in range(len(coordinates))), *inputs]
        self.variables = frozenset().union(*(each.variables for each in inputs))
        self.parameters = frozenset().union(*(each.parameters for each in inputs))
        self.smooth = outer.smooth and all(each.smooth for each in inputs)

    def within(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        if (self, derivative) not in done:
            done[self, derivative] = self._chain_rule(points, derivative, known, done)
        return cast(Array | float, done[self, derivative])

    def with_values(self, values: Values, done: dict[Function, Function]) -> Function:
        if not self.parameters.isdisjoint(values) and self not in done:
            done[self] = changed = copy(self)
            changed.inputs = [each.with_values(values, done) for each in self.inputs]
        return done.get(self, self)

    def parameter_slopes(self, points: Array, known: Known, done: dict[Any, Any]) -> Values:
        """In one pass, so that a hundred cost little more than one."""
        if self.parameters and (self, None) not in done:
            axes = [k for k, each in enumerate(self.inputs) if each.parameters]
            slopes: dict[str, Array | float] = defaultdict(float)
            arguments, _ = self._arguments(points, known, done)
            for k, outer in zip(axes, self.outer.partials(arguments, axes), strict=True):
                for name, inner in self.inputs[k].parameter_slopes(points, known, done).items():
                    slopes[name] = slopes[name] + outer * inner
            done[self, None] = slopes
        return cast(Values, done.get((self, None), {}))

    def parts(self) -> list[Function]:
        """Itself, and all that it is made from, each once."""
        found: dict[Function, None] = {}
        waiting: list[Function] = [self]
        while waiting:
            if (part := waiting.pop()) not in found:
                found[part] = None
                waiting += part.inputs if isinstance(part, Composite) else []
        return list(found)

    def structure(self) -> list[Ridge | GridValues]:
        """A feature that moves with a variable has no place, and is left to refinement."""
        found: list[Ridge | GridValues] = []
        for part in reversed(self.parts()):
            if not isinstance(part, Composite):
                found += part.structure()
                continue
            held = {
                k: each.value for k, each in enumerate(part.inputs) if isinstance(each, Parameter)
            }
            for each in (
                part.outer.structure(held)
                if isinstance(part.outer, Formula)
                else part.outer.structure()
            ):
                if max(each.axes, default=0) < len(self.coordinates) and isinstance(
                    each, GridValues
                ):
                    found.append(each)
                elif isinstance(each, Ridge) and not any(
                    part.inputs[k].variables for k in each.axes
                ):
                    found.append(_ComposedRidge(each, part.inputs, part is self))
        return found

    def describe(self, points: Array, row: int, known: Known | None) -> str:
        clocks = (each for each in self.parts() if isinstance(each, Clock))
        times = [
            np.broadcast_to(each.within(points, (), known or {}, {}), len(points))
            for each in clocks
        ]
        return super().describe(points, row, known) + "".join(
            f", t = {t[row]:.6g}" for t in times[:1]
        )

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        return self.within(points, derivative, {}, {})

    def _arguments(self, points: Array, known: Known, done: dict[Any, Any]) -> tuple[Array, Mask]:
        """The inputs' values, and which of them were beyond a table."""
        found = (each.within(points, (), known, done) for each in self.inputs)
        arguments = np.stack([np.broadcast_to(each, len(points)) for each in found], dtype=float).T
        beyond = np.zeros(arguments.shape, dtype=bool)
        for k, each in enumerate(self.inputs):
            if each.variables and isinstance(self.outer, Tabulated):
                inside = arguments[:, k].clip(*self.outer.span(k))
                beyond[:, k], arguments[:, k] = inside != arguments[:, k], inside
        return arguments, beyond

    def _chain_rule(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        if any(
            isinstance(each, str) and each not in self.variables | self.parameters
            for each in derivative
        ):
            return 0.0

        def inner(*slopes: int | str) -> list[tuple[int, Array | float]]:
            found = [each.within(points, slopes, known, done) for each in self.inputs]
            return [(k, each) for k, each in enumerate(found) if np.any(each)]

        arguments, beyond = self._arguments(points, known, done)

        def outer(*axes: int) -> Array | float:
            values = self.outer.within(arguments, tuple(sorted(axes)), {}, {})
            held = beyond[:, list(axes)].any(axis=1)
            return np.where(held, 0, values) if held.any() else values

        if not derivative:
            return outer()
        total = sum((outer(k) * slope for k, slope in inner(*derivative)), 0.0)
        if len(derivative) == 2:
            pairs = product(inner(derivative[0]), inner(derivative[1]))
            total += sum(outer(k, m) * first * second for (k, first), (m, second) in pairs)
        elif len(derivative) > 2:
            raise InputError(f"{self.label}: it needs a third derivative; write it out in full")
        return total


def with_phi_as(function: Function, phi: Function) -> Function:
    """The function with another in place of the variable φ, wherever that stands in it."""
    done: dict[Function, Function] = {}

    def rebuilt(part: Function) -> Function:
        if "phi" not in part.variables:
            return part
        if not isinstance(part, Composite):
            return phi
        if part not in done:
            done[part] = changed = copy(part)
            others = list(map(rebuilt, part.inputs[len(part.coordinates) :]))
            Composite.__init__(changed, part.outer, others, part.coordinates)
        return done[part]

    return rebuilt(function)


def composed(text: str, label: str, **inputs: Function) -> Composite:
    """A formula of other functions. In its text, each has its keyword with an underscore first."""
    coordinates = next(iter(inputs.values())).coordinates
    outer = Formula(text, label, (*coordinates, *(f"_{name}" for name in inputs)))
    return Composite(outer, list(inputs.values()), coordinates)


def require_tables_cover(function: Function, span: Callable[[Function], Array | None]) -> None:
    """`span` gives the least and the greatest of an input, or None if those are not yet known."""
    for part in function.parts() if isinstance(function, Composite) else [function]:
        table = part.outer if isinstance(part, Composite) else part
        if isinstance(table, Tabulated):
            own = part.coordinates
            inputs = (
                part.inputs
                if isinstance(part, Composite)
                else [Coordinate(k, own) for k in range(len(own))]
            )
            spans = (
                np.full(2, np.nan) if (found := span(each)) is None else found for each in inputs
            )
            table.require_cover(np.stack(list(spans), axis=1))


class _ComposedRidge(Ridge):
    def __init__(self, ridge: Ridge, inputs: list[Function], is_whole: bool) -> None:
        self._ridge, self._inputs = ridge, inputs
        self.switches = ridge.switches
        self.seam = ridge.seam
        self.is_factor = ridge.is_factor and is_whole

    def level(self, points: Array) -> Array:
        arguments = np.zeros((len(points), len(self._inputs)))
        for k in self._ridge.axes:
            arguments[:, k] = self._inputs[k].unchecked(points)
        return self._ridge.level(arguments)

    def profile(self, levels: Array) -> Array:
        return self._ridge.profile(levels)

    def span(self, bounds: Array) -> tuple[float, float]:
        others = [each.limits or (-np.inf, np.inf) for each in self._inputs[bounds.shape[1] :]]
        bounds = np.column_stack([bounds, *others])
        is_known = np.isfinite(bounds[:, list(self._ridge.axes)]).all()
        return self._ridge.span(bounds) if is_known else (-np.inf, np.inf)

    def nodes(self, low: float, high: float) -> Array:
        return self._ridge.nodes(low, high)
