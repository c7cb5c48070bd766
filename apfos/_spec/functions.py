"""Makes the core's functions from the values of keys, with their parameters and variables."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from apfos._spec.section import BadKeyError
from apfos._spec.values import LOST_CALLABLE, Quantity, Table
from apfos_core.arrays import Array, Derivative
from apfos_core.fields.equilibrium import Equilibrium
from apfos_core.fields.magnetic import MagneticField
from apfos_core.fields.toroidal import SurfaceLabel
from apfos_core.fields.variables import Confined, FieldStrength, NormalisedFlux
from apfos_core.functions.base import Function
from apfos_core.functions.callables import NumpyFunction, keywords_of
from apfos_core.functions.composite import (
    Clock,
    Composite,
    Coordinate,
    Parameter,
    Variable,
    require_tables_cover,
)
from apfos_core.functions.formula import Formula
from apfos_core.functions.parser import constant, outline
from apfos_core.functions.profile import ParameterProfile
from apfos_core.functions.spline import QUINTIC, Tabulated
from apfos_core.functions.vocabulary import WORDS
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.box import BoxGeometry
from apfos_core.geometries.quadrature import outermost_points, scattered
from apfos_core.geometries.torus import TorusGeometry
from apfos_core.support.messages import InputError, blaming, suggestion

if TYPE_CHECKING:
    from apfos._readers.grid import Gridded

#: Where each variable has a meaning.
_MEANINGS = {
    "psi_n": "with a tokamak equilibrium, from field.geqdsk or field.solovev",
    "s": "with a VMEC equilibrium, from field.vmec",
    "phi": "in conductivities, epsilon, the source, the capacity, a wall's inflow and transfer, "
    "and outputs",
    "t": "with time.end, in the conductivities, epsilon, the source, the capacity, the outputs and "
    "on the walls",
    "B_abs": "anywhere but in the field itself",
    "b_n": "in a wall's condition, and in an output that has a face",
    "load": "in an output that has a face",
    "confined": "with a tokamak equilibrium, from field.geqdsk or field.solovev",
}
# A parameter is written into the formulas that use it, where the search for layers sees through it,
# unless it has grown to more names or levels than this. It is then evaluated once, on its own.
_MOST_NAMES, _MOST_DEPTH = 200, 20
_NEAR_AXIS = 0.01  # Of the range of ψ.


class _Written(NamedTuple):
    """A formula with its small parameters written in, and the names that are left in it."""

    definitions: dict[str, float | str]
    inputs: tuple[str, ...]
    names: int
    depth: int


class Varied(NamedTuple):
    """A parameter that stays open to change: a number, or a profile's values at its nodes."""

    values: Array
    over: str | None = None
    positive: bool = True
    span: tuple[float, float] | None = None


class Scope:
    """The names that a problem's formulas, tables and callables may use.

    A coordinate or a parameter wins over a variable of the same name.
    """

    def __init__(
        self,
        geometry: Geometry,
        parameters: Mapping[str, Quantity],
        equilibrium: Equilibrium | None,
        varied: Mapping[str, Varied],
        end: float | None = None,
    ) -> None:
        self.geometry, coordinates = geometry, geometry.coordinates
        self._parameters: dict[str, Quantity | Varied] = {**parameters, **varied}
        self._variables: dict[str, Function] = {
            name: Variable(name, coordinates) for name in ("phi", "b_n", "load")
        }
        if end:
            self._variables["t"] = Clock(end, coordinates)
        if equilibrium:
            self._variables |= {
                "psi_n": NormalisedFlux(equilibrium),
                "confined": Confined(equilibrium),
            }
        if isinstance(geometry, TorusGeometry):
            self._variables[geometry.surfaces.label] = SurfaceLabel(
                geometry.surfaces, geometry.level
            )
            if "psi_n" in self._variables:
                self._variables["confined"] = Formula("1", "confined", coordinates)
        self._stated = parameters, varied
        self._written: dict[str, _Written] = {}
        self._functions: dict[str, Function] = {}
        self._uses: dict[str, list[str]] = {}
        for name, value in self._parameters.items():
            table = ("fit", "unknowns") if name in varied else ("parameters",)
            if name in coordinates:
                raise BadKeyError("a coordinate has this name; rename it", *table, name)
            with blaming(f"parameters.{name}"):
                self._uses[name] = [
                    each for each in self._names_in(value) if each in self._parameters
                ]
        self._in_order(self._parameters)

    def set_field(self, field: MagneticField) -> None:
        """Every parameter can now be made, so a fault shows even in one that is not used."""
        self._variables["B_abs"] = FieldStrength(field, self.geometry.coordinates)
        self._define(self._parameters)

    def over(self, geometry: Geometry) -> "Scope":
        """The same parameters, for formulas in other coordinates."""
        parameters, varied = self._stated
        return Scope(geometry, parameters, None, varied)

    def parameter(self, name: str) -> Function:
        return self._functions[name]

    def number(self, value: Quantity | None) -> float | None:
        """The value, if it is the same everywhere."""
        if isinstance(value, str) and value != LOST_CALLABLE:
            self._define(names := outline(value).names)
            if all(name == "pi" or name in self._written for name in names):
                written = self._write(value)
                return None if written.inputs else constant(value, written.definitions)
        return value if isinstance(value, float) else None

    def __call__(
        self,
        value: Quantity | None,
        key: str,
        allowed: Collection[str] = (),
        faces: Collection[str | None] = (None,),
    ) -> Function:
        """The function that `key` holds, on these `faces` or inside; zero if it was left out."""
        with blaming(key):
            names = self._names_in(value)
        self._define(names)
        function = self._make(value, key)
        for name in sorted({*function.variables, *"t" * function.is_timed} - set(allowed)):
            raise InputError(f"{key}: {_meaningless(name)}")
        self.require_cover(function, faces)
        return function

    def tabulated(self, found: "Gridded", column: str, interpolation: str, key: str) -> Function:
        geometry, degree = self.geometry, QUINTIC if interpolation == "spline" else 1
        axes = zip(geometry.coordinates, geometry.axes, geometry.extent, strict=True)
        is_box = isinstance(geometry, BoxGeometry)
        periods = {name: length for name, axis, length in axes if is_box and axis is Axis.PERIODIC}
        more = tuple(name for name in found.nodes if name not in geometry.coordinates)
        table = Tabulated(
            found.nodes, found.values[column], key, geometry.coordinates + more, degree, periods
        )
        return self._composed(table, more)

    def require_cover(self, function: Function, faces: Collection[str | None] = (None,)) -> None:
        """Of all but φ, whose range only the solution knows."""
        for face in faces:
            require_tables_cover(function, partial(self._span, face))

    def _span(self, face: str | None, of: Function) -> Array | None:
        geometry = self.geometry
        if isinstance(of, Coordinate):
            values = outermost_points(geometry, face)[:, of.axis]
        elif of.variables:
            return None
        elif of.limits and (face is None or of.is_timed):
            return np.array(of.limits)
        else:
            walls = [
                outermost_points(geometry, each) for each in ([face] if face else geometry.faces)
            ]
            values = of(np.vstack(walls + [scattered(geometry).points] * (face is None)))
        return np.array([values.min(), values.max()])

    def _vary(self, name: str, varied: Varied) -> Function:
        coordinates, key = self.geometry.coordinates, ("fit", "unknowns", name, "over")
        if varied.over is None:
            return Parameter(name, float(varied.values), coordinates)
        axes = {each: Coordinate(k, coordinates) for k, each in enumerate(coordinates)}
        if (over := (self._variables | self._functions | axes).get(varied.over)) is None:
            known = [*coordinates, *self._variables, *(set(self._parameters) - {name})]
            unknown = f"nothing has the name {varied.over!r:.60}; {suggestion(varied.over, known)}"
            raise BadKeyError(
                _meaningless(varied.over) if varied.over in _MEANINGS else unknown, *key
            )
        span = varied.span or {"b_n": (0, 1)}.get(varied.over) or self._span(None, over)
        if (
            span is None
            or (over.parameters and not isinstance(over, Clock))
            or not span[0] < span[1]
        ):
            raise BadKeyError(
                f"{varied.over} must vary with position alone, or be phi, b_n or t", *key
            )
        # Samples come close to the magnetic axis, but never meet it.
        low = (
            0.0
            if isinstance(over, NormalisedFlux) and span[0] < _NEAR_AXIS * span[1]
            else float(span[0])
        )
        return ParameterProfile(name, over, (low, float(span[1])), varied.values, varied.positive)

    def _names_in(self, value: Quantity | Varied | None) -> list[str]:
        if isinstance(value, Varied):
            return [value.over] if value.over else []
        if callable(value):
            return [
                name
                for name, has_default in keywords_of(value).items()
                if name in self._parameters or not has_default
            ]
        return outline(value).names if isinstance(value, str) and value != LOST_CALLABLE else []

    def _in_order(self, names: Iterable[str]) -> list[str]:
        """These parameters and all that they use, each after those that it needs."""
        graph, waiting = {}, [name for name in names if name in self._parameters]
        while waiting:
            if (name := waiting.pop()) not in graph and name not in self._functions:
                graph[name] = self._uses[name]
                waiting += graph[name]
        try:
            return [name for name in TopologicalSorter(graph).static_order() if name in graph]
        except CycleError as error:
            cycle = " uses ".join(reversed(error.args[1]))
            raise BadKeyError(
                f"they form a cycle, in which {cycle}; break it", "parameters"
            ) from None

    def _define(self, names: Iterable[str]) -> None:
        for name in self._in_order(names):
            value = self._parameters[name]
            self._functions[name] = (
                self._vary(name, value)
                if isinstance(value, Varied)
                else self._make(value, f"parameters.{name}")
            )
            if isinstance(value, float):
                self._written[name] = _Written({name: value}, (), 1, 0)
            elif isinstance(value, str) and value != LOST_CALLABLE:
                own = self._write(value)
                if not own.inputs:
                    self._written[name] = _Written(
                        {name: constant(value, own.definitions)}, (), 1, 0
                    )
                elif own.names <= _MOST_NAMES and own.depth <= _MOST_DEPTH:
                    self._written[name] = own._replace(definitions=own.definitions | {name: value})

    def _write(self, text: str) -> _Written:
        names, depth = outline(text)
        parts = [
            self._written.get(name) or _Written({}, (name,), 1, 0) for name in names if name != "pi"
        ]
        return _Written(
            {name: each for part in parts for name, each in part.definitions.items()},
            tuple(dict.fromkeys(name for part in parts for name in part.inputs)),
            sum(part.names for part in parts),
            depth + max((part.depth for part in parts), default=0),
        )

    def _make(self, value: Quantity | None, key: str) -> Function:
        coordinates = self.geometry.coordinates
        if callable(value):
            more = tuple(self._names_in(value))
            return self._composed(
                NumpyFunction(value, key, coordinates, self.geometry.extent, more), more
            )
        if isinstance(value, Table):
            from apfos._readers.grid import read_quantity

            variables = [
                name for name in _MEANINGS if name not in (*coordinates, *self._parameters, "load")
            ]
            with blaming(key):
                found, column = read_quantity(
                    Path(value.table), value.column, key.rpartition(".")[2], coordinates, variables
                )
            return self.tabulated(found, column, value.interpolation, key)
        if value == LOST_CALLABLE:
            return _Lost(key, coordinates)
        text = value if isinstance(value, str) else repr(value or 0.0)
        written = self._write(text)
        more = tuple(name for name in written.inputs if name not in (*coordinates, *WORDS))
        return self._composed(Formula(text, key, coordinates + more, written.definitions), more)

    def _composed(self, outer: Function, names: tuple[str, ...]) -> Function:
        offered = self._variables | self._functions
        for name in names:
            if name in _MEANINGS and name not in offered:
                raise InputError(f"{outer.label}: {_meaningless(name)}")
            if name not in offered:
                advice = suggestion(
                    name, [*self.geometry.coordinates, *self._parameters, "pi", *self._variables]
                )
                raise InputError(f"{outer.label}: unknown name {name!r:.60} in a formula; {advice}")
        return (
            Composite(outer, [offered[name] for name in names], self.geometry.coordinates)
            if names
            else outer
        )


def _meaningless(name: str) -> str:
    return f"{name} has no meaning here; it may be used {_MEANINGS[name]}"


class _Lost(Function):
    """Lets a saved result open and evaluate, which needs none of the user's callables."""

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        raise InputError(
            f"{self.label}: it was a Python callable, which is not saved; give it again"
        )
