"""The `field` table."""

from pathlib import Path
from typing import ClassVar, Self

from pydantic import model_validator

from apfos._readers.geqdsk import read_geqdsk
from apfos._spec.functions import FunctionMaker
from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import Formula, Positive
from apfos_core.errors import blaming
from apfos_core.fields.base import Field
from apfos_core.fields.components import ComponentField
from apfos_core.fields.equilibrium import Equilibrium
from apfos_core.fields.flux_function import FluxFunctionField
from apfos_core.fields.solovev import solovev


class SolovevTable(Table):
    major_radius: Positive
    minor_radius: Positive
    elongation: Positive = 1.0
    safety_factor: Positive = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.minor_radius >= self.major_radius / 2:
            raise BadKeyError("it should be less than half of major_radius", "minor_radius")
        return self


class FieldTable(Table):
    reserved: ClassVar = ("table",)

    B: tuple[Formula, ...] | None = None
    psi: Formula | None = None
    guide: Formula | None = None
    geqdsk: Path | None = None
    solovev: SolovevTable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("B", "psi", "geqdsk", "solovev")
        if self.guide is not None and self.psi is None:
            raise BadKeyError("it goes with psi; with B, give it as a third component", "guide")
        return self

    def equilibrium(self, coordinates: tuple[str, ...]) -> Equilibrium | None:
        if not (self.geqdsk or self.solovev):
            return None
        if sorted(coordinates) != ["R", "Z"]:
            raise BadKeyError(
                f"with an equilibrium the coordinates are R and Z, not {', '.join(coordinates)}; "
                "rename them",
                "domain",
            )
        if self.solovev:
            return solovev(**dict(self.solovev), coordinates=coordinates)
        assert self.geqdsk is not None
        with blaming("field.geqdsk"):
            return read_geqdsk(self.geqdsk, coordinates)

    def build(self, function: FunctionMaker) -> Field:
        """The field that formulas or callables give."""
        geometry = function.geometry
        if self.B is not None:
            if not geometry.dimension <= len(self.B) <= 3:
                wanted = "two or three" if geometry.dimension == 2 else "three"
                raise BadKeyError(f"give {wanted} components, not {len(self.B)}", "field", "B")
            components = [function(each, f"field.B[{k}]") for k, each in enumerate(self.B)]
            return ComponentField(components, geometry.dimension)
        if geometry.dimension != 2:
            raise BadKeyError("it needs a 2D domain; in 3D, give B", "field", "psi")
        psi, guide = function(self.psi, "field.psi"), function(self.guide, "field.guide")
        return FluxFunctionField(psi, guide, geometry.radius_axis)
