"""A stack of shells with their modes and grids, and its linear system."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend
from apfos_core.engines.base import Datum, Discretisation, LinearSystem
from apfos_core.engines.fourier.chart import AngleChart, joined
from apfos_core.engines.fourier.families import family_numbers
from apfos_core.engines.fourier.grid import AngleGrid
from apfos_core.engines.fourier.indicators import Indicators
from apfos_core.engines.fourier.modes import (
    DEGREE,
    NODES,
    mean_squares,
    places,
    projected,
    radial_functions,
    spectrum,
    synthesised,
    union,
    waves,
)
from apfos_core.engines.fourier.rendering import rendered_inside, rendered_on_wall, wavevectors
from apfos_core.engines.fourier.series import ShellSeries
from apfos_core.engines.fourier.shell import (
    Shell,
    ShellData,
    Terms,
    angular_blocks,
    couplings,
    straight_pitch,
)
from apfos_core.engines.fourier.source_table import SourceTable
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.linalg.chain import ChainFactor
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.functional import FLUX, SLOPE, Load
from apfos_core.residuals.primal_form import (
    LEAST_EPSILON,
    LEAST_EPSILON_IF_STRAIGHT,
    PrimalForm,
    parallel_excess,
)
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature

# Nominal seconds: for each point of a grid, and for the square and the cube of a family's modes.
_SECONDS_PER_POINT, _SECONDS_PER_PAIR, _SECONDS_PER_CUBE = 1e-6, 1e-6, 4e-9
# The factors' entries for each pair of a family's modes, and the bytes for each point of a grid.
_BYTES_PER_PAIR, _BYTES_PER_POINT = 8 * (DEGREE + 1) ** 2, 600


class FourierDiscretisation(Discretisation):
    """Each element's bubbles have its `chosen` modes, and each node those of both its elements.

    `numbers` gives the unknown of each radial function and each of an element's `modes`, or −1.
    Each element has one of the `grids`, and the source may have a `table`. The `cost` and the
    bytes of `memory` suppose that the modes fall into so many equal `families`.
    """

    def __init__(
        self,
        chart: AngleChart,
        edges: Array,
        chosen: list[Indices],
        grids: list[AngleGrid],
        backend: Backend,
        table: SourceTable | None = None,
        families: float = 1.0,
    ) -> None:
        self.chart, self.geometry, self.backend = chart, chart.geometry, backend
        self.edges, self.chosen, self.grids, self.table = edges, chosen, grids, table
        self.faces = {name: face.side for name, face in chart.geometry.faces.items()}
        nodes = [union(*chosen[max(k - 1, 0) : k + 1]) for k in range(len(edges))]
        if 0 not in self.faces.values():  # On the pole, nothing may depend on the angle round it.
            nodes[0] = nodes[0][nodes[0][:, 0] == 0]
        self.nodes = nodes
        self.modes = [union(own, *pair) for own, pair in zip(chosen, pairwise(nodes), strict=True)]
        self.numbers, self.size = [], 0
        for own, modes, (first, second) in zip(chosen, self.modes, pairwise(nodes), strict=True):
            numbers = np.full((DEGREE + 1, len(modes)), -1)
            for row, some in ((0, first), *((k, own) for k in range(2, DEGREE + 1)), (1, second)):
                numbers[row, places(some, modes)] = self.size + np.arange(len(some))
                self.size += len(some) * (row != 1)
            self.numbers.append(numbers)
        self.size += len(nodes[-1])
        self.elements, self.width = len(chosen), max(map(len, self.modes))
        counts = np.array(list(map(len, self.modes)), dtype=float)
        points, pairs = len(NODES) * sum(each.count for each in grids), counts**2 / families
        seconds = pairs * (_SECONDS_PER_PAIR + _SECONDS_PER_CUBE * counts / families)
        self.cost = float(seconds.sum() + _SECONDS_PER_POINT * points)
        pairs_at_once = pairs.sum() + 3 * pairs.max() / families
        self.memory = float(_BYTES_PER_PAIR * pairs_at_once + _BYTES_PER_POINT * points)

    @cached_property
    def shells(self) -> list[Shell]:
        parts = zip(pairwise(self.edges), self.grids, strict=True)
        return [Shell(self.chart, *ends, grid, self.table) for ends, grid in parts]

    @cached_property
    def walls(self) -> dict[str, Quadrature]:
        """Each has the grid of the shell beside it."""
        return {
            face: self.chart.on_grid(np.array([float(side)]), self.grids[-side].shape, face=face)
            for face, side in self.faces.items()
        }

    def assemble(self, formulation: Formulation) -> "FourierSystem":
        return FourierSystem(self, replace(formulation, scheme=PrimalForm()))

    def locate(self, reference: Array) -> Indices:
        return np.searchsorted(
            self.edges[1:-1], reference[:, self.geometry.radius_first[0]], side="right"
        )

    def basis(self, reference: Array, elements: Indices) -> Array:
        """Padded with zeros to the widest element's modes."""
        points = Quadrature(self.geometry, reference, np.ones(len(reference)))
        reference = self.chart.coordinates(points)
        found = np.zeros((len(reference), DEGREE + 1, self.width))
        for element in np.unique(elements).tolist():
            rows = elements == element
            modes = self.modes[element]
            (low, high) = self.edges[element : element + 2]
            radial = radial_functions((reference[rows, 0] - low) / (high - low))
            found[rows, :, : len(modes)] = (
                radial[..., None] * waves(modes, reference[rows, 1:]).real[:, None]
            )
        return found.reshape(len(found), -1)

    def model(self, x: Array, floor: float = LEAST_EPSILON) -> ShellSeries:
        """The series with these unknowns, which were solved for with that floor on ε."""
        series = list(map(np.append(x, 0).take, self.numbers))
        return ShellSeries(self.chart, self.edges, self.modes, series, floor)

    def padded(self, x: Array) -> Array:
        """The coefficients of `basis`."""
        return np.concatenate(
            [
                np.pad(each, ((0, 0), (0, self.width - each.shape[1]))).ravel()
                for each in self.model(x).series
            ]
        )

    def gathered(self, parts: Sequence[Array]) -> Array:
        """The transpose of `model`."""
        x = np.zeros(self.size + 1)
        for numbers, part in zip(self.numbers, parts, strict=True):
            x[numbers] += part[: DEGREE + 1, : numbers.shape[1]]
        return x[:-1]

    def on_wall(self, face: str) -> tuple[Indices, Indices]:
        """Its modes, and their unknowns."""
        side = self.faces[face]
        return self.nodes[-side], np.arange(len(self.nodes[-side])) + side * (
            self.size - len(self.nodes[-1])
        )


class FourierSystem(LinearSystem):
    """Each family of modes has a factor of its own. They cost as much as `families` equal ones."""

    def __init__(self, on: FourierDiscretisation, formulation: Formulation) -> None:
        self.on, sites = on, [formulation.at(each.quadrature) for each in on.shells]
        self.least_resistance = _floor(on.chart, sites)
        self.data = []
        for shell, at in zip(on.shells, sites, strict=True):
            if shell.tabulated(at):
                at.stand_in_for_source(partial(getattr, shell, "held_source"))
            self.data.append(ShellData(at, shell, self.least_resistance))
        self.walls = {face: formulation.at(each) for face, each in on.walls.items()}
        self._fixed = np.zeros(on.size, dtype=bool)
        for face, at in self.walls.items():
            self._fixed[on.on_wall(face)[1]] = at.wall is not None and at.wall.value is not None
        self._factor()
        right = on.gathered(
            [data.right_hand_side(modes) for data, modes in zip(self.data, on.modes, strict=True)]
        )
        given: Load = {
            face: np.asarray(at.wall.inflow if at.wall.value is None else at.wall.value)
            for face, at in self.walls.items()
            if at.wall
        }
        (self._x,) = self._solve(self._with_walls(right, given)[None])
        self.model = on.model(self._x, self.least_resistance)
        self.temperature = Temperature(formulation, self.model)

    @cached_property
    def quadratures(self) -> list[Quadrature]:  # type: ignore[override]
        shells = self.on.shells
        at = self.temperature.formulation.at(joined([each.quadrature for each in shells]))
        if shells[0].tabulated(at):
            at.stand_in_for_source(lambda: np.concatenate([each.held_source for each in shells]))
        return [at.quadrature, *self.on.walls.values()]

    @cached_property
    def indicators(self) -> "Indicators":
        return Indicators(self.on.chosen, self.data, self.walls, self.model)

    def round_off(self) -> ShellSeries:
        """The error that round-off in the stiff term has left in φ̂.

        The residual takes b·∇φ̂ before it divides by ε, and so is free of that round-off.
        """
        left = self.on.gathered([each.unsolved for each in self.indicators.shells]) * ~self._fixed
        return self.on.model(self._solve(left[None])[0], self.least_resistance)

    @property
    def residual(self) -> float:  # type: ignore[override]
        return self.indicators.error

    @property
    def coefficients(self) -> Array:
        return self.on.padded(self._x)

    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        return list(map(self.on.padded, self._changes(loads)))

    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        return np.array([self.on.model(each).vector for each in self._changes(loads)])

    def sampled(self, vectors: Array, loads: Sequence[Load], with_flux: bool) -> Load:
        found = super().sampled(vectors, loads, with_flux)
        if with_flux and loads:
            at = self.temperature.formulation.at(self.quadratures[0])
            slopes = np.array([load[SLOPE] for load in loads])
            excess = parallel_excess(at, self.least_resistance)
            along = excess * (at.direction * slopes).sum(axis=1, keepdims=True)
            found[FLUX] -= at.conductivity * (slopes + along * at.direction)
        return found

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        on, coordinates = self.on, self.on.chart.coordinates(probes)
        if face := probes.face:
            at, grid = self.walls[face], on.grids[-on.faces[face]]
            # Only the modes that a wall has can take its value, and no indicator tests others.
            modes = on.on_wall(face)[0] if at.wall and at.wall.value is not None else grid.modes
            return [rendered_on_wall(each.read(at), grid, modes, coordinates) for each in data]
        elements = on.locate(probes.reference)
        at = self.temperature.formulation.at(probes)
        there = coordinates, on.chart.volume(at), at.conductivity
        parts = [
            rendered_inside(own, data, *(each[elements == k] for each in there))
            for k, own in enumerate(self.data)
            if (elements == k).any()
        ]
        order = np.argsort(np.argsort(elements, kind="stable"))
        return [np.hstack(each)[:, order] for each in zip(*parts, strict=True)]

    def wavevectors(self, probes: Quadrature) -> Array:
        return np.array(list(map(wavevectors, self.on.shells)))[self.on.locate(probes.reference)]

    def release(self) -> None:
        self._chains.clear()
        self._lifts.clear()

    def face_heats(self, temperature: Temperature, made: Array) -> dict[str, float]:
        """Each is ∫ (f v − u·∇v), with v linear in the radius and 1 on that wall alone.

        Where lines cross a wall, u·n at its points magnifies the error of φ by 1/ε.
        """
        geometry, inside = temperature.geometry, self.quadratures[0]
        if len(geometry.faces) == 1:  # v = 1 serves where there is no other wall.
            return dict.fromkeys(geometry.faces, float(made.sum()))
        radius, flux = geometry.radius_first[0], temperature.heat_flux(inside)
        gradient = inside.chart_derivatives[0][radius]
        conducted = float((flux.T * gradient).sum(axis=0) @ inside.physical_measure)
        outwards = float(made @ inside.reference[:, radius]) + conducted
        heats = made.sum() - outwards, outwards
        return {name: float(heats[face.side]) for name, face in geometry.faces.items()}

    def solve_adjoint(self, gradient: Array) -> Load:
        on = self.on
        x = on.gathered(list(gradient.reshape(on.elements, DEGREE + 1, -1)))[None]
        felt, x = x[0].copy(), x * ~self._fixed
        for chain in self._chains:
            chain.solve(x, transpose=True)
        for free, fixed, block in self._lifts:
            felt[fixed] -= x[0, free] @ block
        adjoint, heats, slopes = on.model(x[0], self.least_resistance), [], []
        for data in self.data:
            heats.append(adjoint.slope(data.shell.quadrature) * data.at.measure)
            slopes.append(data.resisting(adjoint) * (data.at.measure / data.volume))
        load: Load = {None: np.concatenate(heats), SLOPE: np.hstack(slopes)}
        for face, at in self.walls.items():
            (modes, unknowns), shape = on.on_wall(face), on.shells[-on.faces[face]].shape
            is_fixed = self._fixed[unknowns].any()
            amplitudes = felt[unknowns] / mean_squares(modes) if is_fixed else x[0, unknowns]
            load[face] = synthesised(amplitudes, modes, shape).ravel() * (
                1 / len(at.measure) if is_fixed else at.measure
            )
        return load

    def _changes(self, loads: Sequence[Load]) -> Array:
        on, rows = self.on, []
        ends = np.cumsum([0, *(len(each.quadrature.weights) for each in on.shells)])
        for load in loads:
            parts = []
            for data, modes, (start, end) in zip(self.data, on.modes, pairwise(ends), strict=True):
                heat = load[None][start:end] * data.volume if None in load else 0.0
                parts.append(
                    data.shell.loaded(
                        heat,
                        data.conducted(load[SLOPE][:, start:end]) if SLOPE in load else None,
                        modes,
                    )
                )
            rows.append(self._with_walls(on.gathered(parts), load))
        return self._solve(np.array(rows)) if rows else np.zeros((0, on.size))

    def _with_walls(self, right: Array, load: Load) -> Array:
        """A fixed unknown's row takes its value."""
        right = right * ~self._fixed
        for face, at in self.walls.items():
            if face in load:
                modes, unknowns = self.on.on_wall(face)
                is_fixed = self._fixed[unknowns].any()
                shape = self.on.shells[-self.on.faces[face]].shape
                datum = (
                    load[face]
                    * (1 if is_fixed else self.on.chart.volume(at))
                    * np.ones(len(at.points))
                )
                right[unknowns] += projected(spectrum(datum.reshape(shape)), modes) / (
                    mean_squares(modes) if is_fixed else 1
                )
        return right

    def _solve(self, rows: Array) -> Array:
        for free, fixed, block in self._lifts:
            rows[:, free] -= rows[:, fixed] @ block.T
        for chain in self._chains:
            chain.solve(rows)
        return rows

    def _factor(self) -> None:
        on, self._chains = self.on, list[ChainFactor]()
        self._lifts: list[tuple[Indices, Indices, Array]] = []
        families, symmetric = self._families(), self.data[0].at.drift is None
        squares = sum((np.bincount(each) ** 2).sum() for each in families)
        self.families = float(sum(len(each) ** 2 for each in families) / squares)
        for family in np.unique(np.concatenate(families)):
            self._chains.append(chain := ChainFactor(on.backend, symmetric))
            for k, (data, modes) in enumerate(zip(self.data, on.modes, strict=True)):
                if not (own := families[k] == family).any():
                    continue
                matrix, numbers = self._matrix(k, data, modes[own]), on.numbers[k][:, own]
                flat = np.flatnonzero(numbers >= 0)
                flat = flat[np.argsort(numbers.flat[flat])]
                free, fixed = (
                    flat[self._fixed[numbers.flat[flat]] == each] for each in (False, True)
                )
                if len(fixed):
                    self._lifts.append(
                        (numbers.flat[free], numbers.flat[fixed], matrix[np.ix_(free, fixed)])
                    )
                kept = int((numbers[1] >= 0).sum()) * (k + 1 < on.elements)
                chain.add(matrix.take(free, 0).take(free, 1), numbers.flat[free], kept)

    def _matrix(self, element: int, data: ShellData, modes: Indices) -> Array:
        matrix = data.matrix(modes)
        for side, terms in self._transfers[element].items():
            matrix[side, :, side] += angular_blocks(terms, modes)[0, 0][0]
        return matrix.reshape((DEGREE + 1) * len(modes), -1)

    @cached_property
    def _transfers(self) -> list[dict[int, Terms]]:
        """For each element, the term of any Robin wall on either of its sides."""
        on, found = self.on, [dict[int, Terms]() for _ in self.data]
        for face, side in on.faces.items():
            if (wall := self.walls[face].wall) and np.any(wall.transfer):
                rate = wall.transfer * on.chart.volume(self.walls[face])
                found[-side][side] = {
                    (None, None): spectrum(rate.reshape(1, *on.grids[-side].shape))
                }
        return found

    def _families(self) -> list[Indices]:
        """The number of each mode's family, on each element."""
        present, is_even = [], True
        for data, transfers in zip(self.data, self._transfers, strict=True):
            cells, evens = zip(*map(couplings, (data.terms, *transfers.values())), strict=True)
            present.append(np.any(cells, axis=0))
            is_even &= all(evens)
        return family_numbers(self.on.modes, present, is_even)


def _floor(chart: AngleChart, sites: Sequence[Coefficients]) -> float:
    """The least ε that can be solved for, from the coefficients on each shell.

    The lower floor needs straight lines, and no change of the conductivities that enters as a load,
    whose round-off along B would be divided by ε.
    """
    equation = sites[0].equation
    is_needed = any(at.resistance.min() < LEAST_EPSILON for at in sites)
    may_change = any(each.variables or each.parameters for each in equation.conductivities)
    if not is_needed or may_change or equation.field.parameters:
        return LEAST_EPSILON
    is_straight = all(straight_pitch(chart, at, len(NODES)) is not None for at in sites)
    return LEAST_EPSILON_IF_STRAIGHT if is_straight else LEAST_EPSILON
