"""The `field` table."""

from pathlib import Path
from typing import TYPE_CHECKING, Self

from pydantic import model_validator

from apfos._readers.header import find_column
from apfos._spec.functions import Scope
from apfos._spec.section import BadKeyError, Section
from apfos._spec.values import Count, FilePath, Interpolation, Positive, Quantity, Whole
from apfos_core.fields.equilibrium import Equilibrium, solovev
from apfos_core.fields.magnetic import ComponentField, FluxFunctionField, MagneticField
from apfos_core.fields.toroidal import Helix, ToroidalField
from apfos_core.functions.base import Function
from apfos_core.geometries.box import BoxGeometry
from apfos_core.geometries.torus import TorusGeometry, surfaces_of
from apfos_core.support.messages import blaming

if TYPE_CHECKING:
    from apfos._readers.grid import GridFile

_GUIDES = ("guide", "B_guide", "B_x", "B_y", "B_z", "B_phi", "B_t", "B_tor")


class Solovev(Section):
    """An analytic tokamak: Solov'ev's solution of the Grad–Shafranov equation."""

    major_radius: Positive
    minor_radius: Positive
    elongation: Positive = 1.0
    safety_factor: Positive = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.minor_radius >= self.major_radius / 2:
            raise BadKeyError("it should be less than half of major_radius", "minor_radius")
        return self


class Perturbation(Section):
    """A helical field whose radial part is `amplitude` B sin(m θ − n ζ + `phase`)."""

    m: Count
    n: Whole
    amplitude: Quantity
    phase: Quantity = 0.0


class Field(Section):
    """The magnetic field, by exactly one of `B`, `psi`, `geqdsk`, `solovev`, `vmec` and `table`."""

    B: tuple[Quantity, ...] | None = None
    psi: Quantity | None = None
    guide: Quantity | None = None
    geqdsk: FilePath | None = None
    solovev: Solovev | None = None
    vmec: FilePath | None = None
    perturbations: tuple[Perturbation, ...] = ()
    table: FilePath | None = None
    columns: tuple[str, ...] | None = None
    interpolation: Interpolation | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("B", "psi", "geqdsk", "solovev", "vmec", "table")
        if self.perturbations and not (self.geqdsk or self.solovev or self.vmec):
            raise BadKeyError("they go with geqdsk, solovev or vmec", "perturbations")
        if self.table is None and (self.columns or self.interpolation):
            raise BadKeyError("it goes with table", "columns" if self.columns else "interpolation")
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
        from apfos._readers.geqdsk import read_geqdsk

        with blaming("field.geqdsk"):
            return read_geqdsk(Path(self.geqdsk), coordinates)

    def torus(self, level: float | None) -> TorusGeometry | None:
        """The domain, if the field is a 3D equilibrium or a perturbed one."""
        if not (self.vmec or self.perturbations):
            return None
        if level is None:
            raise BadKeyError("this field fills a torus; give the domain as flux_surface", "domain")
        if self.vmec:
            from apfos._readers.vmec import read_vmec

            with blaming("field.vmec"):
                surfaces = read_vmec(Path(self.vmec))
        equilibrium = self.equilibrium(("R", "Z"))
        with blaming("domain.flux_surface"):
            return TorusGeometry(
                surfaces_of(equilibrium, level) if equilibrium else surfaces, level
            )

    def on_torus(self, torus: TorusGeometry, scope: Scope) -> ToroidalField:
        radial = scope.over(BoxGeometry({torus.surfaces.label: (0, torus.level)}))
        helices = [
            Helix(
                each.m,
                each.n,
                *(
                    radial(getattr(each, key), f"field.perturbations[{k}].{key}")
                    for key in ("amplitude", "phase")
                ),
            )
            for k, each in enumerate(self.perturbations)
        ]
        return ToroidalField(torus.surfaces, helices)

    def build(self, function: Scope) -> MagneticField:
        """The field that formulas, callables or a table give."""
        geometry = function.geometry
        if self.table:
            return ComponentField(self._tabulated(Path(self.table), function), geometry.dimension)
        if self.B is not None:
            _require_components(len(self.B), geometry.dimension, "B")
            components = [function(each, f"field.B[{k}]") for k, each in enumerate(self.B)]
            return ComponentField(components, geometry.dimension)
        if geometry.dimension != 2:
            raise BadKeyError("it needs a 2D domain; in 3D, give B", "field", "psi")
        psi, guide = function(self.psi, "field.psi"), function(self.guide, "field.guide")
        return FluxFunctionField(psi, guide, geometry.radius_axis)

    def _tabulated(self, path: Path, function: Scope) -> list[Function]:
        from apfos._readers.grid import GridFile

        coordinates = function.geometry.coordinates
        with blaming("field.table"):
            file = GridFile(path, coordinates)
        columns = self.columns or _usual_columns(file, coordinates)
        _require_components(len(columns), len(coordinates), "columns")
        with blaming("field.table"):
            found = file.read(columns)
        interpolation = self.interpolation or "spline"
        tables = [function.tabulated(found, each, interpolation, "field.table") for each in columns]
        function.require_cover(tables[0])
        return tables


def _usual_columns(file: "GridFile", coordinates: tuple[str, ...]) -> tuple[str, ...]:
    """B_<coordinate>. A guide field that was passed over would change the answer unseen."""
    own = tuple(f"B_{name}" for name in coordinates)
    if len(own) == 3 or not all(map(file.has, own)):
        return own
    rest = [name for name in file.others if all(find_column([name], each) is None for each in own)]
    guides = [name for name in rest if any(find_column([name], each) == 0 for each in _GUIDES)]
    doubtful = guides or [name for name in rest if name.lower().startswith("b")]
    if doubtful and len(guides) != 1:
        raise BadKeyError(
            f"'{doubtful[0]}' may or may not be a guide field; list the two or three components, "
            f'as in ["{own[0]}", "{own[1]}", "{doubtful[0]}"]',
            "field",
            "columns",
        )
    return (*own, *guides)


def _require_components(count: int, dimension: int, key: str) -> None:
    if not dimension <= count <= 3:
        wanted = "two or three" if dimension == 2 else "three"
        raise BadKeyError(f"give {wanted} components, not {count}", "field", key)
