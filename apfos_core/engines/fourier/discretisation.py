"""A stack of shells with their modes, and its linear system.

Modes that no coefficient couples form families, which are factored apart. So the field's periods
and its symmetry are used exactly where the coefficients are seen to have them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.backend import Backend
from apfos_core.engines.base import Datum, Discretisation, LinearSystem
from apfos_core.engines.fourier.indicators import Indicators
from apfos_core.engines.fourier.modes import (
    DEGREE,
    mean_squares,
    places,
    projected,
    radial_functions,
    spectrum,
    synthesised,
    union,
    waves,
)
from apfos_core.engines.fourier.rendering import rendered, wavevectors
from apfos_core.engines.fourier.series import Product, ShellSeries, joined
from apfos_core.engines.fourier.shell import Shell, ShellData, angular_blocks
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.linalg.chain import ChainFactor
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.functional import FLUX, SLOPE, Load
from apfos_core.residuals.primal_form import LEAST_EPSILON, PrimalForm, parallel_excess
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.deferred import fft

# A grid holds its modes and so many more, as a share and in number, in which an error can show.
_SPARE_SHARE, _SPARE = 1.15, 3
_SECONDS_PER_CUBE = 6e-9  # Of the number of an element's modes, for its factor.


class FourierDiscretisation(Discretisation):
    """Each element's bubbles have its `chosen` modes, and each node those of both its elements.

    `numbers` gives the unknown of each radial function and each of an element's `modes`, or −1.
    The data need a grid of the shape `least`.
    """

    def __init__(
        self,
        geometry: Geometry,
        edges: Array,
        chosen: list[Indices],
        least: tuple[int, int],
        backend: Backend,
    ) -> None:
        self.geometry = geometry
        self.edges = edges
        self.chosen = chosen
        self.least = least
        self.backend = backend
        self.faces = {name: face.side for name, face in geometry.faces.items()}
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
        self.cost = _SECONDS_PER_CUBE * sum(float(len(each)) ** 3 for each in self.modes)
        self.shells = [
            Shell(geometry, *ends, self._shape(modes))
            for ends, modes in zip(pairwise(edges), self.modes, strict=True)
        ]
        self.walls = {
            face: Product(np.array([float(side)]), self.shells[-side].shape).quadrature(
                geometry, np.ones(1), face
            )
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
        reference, found = (
            reference[:, self.geometry.radius_first],
            np.zeros((len(reference), DEGREE + 1, self.width)),
        )
        for element in np.unique(elements).tolist():
            rows = elements == element
            modes = self.modes[element]
            (low, high) = self.edges[element : element + 2]
            radial = radial_functions((reference[rows, 0] - low) / (high - low))
            found[rows, :, : len(modes)] = (
                radial[..., None] * waves(modes, reference[rows, 1:]).real[:, None]
            )
        return found.reshape(len(found), -1)

    def model(self, x: Array) -> ShellSeries:
        return ShellSeries(self.edges, self.modes, [np.append(x, 0)[each] for each in self.numbers])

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

    def _shape(self, modes: Indices) -> tuple[int, int]:
        wanted = np.maximum(
            2 * (_SPARE_SHARE * np.abs(modes[:, :2]).max(axis=0) + _SPARE) + 1, self.least
        )
        # The data's own grid may be a multiple of their periods, which a larger one must stay.
        first, second = (
            fft.next_fast_len(int(-(-count // step))) * step
            for count, step in zip(wanted, self.geometry.periods, strict=True)
        )
        return first, second


class FourierSystem(LinearSystem):
    """Its `families` of modes each have a factor of their own."""

    least_resistance = LEAST_EPSILON

    def __init__(self, on: FourierDiscretisation, formulation: Formulation) -> None:
        self.on, self.data = on, [ShellData(formulation, each) for each in on.shells]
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
        self.model = on.model(self._x)
        self.temperature = Temperature(formulation, self.model)

    @cached_property
    def quadratures(self) -> list[Quadrature]:  # type: ignore[override]
        return [joined([each.quadrature for each in self.on.shells]), *self.on.walls.values()]

    @cached_property
    def indicators(self) -> "Indicators":
        return Indicators(self.on.chosen, self.data, self.walls, self.model)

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
            along = parallel_excess(at) * (at.direction * slopes).sum(axis=1, keepdims=True)
            found[FLUX] -= at.conductivity * (slopes + along * at.direction)
        return found

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        if face := probes.face:
            at, shell = self.walls[face], self.on.shells[-self.on.faces[face]]
            # Only the modes that a wall has can take its value, and no indicator tests others.
            modes = self.on.on_wall(face)[0] if at.wall and at.wall.value is not None else None
            return [rendered(shell, each.read(at), probes.reference, modes) for each in data]
        elements, found = self.on.locate(probes.reference), []
        for datum in data:
            parts = [
                rendered(own.shell, datum.read(own.at), probes.reference[elements == k])
                for k, own in enumerate(self.data)
                if (elements == k).any()
            ]
            found.append(np.hstack(parts)[:, np.argsort(np.argsort(elements, kind="stable"))])
        return found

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
        adjoint, heats, slopes = on.model(x[0]), [], []
        for k, data in enumerate(self.data):
            value, gradients = adjoint.on_shell(k, data.shell.radii, data.shell.shape)
            heats.append(value * data.at.measure)
            slopes.append(data.resisting(gradients) * data.shell.quadrature.weights)
        load: Load = {None: np.concatenate(heats), SLOPE: np.hstack(slopes)}
        for face, at in self.walls.items():
            (modes, unknowns), shape = on.on_wall(face), on.shells[-on.faces[face]].shape
            is_fixed = self._fixed[unknowns].any()
            amplitudes = felt[unknowns] / mean_squares(modes) if is_fixed else x[0, unknowns]
            load[face] = synthesised(amplitudes, modes, shape).ravel() * (
                at.quadrature.weights if is_fixed else at.measure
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
                datum = load[face] * (1 if is_fixed else _area(at)) * np.ones(len(at.points))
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
        every, symmetric = union(*on.modes), self.data[0].at.drift is None
        families = self._families(every)
        self.families = len(np.unique(families))
        for family in np.unique(families):
            self._chains.append(chain := ChainFactor(on.backend, symmetric))
            for k, (data, modes) in enumerate(zip(self.data, on.modes, strict=True)):
                if not (own := families[places(modes, every)] == family).any():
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
        for face, side in self.on.faces.items():
            at = self.walls[face]
            if element == side * (self.on.elements - 1) and at.wall and np.any(at.wall.transfer):
                rate = spectrum((at.wall.transfer * _area(at)).reshape(1, *data.shell.shape))
                matrix[side, :, side] += angular_blocks({(None, None): rate}, modes)[0, 0][0]
        return matrix.reshape((DEGREE + 1) * len(modes), -1)

    def _families(self, modes: Indices) -> Indices:
        harmonics, evens = zip(*(each.couplings() for each in self.data), strict=True)
        if any(
            at.wall and np.any(at.wall.transfer) and np.ptp(at.wall.transfer * _area(at))
            for at in self.walls.values()
        ):
            return np.zeros(len(modes), dtype=np.intp)
        steps = np.gcd.reduce(
            np.vstack([*harmonics, *(each.shape for each in self.on.shells)]), axis=0
        )
        classes = [(sign * modes[:, :2]) % steps @ [steps[1], 1] for sign in (1, -1)]
        return np.asarray(2 * np.minimum(*classes) + modes[:, 2] * all(evens))


def _area(at: Coefficients) -> Array:
    """Of a unit of both angles."""
    return at.measure / at.quadrature.weights
