"""What the data ask of the Fourier engine: their harmonics, and where the shells must be cut."""

from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.base import Datum
from apfos_core.engines.fourier.chart import ROUND_OFF, AngleChart
from apfos_core.engines.fourier.expansion import HarmonicSearch
from apfos_core.engines.fourier.features import Features
from apfos_core.engines.fourier.grid import SizedHarmonics
from apfos_core.engines.fourier.modes import MEAN, mean_squares
from apfos_core.engines.fourier.source_table import SourceTable
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.residuals.primal_form import LEAST_EPSILON
from apfos_core.residuals.scheme import Formulation

# The shares of each panel at which the data are searched. None is a round number, at which the
# amplitude of a harmonic might be made to vanish.
_SHARES: Array = (np.arange(5) + 0.53) / 5
# A source takes a table if it has more than so many harmonics, and if they are this share of all
# those up to its highest. Those of a ripple are sparser, and would take a table too many cells.
_WORTH_A_TABLE, _DENSE = 750, 0.15
# No indicator sees the heat that a table misses, so it may miss only this share of the least size.
_TABLE_SHARE = 0.1
# The modes that a wall's value goes without may add up to so many of the least harmonic.
_WALL_TAIL = 3.0
# A source of one, in scaled units, raises φ̂ by about the inverse of this.
_SOURCE_PER_PHI = 10.0
_USUAL_SIZE = 0.1  # Of φ̂; the scales seldom leave it smaller unless the lines end on walls.


class Survey:
    """The harmonics of the data of one `formulation`, down to the share `least` of what matters.

    What matters in a coefficient is its mean. In a load it is the amount that would make a φ̂ of the
    given `size`. An earlier survey's `table` is kept if it is of the same source.

    Attributes:
        couplings: The harmonics of the coefficients.
        loads: Those of the source, unless it has a `table`.
        on_walls: Those of the data on the wall at each side, 0 or 1.
        wall_modes: The modes that the value on each side needs, with the largest first.
        value_sizes: The harmonics of that value.
    """

    def __init__(
        self,
        formulation: Formulation,
        chart: AngleChart,
        features: Features,
        least: float,
        size: float | None = None,
        table: SourceTable | None = None,
    ) -> None:
        self._formulation, self._chart, self._features = formulation, chart, features
        self.least = max(least, ROUND_OFF)
        self.size, self._is_size_known = size or _USUAL_SIZE, bool(size)
        self._radii = np.concatenate([a + (b - a) * _SHARES for a, b in pairwise(features.panels)])
        self.couplings = self._couplings()
        is_kept = table and table.source is formulation.equation.source
        self.table = table if is_kept else None
        self.loads = self._loads()
        self.on_walls: dict[int, SizedHarmonics] = {}
        self.wall_modes: dict[int, Indices] = {}
        self.value_sizes: dict[int, SizedHarmonics] = {}
        for name, face in formulation.geometry.faces.items():
            self._survey_wall(name, face.side)

    def harmonics_of(self, datum: Datum) -> SizedHarmonics:
        """Those of any datum inside, against its own size or against φ̂'s if that is larger."""
        search = HarmonicSearch(
            lambda points: datum.read(self._formulation.at(points)),
            self._chart,
            self._radii,
            self._features.for_coefficients,
        )
        unit = max(np.sqrt((search.checks**2).mean()), self.size)
        return search.expansion(unit, self.least).harmonics

    def _couplings(self) -> SizedHarmonics:
        search = HarmonicSearch(
            self._coefficients, self._chart, self._radii, self._features.for_coefficients
        )
        units = np.sqrt((search.checks**2).mean(axis=(2, 3)))
        across, _, along, reaction = units[:4]
        # A reaction that is weak beside conduction matters only by its size.
        units[3] = np.maximum(reaction, 1e-3 * across)
        # Conduction along B makes a turn of it by √ε as telling as any other change of order one.
        units[4:] = np.sqrt(units[4] / along).clip(ROUND_OFF / self.least, 1)
        units[4] = np.inf
        found = search.expansion(units, self.least)
        sizes = np.abs(found.amplitudes).max(axis=1).clip(max=1)
        turns = SizedHarmonics.of((found.modes, sizes[5:].max(axis=0))).above(self.least)
        # The law holds b twice.
        return SizedHarmonics.of(
            (MEAN, np.ones(1)), (found.modes, sizes.max(axis=0)), turns.times(turns, self.least)
        ).above(self.least)

    def _coefficients(self, quadrature: Quadrature) -> Array:
        """Those across the shells, round them and along B; the reaction; κ⊥; and B's direction."""
        at, chart = self._formulation.at(quadrature), self._chart
        volume, direction = chart.volume(at), chart.direction(at)
        metric = (chart.gradients(quadrature) ** 2).sum(axis=1) * at.scales.length**2
        across, squared = at.conductivity * volume, (direction**2).sum(axis=0)
        along = across * squared / np.maximum(at.resistance, LEAST_EPSILON)
        rows = across * metric[0], across * metric[1], along, at.reaction * volume, across * squared
        return np.vstack([rows, direction / np.sqrt(squared).clip(1e-300)])

    def _loads(self) -> SizedHarmonics:
        equation, features = self._formulation.equation, self._features
        source = equation.source
        # Only a source that never changes can be expanded once for all.
        is_fixed = not (source.variables or source.parameters or equation.is_wave)
        if is_fixed and not self.table and features.has_spot:
            self.table = self._tabulated()
        found = self._harmonics_of_source()
        filled = len(found.modes) / (2 * np.prod(np.abs(found.modes[:, :2]).max(axis=0) + 1))
        if is_fixed and not self.table and len(found.modes) > _WORTH_A_TABLE and filled > _DENSE:
            self.table = self._tabulated()
            return self._harmonics_of_source()
        return found

    def _tabulated(self) -> SourceTable:
        features, allowed = self._features, _TABLE_SHARE * self.least
        return SourceTable(
            self._formulation, self._chart, features.panels, features.for_source, allowed
        )

    def _harmonics_of_source(self) -> SizedHarmonics:
        """Beside a table, what is left is the heat that is stored, and a reaction on the offset."""
        features = self._features
        meeting = features.for_coefficients if self.table else features.for_source
        search = HarmonicSearch(self._heating, self._chart, self._radii, meeting)
        whole, conductance = np.abs(search.checks[1:]).mean(axis=(2, 3)).max(axis=1)
        unit = self._unit(whole, conductance)
        return search.expansion(np.array([[unit], [np.inf], [np.inf]]), self.least).harmonics

    def _heating(self, quadrature: Quadrature) -> Array:
        """The part of the source that no table holds, the whole, and what would make φ̂ one."""
        at = self._formulation.at(quadrature)
        volume, own = self._chart.volume(at), at.source
        if self.table:
            own = own - self.table.source(at.points) * (at.scales.length / at.scales.flux)
        return np.array([own, at.source, _SOURCE_PER_PHI + np.abs(at.reaction) + 0 * own]) * volume

    def _survey_wall(self, face: str, side: int) -> None:
        meeting = self._features.for_walls[face]
        search = HarmonicSearch(self._on_wall, self._chart, np.array([float(side)]), meeting, face)
        value, inflow, transfer, area = np.abs(search.checks).mean(axis=(1, 2, 3))
        units = [
            self._unit(value, 1.0),
            self._unit(inflow, area + transfer),
            transfer or 1.0,
            np.inf,
        ]
        found = search.expansion(np.array(units)[:, None], self.least)
        self.on_walls[side] = found.harmonics
        values, _, transfers, _ = found.amplitudes[:, 0]
        self.couplings = SizedHarmonics.of(self.couplings, (found.modes, np.abs(transfers))).above(
            self.least
        )
        self.value_sizes[side] = SizedHarmonics.of((found.modes, np.abs(values))).above(self.least)
        modes = np.vstack([found.modes, found.modes + np.array([0, 0, 1])])
        squares = np.append(values.real, values.imag) ** 2 * mean_squares(modes)
        order = np.argsort(squares)
        self.wall_modes[side] = modes[
            order[np.cumsum(squares[order]) > (_WALL_TAIL * self.least) ** 2]
        ][::-1]

    def _on_wall(self, quadrature: Quadrature) -> Array:
        """The value; the inflow and the transfer, each times the area; and the area."""
        at = self._formulation.at(quadrature)
        area = self._chart.volume(at)
        value, inflow, transfer = at.wall or (None, 0.0, 0.0)
        return np.array(
            [0 * area if value is None else value, inflow * area, transfer * area, area]
        )

    def _unit(self, load: float, per_phi: float) -> float:
        """What matters in a load of this mean size, if `per_phi` of it would make a φ̂ of one."""
        unit = per_phi * self.size if self._is_size_known else self.size * max(load, per_phi)
        return max(unit, max(load, per_phi) * ROUND_OFF / self.least)
