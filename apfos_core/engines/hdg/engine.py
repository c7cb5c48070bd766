"""The engine of hybridisable discontinuous elements, which it cuts where the error arises."""

from functools import partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.diagnostics.evidence import Sizes
from apfos_core.diagnostics.layers import find_layers
from apfos_core.diagnostics.separatrix import find_separatrix
from apfos_core.engines.base import (
    Demand,
    Engine,
    FluxNeed,
    Indication,
    Job,
    LinearSystem,
    Refinement,
    Report,
)
from apfos_core.engines.hdg.discretisation import HdgDiscretisation, HdgSystem
from apfos_core.engines.hdg.fitting import fit_to_layers
from apfos_core.engines.hdg.grading import (
    cut_along_field,
    cut_along_separatrix,
    cut_beside_initial_jumps,
    cut_round_islands,
    grade_towards_foci,
)
from apfos_core.engines.hdg.marking import (
    cut_normals,
    halvings_for,
    shares_of_phi,
    shares_of_wall_load,
    with_goals,
    worst,
)
from apfos_core.engines.hdg.mesh import Mesh
from apfos_core.engines.hdg.piecewise import PiecewisePolynomial
from apfos_core.engines.hdg.shapes import Charts
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.residuals.catalogue import is_built_in
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.split_forms import NonAP

#: The first mesh has this many elements across. Fewer take more passes, and no less time.
FIRST_ACROSS = 14
_BYTES_PER_ELEMENT = 8e5  # Measured on curved ones, with both levels and their factors.
_GROWTH = 1.4  # Of the elements in one pass, at most.
# While the error is so many times that which is aimed at, twice as many elements are cut in a pass.
_FAR = 24.0
# The gap between the degrees is the lower one's error. The higher's is at least this share of it.
_LEAST_SHARE = 0.4
_ROUND_OFF_LEVEL = 1e-8  # Of φ̂; a stall below this is put down to round-off.
# Once φ is good enough, this many elements, or twice as many as that took, may go to the walls.
_ELEMENTS_FOR_WALLS = 1000
# A wall load that needs no more cuts, and a flux that deserves a warning.
_GOOD_WALL_LOAD, _POOR_FLUX = 0.02, 0.1


class HdgEngine(Engine):
    model, basis, rank, cumulative = "spectral", "patches", 1, True
    differentiates_exactly = True
    _mesh: Mesh

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        self._mesh = earlier._mesh if earlier else self._first_mesh()
        self._probes = scattered(job.formulation.geometry, 2 * PROBES)
        self._most_for_walls = 0
        self._discretise()

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        if isinstance(formulation.scheme, NonAP):
            return 'solver.scheme: patches need "apfos"; use that, or solver.model = "mlp"'
        if not is_built_in(formulation.scheme):
            return "scheme: patches, which a polygon needs, take no scheme of your own"
        flat = formulation.geometry.dimension == 2
        return None if flat else "solver.basis: patches are for 2D domains; remove this key"

    @classmethod
    def suits(cls, job: Job) -> bool:
        return job.goal.memory >= FIRST_ACROSS**2 * _BYTES_PER_ELEMENT

    load = staticmethod(PiecewisePolynomial.from_arrays)

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, HdgSystem)
        self._system, sizes = system, Sizes.of(system.phi, system.norm, self.job.formulation.scales)
        return Indication(
            error=system.error,
            trend=system.error,
            sizes=sizes,
            evidence=lambda: system.evidence,
            unknowns=system.unknowns,
            points=self._probes,
            # No cut helps a linear solve that does not settle.
            noise=max(_ROUND_OFF_LEVEL, 3 * system.fine.unsettled * sizes.whole),
            least_share=max(_LEAST_SHARE, system.unseen / (system.error or 1)),
            obstacle=self._mesh.unresolved or "",
        )

    def refinement(self, error: float) -> Refinement:
        shares, emphasis = shares_of_phi(self._system), self.job.emphasis
        if emphasis:
            shares = with_goals(shares, self._system, emphasis(self._system.quadratures))
        return self._cutting(self._halvings(shares, _FAR * error))

    def resolving(self, demand: Demand) -> Refinement:
        """Halve the elements that miss the datum most, and those whose own points show as much."""
        return self._cutting(halvings_for(self._system, demand))

    def flux_need(self) -> FluxNeed:
        """The heat at the walls arrives where φ is too small to ask for any cuts."""
        gap, tolerance = self._system.wall_misfit[1], self.job.goal.tolerance
        # The error of a flux is about the root of that of φ.
        wanted = max(_GOOD_WALL_LOAD, min(tolerance**0.5, _POOR_FLUX / 2))
        return FluxNeed(gap, wanted, _POOR_FLUX, 2 * self._patience)

    def flux_refinement(self) -> Refinement | None:
        self._most_for_walls = self._most_for_walls or max(2 * len(self._mesh), _ELEMENTS_FOR_WALLS)
        if len(self._mesh) >= self._patience * self._most_for_walls:
            return None
        return self._cutting(self._halvings(shares_of_wall_load(self._system), np.inf))

    def report(self) -> Report:
        """The heat balance is of the flux that users get. That on the edges always balances."""
        system = self._system
        gaps = {"flux_gap": system.flux_gap, "wall_load_gap": system.wall_misfit[1]}
        warnings = [
            f"the {what} may be out by {gaps[key]:.0%}, however good phi is; a lower "
            "solver.tolerance improves it unless it has a singularity"
            for key, what in (
                ("wall_load_gap", "load on the walls"),
                ("flux_gap", "heat flux inside"),
            )
            if gaps[key] > _POOR_FLUX and not self._mesh.unresolved
        ]
        details = {"basis": self.basis, "patches": system.elements, "unknowns": system.unknowns}
        balance = system.temperature.heat_balance(system.quadratures)
        return Report(system.temperature, balance, details | gaps, warnings)

    @property
    def _patience(self) -> int:
        """A thin scrape-off layer is resolved only once the cuts have reached all along it."""
        equation = self.job.formulation.equation
        is_poor = self._system.wall_misfit[1] > _POOR_FLUX
        return 2 if is_poor and find_separatrix(equation.field, equation.geometry) else 1

    def _first_mesh(self) -> Mesh:
        """Fitted to the data, and to the layers that they cast along the field."""
        formulation, goal = self.job.formulation, self.job.goal
        mesh, most = Mesh(formulation.geometry, FIRST_ACROSS), int(goal.memory / _BYTES_PER_ELEMENT)
        cut_along_separatrix(mesh, formulation, most // 3)
        cut_round_islands(mesh, formulation, most // 3)
        cut_along_field(mesh, formulation, most // 4)
        fit_to_layers(mesh, find_layers(formulation), most)
        cut_beside_initial_jumps(mesh, formulation, most // 2)
        grade_towards_foci(mesh, formulation, goal.tolerance, most // 2)
        return mesh

    def _discretise(self, earlier: Charts | None = None) -> None:
        formulation = self.job.formulation
        self.discretisation = on = HdgDiscretisation(
            self._mesh, formulation, self.job.backend, earlier=earlier
        )
        self.quadrature = on.rough.inside if find_layers(formulation).are_thin else None

    def _halvings(self, shares: Array, far: float) -> tuple[Indices, Array]:
        """The elements with most of the `shares`, and the normal in ξ of each one's cut."""
        rough = self._system.rough
        elements = worst(shares, rough.basis.shapes.charts.frames, self._system.error > far)
        return elements, cut_normals(rough, elements)

    def _cutting(self, halvings: tuple[Indices, Array]) -> Refinement:
        memory = _GROWTH * len(self._mesh) * _BYTES_PER_ELEMENT
        return Refinement(memory, partial(self._cut, *halvings))

    def _cut(self, elements: Indices, normals: Array) -> None:
        shapes = self._system.rough.basis.shapes
        for element, normal in zip(elements, normals, strict=True):
            self._mesh.cut(int(element), *shapes.halving(element, normal))
        self._discretise(shapes.charts)
