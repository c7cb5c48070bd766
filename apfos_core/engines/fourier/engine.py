"""The engine of Fourier modes on shells. It adds modes and cuts shells where they gain most."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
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
from apfos_core.engines.fourier.modes import DEGREE, MEAN, TESTED, folded, union
from apfos_core.engines.fourier.series import ShellSeries
from apfos_core.engines.fourier.survey import Survey
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.physics.heat import HeatBalance
from apfos_core.residuals.catalogue import is_built_in
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.split_forms import NonAP

# A pass takes the modes and the cuts that hold this share of the gain.
_BULK = 0.99
# A cut doubles an element's unknowns, so its gain counts for this much less than a mode's.
_PRICE_OF_CUT = 0.3
_THINNEST = 1e-7  # In the radius; round-off leaves no room for a cut.
# The factors' entries for each pair of an element's modes, and the bytes for each point of a grid.
_BYTES_PER_PAIR, _BYTES_PER_POINT = 8 * (DEGREE + 1) ** 2, 500
_TREND = 0.75  # The error of φ falls about as this power of the energy that is left to gain.
_NOISE = 1e-3  # Of φ; a stall below this is put down to round-off in the stiff term.


class FourierEngine(Engine):
    model, basis, rank, cumulative = "spectral", "modes", -1, True
    differentiates_exactly, takes_any_wall = True, False
    discretisation: FourierDiscretisation
    load = staticmethod(ShellSeries.from_arrays)

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        self._survey = survey = Survey(job.formulation, job.goal.tolerance)
        self._probes = scattered(job.formulation.geometry, PROBES)
        self._least_shape = survey.shape
        if earlier:
            self._least_shape = _larger(survey.shape, earlier.discretisation.least)
            self._discretise(earlier.discretisation.edges, earlier.discretisation.chosen)
        else:
            self._discretise(survey.edges, [MEAN] * (len(survey.edges) - 1))

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        if isinstance(formulation.scheme, NonAP) or not is_built_in(formulation.scheme):
            return 'solver.basis: modes need the scheme "apfos"; use that, or remove this key'
        if not formulation.geometry.is_toroidal:
            return "solver.basis: modes are for 3D domains with two periodic axes; remove this key"
        return None

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, FourierSystem)
        self._system, found, probes = system, system.indicators, self._probes
        phi = system.temperature.scaled_phi(probes)
        sizes = Sizes.of(phi, probes.norm, self.job.formulation.scales)
        flux_error = float(np.sqrt(found.gain / (found.energy + found.gain or 1)))
        round_off = self._survey.round_off * sizes.whole
        return Indication(
            error=max(found.error, round_off),
            trend=found.gain**_TREND,
            sizes=sizes,
            evidence=lambda: Evidence(flux_error, 0),
            unknowns=system.on.size,
            points=probes,
            floor=round_off,
            noise=_NOISE * sizes.whole,
        )

    def refinement(self, error: float) -> Refinement:
        edges, chosen = self._marked()
        return Refinement(self._bytes(chosen), partial(self._discretise, edges, chosen))

    def resolving(self, demand: Demand) -> Refinement:
        """Enlarge the grids of angles, and cut the shells if the datum outruns their degree."""
        on, geometry = self._system.on, self.job.formulation.geometry
        radial, *angular = demand.wavenumbers[geometry.radius_first]
        shape = _larger(self._least_shape, [int(each / np.pi) + 1 for each in angular])
        holders = on.locate(demand.places)
        is_cut = np.isin(range(on.elements), holders) & (
            radial * np.diff(on.edges) > 2 * TESTED + 3
        )
        edges = np.union1d(on.edges, (on.edges[:-1] + np.diff(on.edges) / 2)[is_cut])
        chosen = [own for own, cut in zip(on.chosen, is_cut, strict=True) for _ in range(1 + cut)]

        def take() -> None:
            self._least_shape = shape
            self._survey.follow_walls(shape)
            self._discretise(edges, chosen)

        points = (TESTED + 1) * shape[0] * shape[1] * len(chosen)
        return Refinement(self._bytes(chosen) + _BYTES_PER_POINT * points, take)

    def report(self) -> Report:
        on = self._system.on
        details = {
            "basis": self.basis,
            "shells": on.elements,
            "modes": on.width,
            "unknowns": on.size,
        }
        return Report(self._system.temperature, self._heat_balance(), details)

    def _heat_balance(self) -> HeatBalance:
        """The `imbalance` stays that of the points, which can fail."""
        made, outflows = self._system.temperature.heat(self._system.quadratures)
        faces = self._system.face_heats(self._system.temperature, made)
        return replace(HeatBalance.of(made, outflows), faces=faces, outflow=sum(faces.values()))

    def _discretise(self, edges: Array, chosen: list[Indices]) -> None:
        survey, chosen = self._survey, list(chosen)
        for side, modes in survey.wall_modes.items():
            chosen[-side] = union(chosen[-side], modes)
        if survey.needs_both_parities:
            chosen = [union(each, folded(each ^ [0, 0, 1])) for each in chosen]
        self.discretisation = FourierDiscretisation(
            self.job.formulation.geometry, edges, chosen, self._least_shape, self.job.backend
        )

    def _marked(self) -> tuple[Array, list[Indices]]:
        on, found = self.discretisation, self._system.indicators
        prices = 1 + _PRICE_OF_CUT * np.array(list(map(len, on.chosen)))
        cuts = found.cuts * (np.diff(on.edges) > _THINNEST)
        gains, worths = (np.concatenate([each, *found.gains]) for each in (cuts, cuts / prices))
        order = np.argsort(-worths)
        least = worths[order[np.searchsorted(np.cumsum(gains[order]), _BULK * gains.sum())]]
        edges, chosen = [0.0], []
        for k, own in enumerate(on.chosen):
            parts = 1 + bool(cuts[k] / prices[k] >= least > 0)
            edges += np.linspace(on.edges[k], on.edges[k + 1], parts + 1)[1:].tolist()
            chosen += [union(own, found.candidates[k][found.gains[k] >= least])] * parts
        return np.array(edges), chosen

    def _bytes(self, chosen: list[Indices]) -> float:
        pairs = np.array(list(map(len, chosen))) ** 2.0 / self._system.families
        points = np.mean([len(each.quadrature.weights) for each in self.discretisation.shells])
        return float(
            _BYTES_PER_PAIR * (pairs.sum() + 3 * pairs.max())
            + _BYTES_PER_POINT * points * len(chosen)
        )


def _larger(first: Sequence[int], second: Sequence[int]) -> tuple[int, int]:
    return max(first[0], second[0]), max(first[1], second[1])
