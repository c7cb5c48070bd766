"""One mesh at two degrees, whose difference shows the error and where it arises.

The rough level differs from the fine one in all that could hide an error from both: the degree, the
quadrature points and the floor on the resistance.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend
from apfos_core.diagnostics.evidence import Evidence
from apfos_core.diagnostics.layers import find_layers
from apfos_core.diagnostics.wall_load import wall_load
from apfos_core.engines.base import Datum, Discretisation, LinearSystem
from apfos_core.engines.hdg.basis import Basis, Facets, monomials
from apfos_core.engines.hdg.condensation import ROUGH_STEPS, LevelSolution
from apfos_core.engines.hdg.fitting import pinch_error, star_shaped
from apfos_core.engines.hdg.level import Level, MappedCoefficients
from apfos_core.engines.hdg.mesh import Mesh
from apfos_core.engines.hdg.operator import Fields, HdgOperator
from apfos_core.engines.hdg.piecewise import PiecewisePolynomial
from apfos_core.engines.hdg.rendering import rendered_inside, rendered_on_wall, wavevectors
from apfos_core.engines.hdg.shapes import Charts, gauss_rule, wide_rule
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.linalg.blocks import times, transpose_times
from apfos_core.physics.heat import heat_moved
from apfos_core.residuals.flux_forms import PatchFluxForm
from apfos_core.residuals.functional import SLOPE, Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature

# The flux's degree, and the floor. With a lower one, condensation would lose all its digits.
FINE, ROUGH = (5, 1e-9), (3, 1e-8)
# A transient drives a huge flux along the field. The usual rough degree cannot keep that to the
# field's direction, and would overstate the error tenfold.
_ROUGH_IN_TIME = 4
# A thin layer crosses the fan of a curved element aslant, and needs a rule of this degree.
_ACROSS_FANS = 15
# The round-off in φ, and in the place of a layer.
_ROUND_OFF, _PLACE = 1e-11, 1e-13
# τ suits a flux that changes φ by this share of its size over a unit of y.
_USUAL_DRIVE = 0.3
# Below these, φ̂ and the heat are noise.
_LEAST_PHI, _LEAST_FLUX = 1e-12, 1e-6
_SECONDS_PER_ELEMENT = 1.5e-3  # For both levels.
# A solve that leaves more than this unsettled has tried every floor, at so many times the cost.
_UNSETTLED, _EVERY_FLOOR = 1e-8, 5.0


class HdgDiscretisation(Discretisation):
    """It keeps the mesh as it now is."""

    def __init__(
        self,
        mesh: Mesh,
        formulation: Formulation,
        backend: Backend,
        degrees: tuple[int, int] | None = None,
        earlier: Charts | None = None,
    ) -> None:
        shapes, facets, layers = star_shaped(mesh), Facets(mesh), find_layers(formulation)
        degrees = degrees or (FINE[0], _ROUGH_IN_TIME if formulation.equation.end else ROUGH[0])
        ancestry = [(earlier, mesh.ancestors(len(earlier)))] if earlier else []
        least = _ACROSS_FANS if layers.are_thin and shapes.curved.any() else 0
        self.fine, self.rough = (
            Level(
                mesh.geometry,
                Basis(shapes, facets, degree, rule(max(2 * degree + 3, least))),
                floor,
                ancestry,
            )
            for degree, rule, floor in zip(
                degrees, (gauss_rule, wide_rule), (FINE[1], ROUGH[1]), strict=True
            )
        )
        self.backend, self.charts = backend, shapes.charts
        self.elements, self.cost = len(mesh), _SECONDS_PER_ELEMENT * len(mesh)
        #: The relative error that no comparison can show. A thin layer's place is rounded.
        self.least_error = max(_ROUND_OFF, _PLACE / layers.thinnest[0])
        if layers.first("jump"):
            pinched = pinch_error(mesh, formulation.equation.conductivity, degrees[0] + 1)
            self.least_error = max(self.least_error, pinched)

    def assemble(self, formulation: Formulation) -> "HdgSystem":
        return HdgSystem(self, replace(formulation, scheme=PatchFluxForm()))

    def sketch(self, formulation: Formulation) -> tuple[Temperature, list[Quadrature]]:
        formulation = replace(formulation, scheme=PatchFluxForm())
        found, _ = _stabilised(MappedCoefficients(formulation, self.rough), self)
        model = PiecewisePolynomial.of(found.basis, found.fields)
        return Temperature(formulation, model), [self.rough.inside, *self.rough.faces]

    def locate(self, reference: Array) -> Indices:
        return self.charts.locate(reference)

    def basis(self, reference: Array, elements: Indices) -> Array:
        local = self.charts.to_local(reference[:, None], elements)[:, 0]
        return monomials(local, self.fine.basis.degree + 1)


class HdgSystem(LinearSystem):
    """`phi` is the fine φ̂ at the rough level's points, and `change` its distance from the rough."""

    def __init__(self, on: HdgDiscretisation, formulation: Formulation) -> None:
        self._on = on
        self.quadratures = [on.fine.inside, *on.fine.faces]
        self.norm = on.rough.inside.norm
        self.rough, boost = _stabilised(MappedCoefficients(formulation, on.rough), on)
        operator = HdgOperator(MappedCoefficients(formulation, on.fine), on.backend, boost)
        self.fine = LevelSolution.settled(operator, on.fine.floor)
        self.elements, self.unknowns = on.elements, self.fine.condensation.unknowns
        self.difficulty = _EVERY_FLOOR if self.fine.unsettled > _UNSETTLED else 1.0
        self._model = model = PiecewisePolynomial.of(self.fine.basis, self.fine.fields)
        self.temperature, basis = Temperature(formulation, model), self.rough.basis
        table = monomials(basis.local, model.degree)
        self.phi = times(table, model.series[basis.shapes.owners, 0]).ravel()
        self.change, size = self.phi - self.rough.phi.ravel(), self.norm(self.phi)
        #: The root mean square error of φ̂, and the part of it that no comparison shows.
        self.unseen = max(on.least_error, self.fine.unsettled) * size
        self.error = max(self.norm(self.change), self.unseen)
        self.evidence = self._evidence(size)
        self.residual = max(self.error, self.evidence.least_error * size)

    @property
    def coefficients(self) -> Array:
        return self._model.series[:, 0].ravel()

    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        return [self._change(load, precisely)[:, 0].ravel() for load in loads]

    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        return np.array([self._change(load, precisely).ravel() for load in loads])

    def sampled(self, vectors: Array, loads: Sequence[Load], with_flux: bool) -> Load:
        if with_flux:
            return super().sampled(vectors, loads, with_flux)
        series = vectors.reshape(-1, *self._model.series.shape)[:, :, 0].transpose(1, 2, 0)
        return {
            face: (table @ series[owners]).reshape(-1, len(vectors)).T
            for face, (table, owners) in self._tables.items()
        }

    @cached_property
    def _tables(self) -> dict[str | None, tuple[Array, Indices]]:
        """The monomials at each quadrature's points, and the element of each run of those."""
        basis, degree = self.fine.basis, self._model.degree
        return {None: (monomials(basis.local, degree), basis.shapes.owners)} | {
            face: (monomials(basis.side_points[sides], degree), basis.facets.owners[sides])
            for face, sides in basis.facets.on_face.items()
        }

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        (own,) = (each for each in self.quadratures if each.face == probes.face)
        at, basis = self.temperature.formulation.at(own), self.fine.basis
        if probes.face:
            return [rendered_on_wall(basis, own, each.read(at), probes) for each in data]
        return [rendered_inside(basis, each.read(at), probes) for each in data]

    def wavevectors(self, probes: Quadrature) -> Array:
        return wavevectors(self.fine.basis, probes)

    def release(self) -> None:
        for level in (self.fine, self.rough):
            vars(level).pop("condensation", None)
            vars(level).pop("operator", None)

    def solve_adjoint(self, gradient: Array) -> Load:
        """A fixed edge feels the heat that reaches it."""
        basis, mapped, operator = self.fine.basis, self.fine.mapped, self.fine.operator
        heat = transpose_times(basis.series, gradient.reshape(len(basis.series), -1))
        fields, _ = self.fine.condensation.solve(heat, 0 * mapped.wall_data, adjoint=True)
        image = operator.apply(Fields(*map(operator.backend.asarray, fields)), adjoint=True)
        felt = np.where(
            mapped.fixed[:, None], -operator.backend.to_numpy(image.edges), fields.edges
        )
        inside = basis.at_points(fields.phi) * mapped.volume * basis.weights
        flux = basis.at_points(fields.flux.reshape(-1, 2, basis.low)) * basis.weights[:, None]
        slope = np.einsum("ijqn,qjn->iqn", mapped.stretch, flux).reshape(2, -1)
        return {None: inside.ravel(), SLOPE: slope} | {
            face: (felt[edges] @ basis.modes.T * weights).ravel()
            for face, (edges, weights) in mapped.projections.items()
        }

    @cached_property
    def wall_misfit(self) -> tuple[Load, float]:
        """The fine load less the rough one, and its integral in L1 as a share of the heat."""
        rough = replace(
            self.temperature, model=PiecewisePolynomial.of(self.rough.basis, self.rough.fields)
        )
        misfit: Load = {}
        gap = whole = 0.0
        for wall in self._on.fine.faces:
            load = wall_load(self.temperature, wall)
            misfit[wall.face] = load - wall_load(rough, wall)
            gap += float(np.abs(misfit[wall.face]) @ wall.physical_measure)
            whole += float(np.abs(load) @ wall.physical_measure)
        # Where sources and sinks cancel, what reaches the walls is only noise.
        at = self.temperature.formulation.at(self._on.fine.inside)
        scales = self.temperature.formulation.scales
        made = np.abs(at.source) @ at.measure / 100
        unit = scales.flux * at.quadrature.physical_measure.sum() / at.measure.sum() / scales.length
        return misfit, float(gap / max(whole, unit * made, unit * _LEAST_FLUX))

    @property
    def flux_gap(self) -> float:
        """The relative L2 distance between the two fluxes."""
        fine, change = self.fine, self.fine.flux.copy()
        change[..., : self.rough.basis.low] -= self.rough.flux
        gap, size = (
            self._on.fine.inside.norm(fine.mapped.flux_size(fine.basis.at_points(each)).ravel())
            for each in (change, fine.flux)
        )
        return gap / max(size, _LEAST_FLUX)

    def _change(self, load: Load, precisely: bool) -> Array:
        """In the model's series."""
        basis, mapped = self.fine.basis, self.fine.mapped
        condensation = self.fine.condensation
        fields, _ = condensation.solve(
            basis.project(mapped.per_unit(load.get(None, 0.0))),
            mapped.on_edges(load),
            condensation.steps_needed if precisely else ROUGH_STEPS,
            slope=-basis.project_vector(mapped.as_slope(load[SLOPE])) if SLOPE in load else 0.0,
        )
        return PiecewisePolynomial.of(basis, fields).series

    def _evidence(self, size: float) -> Evidence:
        """The fine flux against the source, which the rough level's points sample anew.

        The residual is the heat that an element's own flux fails to pass on. It counts by the
        element's area, since the flux is infinite where a wall's value jumps.
        """
        fine, rough, facets = self.fine, self.rough, self.fine.basis.facets
        weights, total = rough.basis.weights, rough.basis.shapes.total
        pulls = fine.operator.stabilisation[:, None] * fine.jumps
        inflows = fine.inflows + pulls
        reacted = rough.mapped.reaction * self.phi.reshape(weights.shape) * weights
        sources = total((rough.mapped.source * weights - reacted).sum(axis=1))
        # Once a transient has settled, the heat that is stored is all that gives a scale.
        held = total(np.abs(reacted).sum(axis=1))
        areas = total(self._on.rough.inside.measure.reshape(weights.shape).sum(axis=1))
        lost = sources + facets.total(inflows[:, 0])
        unpassed = np.abs(lost) + facets.total(np.linalg.norm(pulls, axis=1))
        passing = facets.total(np.linalg.norm(inflows, axis=1)) + held
        outflows = {face: -inflows[on, 0] for face, on in facets.on_face.items()}
        least = _LEAST_FLUX * size * float(fine.mapped.conductance.min()) + _LEAST_PHI**2
        return Evidence(
            float(areas @ unpassed / max(areas @ passing, least * areas.sum())),
            float(abs(lost.sum()) / max(heat_moved(sources, outflows), held.sum(), least)),
        )


def _stabilised(mapped: MappedCoefficients, on: HdgDiscretisation) -> tuple[LevelSolution, Array]:
    """A jump in φ is the flux's error over τ, so a flux that dwarfs φ needs a boost to τ.

    Too small a τ makes a tiny φ seem larger than it is, so finding it may take several solves.
    """
    basis, boost = mapped.basis, np.ones(on.elements)
    for _ in range(4):
        found = LevelSolution.settled(HdgOperator(mapped, on.backend, boost), on.rough.floor)
        used = boost
        drives = basis.mean(np.linalg.norm(basis.at_points(found.flux), axis=1))
        drives /= mapped.conductance + mapped.inertial_conductance
        boost = np.maximum(drives / (_USUAL_DRIVE * max(np.abs(found.phi).max(), _LEAST_PHI)), 1)
        if boost.max() <= 10 * used.max():
            break
    return found, boost
