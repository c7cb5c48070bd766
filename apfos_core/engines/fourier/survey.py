"""What the data ask of the Fourier engine, before anything is solved."""

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.diagnostics.layers import DataLayer, find_layers
from apfos_core.engines.fourier.modes import Spectrum, mean_squares, on_grid, projected, spectrum
from apfos_core.engines.fourier.series import Product
from apfos_core.geometries.quadrature import Quadrature, scattered
from apfos_core.residuals.primal_form import LEAST_EPSILON
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.deferred import fft, optimize

_FIRST_SHELLS = 2  # Cuts come cheaply while the modes are few.
# Along each angle: the first grid, its growth, and the largest that is worth its memory.
_FIRST_GRID, _GROWTH, _LARGEST_GRID = 15, 1.4, 600
_RADII: Array = (np.arange(8) + 0.5) / 8
# The data's own error may be this share of the tolerance.
_SHARE = 0.1
# Where lines follow the shells, the floor on ε changes φ only in layers at rational surfaces.
_FLOORED = 1e-7
# Round-off in the stiff term, times ε: where lines follow the shells, only resonant modes feel it.
_ROUND_OFF = 1e-16
_ALIGNED = 1e-12  # The largest radial part of b that is round-off.


class Survey:
    """The first `edges`, the `shape` of a grid that resolves the data, and each wall's modes.

    No refinement takes the relative error below the `round_off`.
    """

    def __init__(self, formulation: Formulation, tolerance: float) -> None:
        self._formulation, geometry = formulation, formulation.geometry
        layers, self._order = find_layers(formulation), geometry.radius_first
        radii = list(map(self._radius_of, layers.contours))
        cuts = [each for each in radii if each is not None]
        self.edges = np.unique(np.round([*np.linspace(0, 1, _FIRST_SHELLS + 1), *cuts], 13))
        self._allowed = _SHARE * tolerance
        self.shape, _ = self._grid(self._allowed)
        self.round_off = self._round_off()
        self.follow_walls(self.shape)
        #: A change in a parameter may break a symmetry that its present value has.
        self.needs_both_parities = formulation.equation.is_varied

    def follow_walls(self, shape: tuple[int, int]) -> None:
        """Find each wall's modes on a grid that is twice as fine as this."""
        faces = self._formulation.geometry.faces.items()
        self.wall_modes = {face.side: self._wall_modes(name, shape) for name, face in faces}

    def _radius_of(self, layer: DataLayer) -> float | None:
        """Where the layer is, if it is one whole shell."""
        geometry = self._formulation.geometry
        reference = scattered(geometry, 64).reference.copy()

        def levels(radius: float) -> Array:
            reference[:, self._order[0]] = radius
            return layer.level(geometry.to_points(reference)) - layer.value

        radii = np.linspace(0, 1, 65)
        means = np.array([levels(each).mean() for each in radii])
        crossings = np.flatnonzero(np.diff(means > 0))
        if layer.face or len(crossings) != 1:
            return None
        radius = float(
            optimize.brentq(
                lambda each: levels(each).mean(), *radii[crossings[0] :][:2], xtol=1e-14
            )
        )
        return radius if np.abs(levels(radius)).max() <= 1e-9 * np.ptp(means) else None

    def _grid(self, allowed: float) -> tuple[tuple[int, int], float]:
        """It is fine enough once a finer one gives the same lower harmonics."""
        periods = self._formulation.geometry.periods
        shape, error = [_FIRST_GRID * each for each in periods], 0.0
        spectra = self._spectra(shape)
        for axis in (0, 1):
            while True:
                finer = list(shape)
                finer[axis] = periods[axis] * fft.next_fast_len(
                    int(_GROWTH * shape[axis] / periods[axis]) + 1
                )
                better, low = self._spectra(finer), on_grid((shape[0] // 2, shape[1] // 2))[:, :2].T
                gap = max(
                    np.abs(a[:, *low] - b[:, *low]).max() / (np.abs(b).max() or 1)
                    for a, b in zip(spectra, better, strict=True)
                )
                if gap <= allowed or finer[axis] > _LARGEST_GRID * periods[axis]:
                    error = max(error, float(gap))
                    break
                shape, spectra = finer, better
        return (shape[0], shape[1]), error

    def _spectra(self, shape: list[int]) -> list[Spectrum]:
        formulation, grid = self._formulation, (shape[0], shape[1])
        at = formulation.at(
            Product(_RADII, grid).quadrature(formulation.geometry, np.ones(len(_RADII)))
        )
        gradients = at.quadrature.chart_derivatives[0][self._order]
        conductance = at.measure * at.conductivity
        direction = (gradients * at.direction).sum(axis=1)
        fields = [
            at.measure * at.source,
            conductance * (gradients[0] ** 2).sum(axis=0),
            conductance * direction,
            at.resistance,
        ]
        walls = (formulation.at(self._wall(face, grid)).wall for face in formulation.geometry.faces)
        fields += [
            each * np.ones(shape[0] * shape[1])
            for wall in walls
            if wall
            for each in wall
            if each is not None
        ]
        # The weights fall as the grid grows.
        counts = [shape[0] * shape[1]] * 3 + [1] * (len(fields) - 3)
        return [
            spectrum(count * each.reshape(-1, *shape))
            for each, count in zip(fields, counts, strict=True)
        ]

    def _wall(self, face: str, shape: tuple[int, int]) -> Quadrature:
        geometry = self._formulation.geometry
        return Product(np.array([float(geometry.faces[face].side)]), shape).quadrature(
            geometry, np.ones(1), face
        )

    def _wall_modes(self, face: str, shape: tuple[int, int]) -> Indices:
        """Those of its value, if it has one, but for a tail that is too small to matter."""
        shape, allowed = (2 * shape[0], 2 * shape[1]), self._allowed
        wall, modes = self._formulation.at(self._wall(face, shape)).wall, on_grid(shape)
        if wall is None or wall.value is None:
            return modes[:0]
        squares = projected(spectrum(wall.value.reshape(shape)), modes) ** 2 / mean_squares(modes)
        order = np.argsort(squares)
        return np.asarray(modes[order[np.cumsum(squares[order]) > allowed**2 * squares.sum()]])

    def _round_off(self) -> float:
        at = self._formulation.at(scattered(self._formulation.geometry))
        direction = (at.quadrature.chart_derivatives[0][self._order] * at.direction).sum(axis=1)
        least = max(float(at.resistance.min()), LEAST_EPSILON)
        if np.abs(direction[0]).max() <= _ALIGNED * np.abs(direction).max():
            return _FLOORED if least < 1e3 * LEAST_EPSILON else _ROUND_OFF / least
        return 100 * _ROUND_OFF / least
