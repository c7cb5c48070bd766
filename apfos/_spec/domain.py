"""The `domain` table."""

from typing import ClassVar, Self

from pydantic import model_validator

from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import Number, Positive, check_coordinate_name
from apfos_core.errors import blaming, suggestion
from apfos_core.fields.equilibrium import Equilibrium
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.box import Box
from apfos_core.geometries.disc import Disc
from apfos_core.geometries.flux_surface import FluxSurface


class DiscTable(Table):
    centre: dict[str, Number]
    radius: Positive


class DomainTable(Table):
    reserved: ClassVar = ("annulus", "polygon")

    box: dict[str, tuple[Number, Number]] | None = None
    disc: DiscTable | None = None
    flux_surface: Positive | None = None
    periodic: tuple[str, ...] = ()
    axisymmetric: bool | None = None

    @property
    def coordinates(self) -> tuple[str, ...]:
        if self.disc:
            return tuple(self.disc.centre)
        return ("R", "Z") if self.box is None else tuple(self.box)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("box", "disc", "flux_surface")
        if self.disc and len(self.coordinates) != 2:
            raise BadKeyError("give two coordinates, as in { x = 0, z = 0 }", "disc", "centre")
        if len(self.coordinates) not in (2, 3):
            raise BadKeyError("give two or three axes, as in { x = [0, 1], z = [0, 1] }", "box")
        for name in self.coordinates:
            check_coordinate_name(name)
        for name, (low, high) in (self.box or {}).items():
            if not low < high:
                raise BadKeyError(
                    f"[{low:g}, {high:g}] is empty; put the lower end first", "box", name
                )
        for name in self.periodic:
            if self.box is None:
                raise BadKeyError("only a box can have periodic axes", "periodic")
            if name not in self.box:
                raise BadKeyError(
                    f"there is no axis '{name}'; {suggestion(name, self.box)}", "periodic"
                )
        if self.flux_surface and self.flux_surface >= 1:
            raise BadKeyError("it should be a normalised flux below 1, such as 0.9", "flux_surface")
        return self

    def build(self, equilibrium: Equilibrium | None) -> Geometry:
        if self.flux_surface:
            return self._inside_flux_surface(self.flux_surface, equilibrium)
        radius_axis = self._radius_axis(implied=equilibrium is not None)
        geometry: Geometry
        if self.disc:
            geometry = Disc(self.disc.centre, self.disc.radius, radius_axis)
        else:
            geometry = Box(self.box or {}, self.periodic, radius_axis)
        if radius_axis is not None:
            name, nearest = self.coordinates[radius_axis], geometry.bounds[0, radius_axis]
            if nearest < 0 or (self.disc and nearest == 0) or name in self.periodic:
                raise BadKeyError(
                    f"{name} is the radius in axisymmetric coordinates, so it can be neither "
                    "negative nor periodic",
                    "domain",
                )
        if equilibrium is not None:
            _require_covered(geometry, equilibrium)
        return geometry

    def _inside_flux_surface(self, level: float, equilibrium: Equilibrium | None) -> Geometry:
        if equilibrium is None:
            raise BadKeyError(
                "it needs an equilibrium; give field.geqdsk or field.solovev",
                "domain",
                "flux_surface",
            )
        self._radius_axis(implied=True)
        with blaming("domain.flux_surface"):
            return FluxSurface(equilibrium, level)

    def _radius_axis(self, implied: bool) -> int | None:
        if implied and self.axisymmetric is False:
            raise BadKeyError(
                "an equilibrium is axisymmetric; remove this key", "domain", "axisymmetric"
            )
        if not (implied or self.axisymmetric):
            return None
        if len(self.coordinates) != 2:
            raise BadKeyError("it needs a domain with two coordinates", "domain", "axisymmetric")
        named = [self.coordinates.index(name) for name in ("R", "r") if name in self.coordinates]
        return named[0] if named else 0


def _require_covered(geometry: Geometry, equilibrium: Equilibrium) -> None:
    # Files keep their grid's ends to single precision.
    slack = 1e-6 * geometry.extent
    for axis, name in enumerate(geometry.coordinates):
        (low, high), (first, last) = geometry.bounds[:, axis], equilibrium.bounds[:, axis]
        if low < first - slack[axis] or high > last + slack[axis]:
            raise BadKeyError(
                f"{name} runs from {low:g} to {high:g}, but the equilibrium covers only "
                f"{first:g} to {last:g} m; shrink the domain",
                "domain",
            )
