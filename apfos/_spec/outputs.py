"""The `outputs` table."""

from collections.abc import Mapping
from typing import Self, get_args

import numpy as np
from pydantic import model_validator

from apfos._points import require_inside
from apfos._spec.functions import Scope
from apfos._spec.section import BadKeyError, Section
from apfos._spec.values import Number, Positive, Quantity
from apfos_core.arrays import Array
from apfos_core.functionals.quest import Kind, Quest
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.box import BoxGeometry
from apfos_core.geometries.quadrature import Quadrature, nearest_on_walls
from apfos_core.support.messages import InputError, describe_point, suggestion

# A point counts as on a face if it is within this share of the domain's size, so that one which was
# typed with a few digits may lie on a curved wall.
_ON_A_FACE = 1e-3


class Output(Section):
    """An `integral`, a `maximum` or a `minimum` of a formula, or its `value` `at` a point."""

    integral: Quantity | None = None
    maximum: Quantity | None = None
    minimum: Quantity | None = None
    value: Quantity | None = None
    at: dict[str, Number] | None = None
    face: str | tuple[str, ...] | None = None
    tolerance: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of(*get_args(Kind))
        if self.value is not None and self.at is None:
            raise BadKeyError("it is missing; a value needs a point, as in { x = 0, z = 1 }", "at")
        if self.value is None and self.at is not None:
            raise BadKeyError("only a value is taken at a point; remove it", "at")
        if self.face == ():
            raise BadKeyError("name one or more faces, or leave it out for the inside", "face")
        return self


def build_outputs(table: Mapping[str, Output], scope: Scope) -> list[Quest]:
    """The core's form of each output, once its formula, its faces and its point are checked."""
    return [_quest(name, each, scope) for name, each in table.items()]


def _quest(name: str, output: Output, scope: Scope) -> Quest:
    geometry = scope.geometry
    named = (output.face,) if isinstance(output.face, str) else output.face or ()
    for face in named:
        if face not in geometry.faces:
            advice = suggestion(face, geometry.faces) if geometry.faces else "this domain has none"
            raise BadKeyError(f"there is no face {face!r:.60}; {advice}", "outputs", name, "face")
    faces: tuple[str | None, ...] = tuple(dict.fromkeys(named)) or (None,)
    (kind,) = (each for each in get_args(Kind) if getattr(output, each) is not None)
    allowed = ("phi", "t", "b_n", "load") if named else ("phi", "t")
    formula = scope(getattr(output, kind), f"outputs.{name}.{kind}", allowed, faces)
    point = None
    if output.at is not None:
        place = _place(output.at, geometry, name)
        if named:
            point = _on_a_face(place, geometry, named, name)
        else:
            require_inside(geometry, place, lambda _: f"outputs.{name}.at", "move it")
            point = Quadrature.at(geometry, place)
    return Quest(name, kind, formula, faces, point, output.tolerance)


def _place(at: Mapping[str, float], geometry: Geometry, name: str) -> Array:
    """The point as one row, in the order of the coordinates."""
    for key in at:
        if key not in geometry.coordinates:
            advice = suggestion(key, geometry.coordinates)
            raise BadKeyError(f"there is no such coordinate; {advice}", "outputs", name, "at", key)
    for key in geometry.coordinates:
        if key not in at:
            raise BadKeyError("it is missing; add it", "outputs", name, "at", key)
    return np.array([[at[key] for key in geometry.coordinates]])


def _on_a_face(place: Array, geometry: Geometry, faces: tuple[str, ...], name: str) -> Quadrature:
    """The foot of the point on the first of the faces that it lies on."""
    if geometry.fills_chart:
        reference = geometry.off_pole(geometry.to_reference(place).clip(0, 1))
        feet = [
            Quadrature(geometry, geometry.spread(reference, face).reference, np.ones(1), face)
            for face in faces
        ]
    else:
        feet = [wall for _, wall in nearest_on_walls(geometry, place) if wall.face in faces]
    for foot in feet:
        gaps = np.abs(foot.points - place)[0] / geometry.extent
        # A periodic coordinate may have been given at the other end of its range.
        if np.where(_wraps(geometry), np.abs(gaps - gaps.round()), gaps).max() <= _ON_A_FACE:
            return foot
    raise InputError(
        f"outputs.{name}.at: {describe_point(geometry.coordinates, place[0])} is not on "
        f"{' or '.join(faces)}; move it there, or remove outputs.{name}.face"
    )


def _wraps(geometry: Geometry) -> list[bool]:
    """Which coordinates are periodic: a torus's angle, and any such axis of a box."""
    if geometry.cylindrical:
        return [False, True, False]
    return [isinstance(geometry, BoxGeometry) and each is Axis.PERIODIC for each in geometry.axes]
