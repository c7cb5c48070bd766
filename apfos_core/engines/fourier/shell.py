"""Galerkin's equations on one radial element, from the spectra of their coefficients.

With K = R⁻¹, a drift w and a slope g, the flux is u = K (∇φ − w φ − g), and for every v

    ∫ u·∇v + reaction φ v = ∫ source v + ∮ (u·n) v

The angles are summed on an even grid, by Fourier transforms. That is a true quadrature, so the
stiff term along B stays positive, and vanishes on whatever is constant along B. Where the lines are
straight in the chart, that term is kept apart from the others, and nothing in it cancels.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.engines.fourier.chart import ROUND_OFF, AngleChart
from apfos_core.engines.fourier.grid import AngleGrid
from apfos_core.engines.fourier.modes import (
    DEGREE,
    NODES,
    TESTED,
    WEIGHTS,
    Spectrum,
    cells,
    phases,
    projected,
    radial_functions,
    rates_along,
    spectrum,
    synthesised,
)
from apfos_core.engines.fourier.series import ShellSeries, pitch_and_speed
from apfos_core.engines.fourier.source_table import SourceTable
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.primal_form import ALONG, parallel_excess

_FROM_TABLE = 80  # At least so many numbers along each angle of a source's table are tested.
_MILD = 10.0  # A κ∥/κ⊥ below this couples the modes no more than the geometry does.
#: Stands for the derivative along straight field lines, beside those along the three axes.
LINES = 3
#: The terms of the weak form, by what acts on v and on φ: nothing, or one of those derivatives.
Terms = dict[tuple[int | None, int | None], Spectrum]


class Shell:
    """From `low` to `high` in the radius, on a `grid` of angles. The source may have a `table`."""

    def __init__(
        self,
        chart: AngleChart,
        low: float,
        high: float,
        grid: AngleGrid,
        table: SourceTable | None,
    ) -> None:
        self.chart, self.low, self.high, self.grid, self.table = chart, low, high, grid, table
        self.shape = grid.shape
        self.radii, self.weights = low + (high - low) * NODES, (high - low) * WEIGHTS
        self.quadrature = chart.on_grid(self.radii, grid.shape, self.weights)
        #: The radial functions and their derivatives at the nodes, up to the degree that is tested.
        self.tables = [radial_functions(NODES, k, TESTED) / (high - low) ** k for k in (0, 1)]

    def loaded(self, heat: Array | float, flux: Array | None, modes: Indices) -> Array:
        """∫ heat v + flux·∇v in the chart, for each radial function and mode."""
        return self.integrated(self.densities(heat, flux, modes))

    def densities(self, heat: Array | float, flux: Array | None, modes: Indices) -> Array:
        """The factors on v and on ∂v/∂ρ in that, once the angles are summed; (2, nodes, K)."""
        found = np.zeros((2, len(NODES), len(modes)))
        found[0] = projected(spectrum(self.shaped(heat)), modes)
        if flux is not None:
            radial, *angular = spectrum(flux.reshape(3, -1, *self.shape))
            for each, numbers in zip(angular, modes.T, strict=False):
                found[0] += projected(each, modes, numbers)
            found[1] = projected(radial, modes)
        return found

    def integrated(self, densities: Array) -> Array:
        """From those to the integral for each radial function; shape (radial functions, K)."""
        values, slopes = (each.T * self.weights for each in self.tables)
        return np.asarray(values @ densities[0] + slopes @ densities[1])

    def shaped(self, values: Array | float) -> Array:
        return np.broadcast_to(values, len(self.quadrature.weights)).reshape(-1, *self.shape)

    def tabulated(self, at: Coefficients) -> SourceTable | None:
        """The table, if it is of the source in these coefficients."""
        is_own = self.table and self.table.source is at.equation.source
        return self.table if is_own and not at.equation.is_wave else None

    @cached_property
    def held_source(self) -> Array:
        """The part of the table that the grid holds, at the shell's points, in the user's units."""
        assert self.table
        amplitudes = self.table.amplitudes(self.radii, self.grid.modes)
        density = synthesised(amplitudes, self.grid.modes, self.shape)
        return np.asarray(density.ravel() / self.table.volume(self.quadrature))

    def source_beyond(self, at: Coefficients, own: Indices) -> tuple[Indices, Array]:
        """Modes of the table that the grid lacks, and their amplitudes at the nodes, scaled.

        They are the ones that would do most to φ, and reach well beyond the shell's `own` modes.
        """
        if not (table := self.tabulated(at)):
            return own[:0], np.zeros((len(NODES), 0))
        counts = np.maximum(_FROM_TABLE, [2 * len(np.unique(np.abs(each))) for each in own.T[:2]])
        m, n = table.numbers(self.radii[0], counts)
        modes = np.reshape(np.meshgrid(m, np.union1d(n, -n), [0, 1], indexing="ij"), (3, -1)).T
        modes = modes[((modes[:, 0] > 0) | (modes[:, 1] > 0)) & ~self.grid.holds(modes)]
        if not len(modes):
            return modes, np.zeros((len(NODES), 0))
        return modes, table.amplitudes(self.radii, modes) / (at.scales.length**2 * at.scales.flux)


def straight_pitch(chart: AngleChart, at: Coefficients, radii: int) -> Array | None:
    """The direction (2, radii) of the lines in the angles on a grid, if they are straight there."""
    direction = chart.direction(at)
    if direction[0].any():
        return None
    pitch, speed = pitch_and_speed(direction[1:], radii)
    gaps = direction[1:] - pitch.repeat(len(speed) // radii, axis=1) * speed
    # Near the pole a small step is a large angle, and so is its round-off.
    scales = np.hypot.reduce(chart.gradients(at.quadrature)[1:], axis=1).max(axis=0)
    return pitch if (np.abs(gaps) <= ROUND_OFF * at.scales.length * scales).all() else None


class ShellData:
    """The coefficients `at` a shell's points, in the chart's components, with ε above a `floor`.

    `volume` is that of a unit of the chart, and `pitch` is as `straight_pitch` gives it.
    """

    def __init__(self, at: Coefficients, shell: Shell, floor: float) -> None:
        self.shell, self.at, chart = shell, at, shell.chart
        self._gradients = chart.gradients(shell.quadrature) * at.scales.length
        self.volume = chart.volume(at)
        self._across = at.conductivity * self.volume
        self._along = self._across * parallel_excess(at, floor)
        self._direction = chart.direction(at)
        self.pitch = straight_pitch(chart, at, len(NODES))

    @property
    def is_diagonal(self) -> bool:
        """Whether conduction along B leaves each mode nearly to itself."""
        return self.pitch is not None or bool((self._along < _MILD * self._across).all())

    def conducted(self, gradient: Array) -> Array:
        """K times a gradient in x, as the flux through a unit of each coordinate of the chart."""
        along = (self.at.direction * gradient).sum(axis=0)
        return np.asarray(
            self._across * self._in_chart(gradient) + self._along * along * self._direction
        )

    def resisting(self, model: ShellSeries) -> Array:
        """K ∇φ̂ in x, times the volume. It is the transpose of `conducted` on the model's slopes."""
        gradient, along = self._gradient_and_along(model)
        return np.asarray(self._across * (gradient + along * self.at.direction))

    def flux(self, model: ShellSeries) -> Array:
        """The model's flux, with the drift, in the form that `conducted` gives."""
        gradient, along = self._gradient_and_along(model)
        flux = self._across * (self._in_chart(gradient) + along * self._direction)
        if (drift := self.at.drift) is not None:
            flux -= self.conducted(drift[0] * model.slope(self.shell.quadrature) - drift[1])
        return np.asarray(flux)

    def right_hand_side(self, modes: Indices) -> Array:
        drift = self.at.drift
        return self.shell.loaded(
            self.at.source * self.volume,
            None if drift is None else -self.conducted(drift[1]),
            modes,
        )

    @cached_property
    def terms(self) -> Terms:
        at, found = self.at, dict[tuple[int | None, int | None], Any]()
        for (i, j), metric in self._metric.items():
            found[i, j] = self._across * metric
            if self.pitch is None:
                found[i, j] += self._along * self._direction[i] * self._direction[j]
        if self.pitch is not None:
            found[LINES, LINES] = self._along * (self._direction**2).sum(axis=0)
        found[None, None] = at.reaction * self.volume
        if at.drift is not None:
            found |= {(i, None): -each for i, each in enumerate(self.conducted(at.drift[0]))}
        terms = {
            key: spectrum(self.shell.shaped(each)) for key, each in found.items() if each.any()
        }
        return terms | {
            (j, i): each for (i, j), each in terms.items() if i is not None and j is not None
        }

    def matrix(self, modes: Indices) -> Array:
        """Between each radial function and mode; shape (DEGREE + 1, K, DEGREE + 1, K)."""
        shell, count = self.shell, len(modes)
        pairs, blocks = [], []
        for (test, trial), block in angular_blocks(self.terms, modes, self.pitch).items():
            left, right = (shell.tables[k][:, : DEGREE + 1] for k in (test, trial))
            pairs.append(
                np.einsum("q,qi,qj->ijq", shell.weights, left, right).reshape(-1, len(left))
            )
            blocks.append(block.reshape(len(left), -1))
        whole = (np.hstack(pairs) @ np.vstack(blocks)).reshape(DEGREE + 1, DEGREE + 1, count, count)
        return np.asarray(whole.transpose(0, 2, 1, 3))

    def stiffness(self, modes: Indices) -> tuple[Array, Array]:
        """The mean factors on the squares of each amplitude (nodes, K) and its slope (nodes,)."""
        means = {key: each[:, 0, 0].real for key, each in self.terms.items()}
        found = (
            np.abs(_on_waves(means, modes)) + means.get((None, None), 0 * NODES).clip(0)[:, None]
        )
        if self.pitch is not None and (LINES, LINES) in means:
            found += (
                means[LINES, LINES][:, None] * (2 * np.pi * rates_along(modes, self.pitch)) ** 2
            )
        return np.abs(found), means[0, 0]

    def mean_rates(self, modes: Indices) -> Array:
        """The root of the part of that first factor that the mean field gives, with its sign."""
        along = self.shell.shaped(self._along.clip(0))
        means = (along * self._direction[1:].reshape(2, *along.shape)).mean(axis=(2, 3))
        direction = means / np.sqrt(along.mean(axis=(1, 2))).clip(1e-300)
        return 2 * np.pi * rates_along(modes, direction)

    def steepness(self, modes: Indices, series: Array) -> Array:
        """The root mean square of each mode's gradient, for its `series` (radial functions, K)."""
        shell = self.shell
        means = {
            key: shell.shaped(self.volume * each).mean(axis=(1, 2))
            for key, each in self._metric.items()
        }
        values, slopes = (each[:, : len(series)] @ series for each in shell.tables)
        squares = np.abs(_on_waves(means, modes)) * values**2 + means[0, 0][:, None] * slopes**2
        return np.asarray(np.sqrt(shell.weights @ squares / self.at.measure.sum()))

    @cached_property
    def _metric(self) -> dict[tuple[int | None, int | None], Array]:
        return {
            (i, j): np.einsum("kn,kn->n", self._gradients[i], self._gradients[j])
            for i, j in product(range(3), repeat=2)
            if i <= j
        }

    def _gradient_and_along(self, model: ShellSeries) -> tuple[Array, Array]:
        slopes = (model.slope(self.shell.quadrature, k) for k in range(3))
        gradient = sum(each * slope for each, slope in zip(self._gradients, slopes, strict=True))
        return np.asarray(gradient), model.values([ALONG], self.at)[0]

    def _in_chart(self, vector: Array) -> Array:
        return np.asarray(np.einsum("kin,in->kn", self._gradients, vector))


def _on_waves(means: dict[tuple[int | None, int | None], Array], modes: Indices) -> Array:
    """The quadratic form of the terms in the two angles, on each mode's wave; (nodes, K)."""
    m, n = 2 * np.pi * modes[:, :2].T
    factors = [means.get(key, 0 * NODES) for key in ((1, 1), (1, 2), (2, 2))]
    return np.asarray(np.transpose(factors) @ np.array([m * m, 2 * m * n, n * n]))


def couplings(terms: Terms) -> tuple[Mask, bool]:
    """Which cells of the spectrum the terms fill, and whether they keep cosines from sines."""
    present, is_even = np.zeros(next(iter(terms.values())).shape[1:], dtype=bool), True
    largest = {key: np.abs(each).max() for key, each in terms.items()}
    for (test, trial), each in terms.items():
        sizes = [largest.get((k, k), largest[test, trial]) for k in (test, trial)]
        least = ROUND_OFF * np.sqrt(sizes[0] * sizes[1])
        present |= (np.abs(each) > least).any(axis=0)
        is_even &= bool(
            np.abs(each.real if bool(test) != bool(trial) else each.imag).max() <= least
        )
    return present, is_even


def angular_blocks(
    terms: Terms, modes: Indices, pitch: Array | None = None
) -> dict[tuple[int, int], Array]:
    """The terms summed over the angles, by whether v and φ have a radial derivative; (q, K, K).

    With modes Re(a e^(ik·ξ)) and Re(b e^(il·ξ)), the mean of their product times c is
    Re(a b̄ ĉ(l − k) + a b ĉ(−k − l))/2. A term along the lines needs their `pitch`.
    """
    numbers, own = modes[:, :2], phases(modes)
    factors: dict[int | None, Any] = {None: own, 0: own, LINES: 2j * np.pi * own}
    factors |= {k + 1: 2j * np.pi * numbers[:, k] * own for k in (0, 1)}
    shape, blocks = next(iter(terms.values())).shape[1:], dict[tuple[int, int], Any]()
    for sign in (1, -1):
        index = cells(sign * numbers - numbers[:, None], shape)
        for (test, trial), transform in terms.items():
            weight = (
                np.outer(factors[test], factors[trial].conj() if sign > 0 else factors[trial]) / 2
            )
            # Each weight is real or imaginary, so it needs only one part of the harmonic.
            parts = (
                transform.view(np.float64)
                .reshape(len(transform), -1)
                .take(2 * index + (weight.real == 0), axis=1)
            )
            parts *= weight.real - weight.imag
            if test == LINES:
                assert pitch is not None
                rates = rates_along(modes, pitch)
                parts *= rates[:, None]
                parts *= rates[..., None]
            key = int(test == 0), int(trial == 0)
            blocks[key] = np.add(blocks[key], parts, out=parts) if key in blocks else parts
    return blocks
