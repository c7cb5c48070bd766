"""The engine of Fourier modes on shells. It adds modes and cuts shells where they gain most."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_core.diagnostics.evidence import Evidence, Sizes
from apfos_core.engines.base import (
    Demand,
    Engine,
    Indication,
    Job,
    LinearSystem,
    Refinement,
    Report,
)
from apfos_core.engines.fourier.discretisation import FourierDiscretisation, FourierSystem
from apfos_core.engines.fourier.layout import Layout
from apfos_core.engines.fourier.plan import Plan
from apfos_core.engines.fourier.rendering import radial_tail, wavevectors
from apfos_core.engines.fourier.series import ShellSeries
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.physics.heat import HeatBalance
from apfos_core.residuals.catalogue import is_built_in
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.split_forms import NonAP

_TREND = 0.75  # The error of φ falls about as this power of the energy that is left to gain.
# Missing modes stiffen those that are present, and so move φ by this share of the error in flux.
_LOCKED = 0.02
_NOISE = 1e-3  # Of φ; a stall below this is put down to round-off in the stiff term.
_MORE = (
    1.05  # The audit asks for a shorter wave than a shell has if its number is this much higher.
)


class FourierEngine(Engine):
    model, basis, rank, cumulative = "spectral", "modes", -1, True
    differentiates_exactly, takes_any_wall = True, False
    discretisation: FourierDiscretisation
    load = staticmethod(ShellSeries.from_arrays)

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        self._probes = scattered(job.formulation.geometry, PROBES)
        plan = Plan.of(job, earlier._plan if earlier else None)
        layout = earlier._layout.cut_at(plan.edges) if earlier else plan.first_layout()
        self._move_to(plan, layout, plan.discretisation(layout))

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        if isinstance(formulation.scheme, NonAP) or not is_built_in(formulation.scheme):
            return 'solver.basis: modes need the scheme "apfos"; use that, or remove this key'
        if not formulation.geometry.is_toroidal:
            return "solver.basis: modes are for 3D domains with two periodic axes; remove this key"
        return None

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, FourierSystem)
        found, probes = system.indicators, self._probes
        phi = system.temperature.scaled_phi(probes)
        sizes = Sizes.of(phi, probes.norm, self.job.formulation.scales)
        # Before the modes have come in, the corrections tell the size of φ̂ better than it does.
        self._system, self._size = system, max(sizes.allowed(1), found.error)
        flux_error = 0.0 if found.direct else (found.gain / (found.energy + found.gain or 1)) ** 0.5
        round_off = probes.norm(system.round_off().slope(probes))
        # No residual shows the heat that a source's table misses.
        missed = system.on.table.missed * sizes.allowed(1) if system.on.table else 0.0
        return Indication(
            error=found.error + round_off + missed,
            trend=found.error if found.direct else found.gain**_TREND,
            sizes=sizes,
            evidence=lambda: Evidence(flux_error, 0, _LOCKED * flux_error),
            unknowns=system.on.size,
            points=probes,
            floor=round_off,
            noise=_NOISE * sizes.whole,
        )

    def refinement(self, error: float) -> Refinement:
        system, size = self._system, self._size
        plan = self._plan.after(system.temperature.formulation, size)
        layout, shares = Layout.of_solution(system, size), self._shares_of_goals()
        return self._offer(plan, layout.marked(system, size, error, shares))

    def resolving(self, demand: Demand) -> Refinement:
        """Search the data more closely, and cut the shells where the datum outruns their degree."""
        system, plan, on = self._system, self._plan, self._system.on
        order, holders = on.geometry.radius_first, on.locate(demand.places)
        present = np.array([wavevectors(each).diagonal()[order] for each in on.shells])
        is_lacking = demand.wavenumbers[order] > _MORE * present
        is_lacking[~np.isin(range(on.elements), holders)] = False
        if is_lacking[:, 1:].any():
            numbers = demand.wavenumbers[order[1:]] / (2 * np.pi)
            plan = plan.resolving(demand.datum, numbers, system.temperature.formulation, self._size)
        is_cut = is_lacking[:, 0] | self._outruns_degree(demand)
        return self._offer(plan, Layout.of_solution(system, self._size).halved(is_cut))

    def report(self) -> Report:
        on = self._system.on
        sizes = {"shells": on.elements, "modes": on.width, "unknowns": on.size}
        return Report(self._system.temperature, self._heat_balance(), {"basis": self.basis} | sizes)

    def _outruns_degree(self, demand: Demand) -> Mask:
        """For each shell, whether its highest degrees hold as much of the datum as is missed.

        The audit looks along the geometry's own radius, on which a straight chart's angle changes.
        """
        system, datum, found = self._system, demand.datum, np.zeros(self._system.on.elements, bool)
        if datum.face is None:
            probes = Quadrature(system.on.geometry, demand.places, np.ones(len(demand.places)))
            true = datum.read(system.temperature.formulation.at(probes))
            gaps = np.abs(true - system.rendered([datum], probes)[0]).max(axis=0)
            holders = system.on.locate(demand.places)
            for k in np.unique(holders):
                found[k] = radial_tail(system.data[k], datum) > gaps[holders == k].max()
        return found

    def _shares_of_goals(self) -> Array | float:
        """How much of the job's emphasis lies on each shell."""
        if not self.job.emphasis:
            return 0.0
        on, own = self._system.on, {each.face: each for each in self._system.quadratures}
        loads, shares = self.job.emphasis(self._system.quadratures), np.zeros(on.elements)
        for load in loads:
            found = sum(
                np.bincount(on.locate(own[k].reference), np.abs(each) * own[k].measure, on.elements)
                for k, each in load.items()
            )
            shares += found / np.sum(found) / len(loads)
        return shares

    def _heat_balance(self) -> HeatBalance:
        """The `imbalance` stays that of the points, which can fail."""
        made, outflows = self._system.temperature.heat(self._system.quadratures)
        faces = self._system.face_heats(self._system.temperature, made)
        return replace(HeatBalance.of(made, outflows), faces=faces, outflow=sum(faces.values()))

    def _offer(self, plan: Plan, layout: Layout) -> Refinement:
        layout = layout.cut_at(plan.edges)
        on = plan.discretisation(layout, self._system.families)
        return Refinement(on.memory, partial(self._move_to, plan, layout, on))

    def _move_to(self, plan: Plan, layout: Layout, on: FourierDiscretisation) -> None:
        self._plan, self._layout, self.discretisation = plan, replace(layout, chosen=on.chosen), on
