"""Gives each shell a grid that holds its modes, the data's harmonics, and the sums of the two."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.base import Datum, Job
from apfos_core.engines.fourier.chart import AngleChart
from apfos_core.engines.fourier.discretisation import FourierDiscretisation
from apfos_core.engines.fourier.features import Features
from apfos_core.engines.fourier.grid import AngleGrid, SizedHarmonics
from apfos_core.engines.fourier.layout import Layout
from apfos_core.engines.fourier.modes import MEAN, folded, on_grid, union
from apfos_core.engines.fourier.survey import Survey
from apfos_core.functions.base import TIME
from apfos_core.residuals.scheme import Formulation

# Shares of the tolerance: the least harmonic of the data that is kept from aliasing, and the least
# product of a mode and a harmonic that is tested.
_LEAST_HARMONIC, _LEAST_PRODUCT = 0.3, 1.0
# Every mode is tested against its sums with the harmonics that are as large as this.
_LEADING = 0.05
# A jump has no end of harmonics. So many of the largest are taken of any datum, and so many modes
# of a wall's value, until the audit asks for more.
_MOST_HARMONICS, _MOST_WALL_MODES = 6000, 200
# Each time that the audit does ask, the least sizes fall by this factor and those counts double.
_STRICTER = 8.0
# Where φ̂ has turned out to be this share of what a survey supposed, its loads are searched again.
_FAR_SMALLER = 0.2
_FEW_MODES = 48  # Their factor takes about a millisecond.
# Newton's method starts with up to so many harmonics of the loads, of those that are this many
# times the mean load.
_MOST_FIRST, _ABOVE_MEAN = 12, 2.0
# Data that change may bring harmonics that they did not have. Those of these grids are tested
# if a parameter is varied, and in time, where every step is audited too.
_FOR_PARAMETERS, _FOR_TIME = (9, 9), (3, 3)


@dataclass(frozen=True)
class Plan:
    """What is known of one job's data, after so many `demands` of the audit.

    The value on each side is followed up to the numbers m and n in `wall_reach`. The `inherited`
    harmonics are those that the audit asked for, and those that an earlier job's data had.
    """

    job: Job
    chart: AngleChart
    features: Features
    survey: Survey
    demands: int = 0
    wall_reach: dict[int, Array] = field(default_factory=dict)
    inherited: Indices = field(default_factory=lambda: MEAN)

    @classmethod
    def of(cls, job: Job, earlier: "Plan | None") -> Self:
        formulation = job.formulation
        chart = earlier.chart if earlier else AngleChart.suiting(formulation)
        features, least = Features(formulation), _LEAST_HARMONIC * job.goal.tolerance
        if not earlier:
            return cls(job, chart, features, Survey(formulation, chart, features, least))
        known = earlier.survey
        least /= _STRICTER**earlier.demands
        table = known.table if known.least <= _STRICTER * least else None
        survey = Survey(formulation, chart, features, least, table=table)
        inherited = union(earlier.inherited, *earlier._given_harmonics)
        return cls(job, chart, features, survey, earlier.demands, earlier.wall_reach, inherited)

    def after(self, formulation: Formulation, size: float) -> Self:
        """Once a φ̂ of this size has been found, with the coefficients of that `formulation`."""
        survey = self.survey
        if not formulation.equation.is_nonlinear and size > _FAR_SMALLER * survey.size:
            return self
        again = Survey(formulation, self.chart, self.features, survey.least, size, survey.table)
        return replace(self, survey=again)

    def resolving(
        self, datum: Datum, numbers: Array, formulation: Formulation, size: float
    ) -> Self:
        """Once the audit has found that a datum needs waves up to these `numbers` m and n."""
        features, reach, is_source = self.features, self.wall_reach, datum.name == "heating"
        # The flux is no given datum. Its harmonics are the products, of which more are now tested.
        if datum.name != "flux":
            features = features.with_need(is_source, datum.face, np.append(0, numbers))
        if datum.face:
            side = formulation.geometry.faces[datum.face].side
            reach = reach | {side: np.maximum(reach.get(side, 0), numbers)}
        least, table = self.survey.least / _STRICTER, None if is_source else self.survey.table
        survey = Survey(formulation, self.chart, features, least, size, table)
        # The datum may hold harmonics that the coefficients of the weak form do not, as ln κ does.
        is_surveyed = is_source or datum.face
        own = MEAN if is_surveyed else survey.harmonics_of(datum).largest(self._most)
        if datum.name == "flux":
            own = own[(np.abs(own[:, :2]) <= numbers).all(axis=1)]
        inherited = union(self.inherited, own)
        return type(self)(
            self.job, self.chart, features, survey, self.demands + 1, reach, inherited
        )

    def discretisation(self, layout: Layout, families: float = 1.0) -> FourierDiscretisation:
        """With the modes that the walls need too. `families` is as the discretisation takes it."""
        chosen, sizes, survey = list(layout.chosen), list(layout.sizes), self.survey
        for side, modes in survey.wall_modes.items():
            is_reached = (np.abs(modes[:, :2]) <= self.wall_reach.get(side, 0)).all(axis=1)
            taken = modes[is_reached | (np.arange(len(modes)) < _MOST_WALL_MODES * 2**self.demands)]
            chosen[-side] = union(chosen[-side], taken)
            sizes[-side] = SizedHarmonics.of(sizes[-side], survey.value_sizes[side])
        # A change in a parameter may break a symmetry that its present value has.
        if self.job.formulation.equation.is_varied:
            chosen = [union(each, folded(each ^ [0, 0, 1])) for each in chosen]
        periods, grids = np.gcd.reduce(survey.couplings.modes[:, :2], axis=0), []
        # A few modes are factored together anyway, so their grids need not keep families apart.
        if max(map(len, chosen)) <= _FEW_MODES:
            periods = np.gcd(periods, self.chart.geometry.periods)
        for k in range(len(chosen)):
            near = slice(max(k - 1, 0), k + 2)
            wanted = [*self._given_harmonics, self._products(chosen[near], sizes[near])]
            wanted += [
                each.largest(self._most)
                for side, each in survey.on_walls.items()
                if k == side * (len(chosen) - 1)
            ]
            grids.append(AngleGrid.separating(np.vstack([self.inherited, *wanted]), periods))
        backend = self.job.backend
        return FourierDiscretisation(
            self.chart, layout.edges, chosen, grids, backend, survey.table, families
        )

    def first_layout(self) -> Layout:
        """It has the mean alone, unless that would give Newton's method no measure of φ."""
        survey, modes = self.survey, MEAN
        if self.job.formulation.equation.is_nonlinear:
            loads = SizedHarmonics.of(survey.loads, *survey.on_walls.values())
            mean = survey.loads.sizes[~survey.loads.modes.any(axis=1)].max()
            own = loads.above(max(_ABOVE_MEAN * mean, survey.least)).largest(_MOST_FIRST)
            modes = union(MEAN, own, folded(own ^ [0, 0, 1]))
        count = len(self.edges) - 1
        return Layout(
            self.edges, [modes] * count, [SizedHarmonics.of((modes, np.ones(len(modes))))] * count
        )

    @property
    def edges(self) -> Array:
        """Those that every layout must have. No shell may span two panels of a table."""
        return self.survey.table.edges if self.survey.table else self.features.panels

    @property
    def _most(self) -> int:
        return int(_MOST_HARMONICS * 2**self.demands)

    @property
    def _given_harmonics(self) -> list[Indices]:
        """Those that every shell tests, whatever modes it has."""
        survey, equation = self.survey, self.job.formulation.equation
        found = [
            each.above(survey.least).largest(self._most)
            for each in (survey.couplings, survey.loads)
        ]
        if any(each.parameters - {TIME} for each in equation.parts):
            found.append(on_grid(_FOR_PARAMETERS))
        elif equation.span:
            found.append(on_grid(_FOR_TIME))
        return found

    def _products(self, chosen: list[Indices], sizes: list[SizedHarmonics]) -> Indices:
        """The modes of a shell and its neighbours, and their sums with the couplings."""
        least = self.survey.least * _LEAST_PRODUCT / _LEAST_HARMONIC
        modes, couplings = union(*chosen), self.survey.couplings
        own = SizedHarmonics.of(*sizes, (modes, np.full(len(modes), least / _LEADING)))
        if self.job.formulation.equation.is_nonlinear:
            # The coefficients will take on the new modes, and the products of those too.
            gained = SizedHarmonics.of((own.modes, own.sizes.clip(max=1)))
            couplings = SizedHarmonics.of(couplings, gained, gained.times(gained, least))
        products = own.times(couplings, least * (1 - 1e-9))
        return np.vstack([modes, products.largest(self._most + 4 * len(modes))])
