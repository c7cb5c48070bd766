"""Tests the residual in layers that are too thin for a shell's own polynomials to show.

Conduction along B holds a mode down, except within a distance δ of two kinds of place. At a
resonance the mode is constant along the lines, and δ⁴ is the radial conductance over the square of
the shear. At a wall whose inflow is given, δ² is that conductance over the mode's stiffness.
"""

from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.fourier.modes import NODES, interpolation, mean_squares
from apfos_core.engines.fourier.shell import ShellData
from apfos_core.geometries.base import Axis
from apfos_core.geometries.polynomials import axis_rule

# The polynomials that are tested can follow a layer whose δ is more than this share of the shell.
# They crowd towards its surfaces, and follow a thinner one there.
_FOLLOWED, _FOLLOWED_AT_WALL = 1 / 16, 1 / 60
# Shares of the shell at which a change of sign is sought. A resonance may lie on its very edge.
_SAMPLES: Array = np.linspace(-0.01, 1.01, 35)
_REACH = 4.0  # In units of δ; the test functions have died away by then.
_POINTS, _POINT_WEIGHTS = axis_rule(Axis.BOUNDED, 20)
_SECANT_STEPS = 3  # Each gains three digits or so, since the rate is nearly linear between samples.


class ThinLayers(NamedTuple):
    """Layers in one shell, with a row for each.

    Attributes:
        columns: Which of the given modes has the layer.
        radii: Where it lies.
        widths: Its δ.
        energies: What a correction within the layer would gain.
        squares: The integral of that correction's square.
    """

    columns: Indices
    radii: Array
    widths: Array
    energies: Array
    squares: Array


def resonances(data: ShellData, modes: Indices, densities: Array) -> ThinLayers:
    """For `modes` whose residual has these factors on v and on ∂v/∂ρ; shape (2, nodes, K)."""
    shell, width = data.shell, data.shell.high - data.shell.low
    rates, (angular, radial) = data.mean_rates(modes), data.stiffness(modes)
    columns, places, slopes = _roots(rates)
    conductance = np.interp(places, NODES, radial)
    shares = (conductance / (slopes * width) ** 2) ** 0.25
    is_thin = shares < _FOLLOWED
    columns, places, shares = columns[is_thin], places[is_thin, None], shares[is_thin, None]
    low, high = ((places + sign * _REACH * shares).clip(0, 1) for sign in (-1, 1))
    points, weights = low + (high - low) * _POINTS, width * (high - low) * _POINT_WEIGHTS
    table = interpolation(points.ravel()).reshape(*points.shape, len(NODES))

    def there(values: Array) -> Array:
        return np.asarray(np.einsum("kpq,qk->kp", table, values[:, columns]))

    # An even and an odd function, each of which vanishes on the shell's two surfaces.
    x, inner, outer = (points - places) / shares, *np.tanh([points / shares, (1 - points) / shares])
    even = np.exp(-(x**2) / 2) * inner * outer
    rise = np.exp(-(x**2) / 2) * (outer - inner) * (1 + inner * outer) - x * even
    tests, steps = np.array([even, x * even]), np.array([rise, even + x * rise]) / (shares * width)
    stiffness = there(rates) ** 2 + there(angular - rates**2).clip(0)
    own = (tests**2 * stiffness + steps**2 * conductance[is_thin, None]) * weights
    own = (own.sum(axis=2) * mean_squares(modes[columns])).clip(1e-300)
    residuals = ((tests * there(densities[0]) + steps * there(densities[1])) * weights).sum(axis=2)
    volume = table @ shell.shaped(data.volume).mean(axis=(1, 2))
    squares = (tests**2 * volume * weights).sum(axis=2) * mean_squares(modes[columns])
    return ThinLayers(
        columns,
        shell.low + width * places[:, 0],
        width * shares[:, 0],
        (residuals**2 / own).sum(axis=0),
        (squares * (residuals / own) ** 2).sum(axis=0),
    )


def wall_layers(
    data: ShellData, modes: Indices, densities: Array, side: int, inflows: Array
) -> ThinLayers:
    """The same for e^(−distance/δ) beside the wall on one `side`, which lets in those `inflows`."""
    shell, (angular, radial), nearest = data.shell, data.stiffness(modes), -side
    widths = np.sqrt(radial[nearest]) / np.sqrt(angular[nearest].clip(1e-300))
    columns = np.flatnonzero(widths < _FOLLOWED_AT_WALL * (shell.high - shell.low))
    widths, squares = widths[columns], mean_squares(modes[columns])
    heat, flux = interpolation(np.array([float(side)]))[0] @ densities[..., columns]
    residuals = inflows[columns] + widths * heat + (2 * side - 1) * flux
    volume = shell.shaped(data.volume)[nearest].mean()
    return ThinLayers(
        columns,
        np.full(len(columns), (shell.low, shell.high)[side]),
        widths,
        *decaying_gains(residuals, widths, radial[nearest], squares, volume),
    )


def decaying_gains(
    residuals: Array, depths: Array, conductance: float, squares: Array, volume: float
) -> tuple[Array, Array]:
    """The energy and the integrated square of corrections e^(−distance/depth) from a surface.

    The `residuals` on that surface drive them, in modes that have those mean `squares`.
    """
    amplitudes = residuals * depths / (conductance * squares)
    return amplitudes * residuals, amplitudes**2 * squares * volume * depths / 2


def _roots(rates: Array) -> tuple[Indices, Array, Array]:
    """Each zero of the polynomials through `rates` (nodes, K): its column, its share, its slope."""
    sampled = interpolation(_SAMPLES) @ rates
    rows, columns = np.nonzero(sampled[:-1] * np.where(sampled[1:], sampled[1:], -sampled[:-1]) < 0)
    slopes = (sampled[rows + 1, columns] - sampled[rows, columns]) / (_SAMPLES[1] - _SAMPLES[0])
    places = _SAMPLES[rows] - sampled[rows, columns] / slopes
    for _ in range(_SECANT_STEPS):
        step = (interpolation(places) * rates[:, columns].T).sum(axis=1) / slopes
        places = (places - step).clip(_SAMPLES[rows], _SAMPLES[rows + 1])
    return columns, places, slopes
