"""What a shell's tested modes and radial degrees make of a datum, at points not its own."""

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.fourier.modes import TESTED, mean_squares, projected, spectrum, waves
from apfos_core.engines.fourier.shell import Shell
from apfos_core.geometries.base import Axis
from apfos_core.geometries.polynomials import axis_functions
from apfos_core.geometries.tensors import to_series
from apfos_core.support.deferred import fft


def rendered(shell: Shell, values: Array, reference: Array, modes: Indices | None = None) -> Array:
    """From values (k, N) on the shell's grid, or on one surface of it, to points ξ; shape (k, P).

    On a surface, only some `modes` may be kept.
    """
    places = reference[:, shell.quadrature.geometry.radius_first]
    values = values.reshape(len(values), -1, *shell.shape)
    if modes is not None:
        amplitudes = projected(spectrum(values[:, 0]), modes) / mean_squares(modes)
        return np.asarray(amplitudes @ waves(modes, places[:, 1:]).real.T)
    count, (rows, columns) = values.shape[1], shell.shape
    shares = (places[:, 0] - shell.low) / (shell.high - shell.low)
    radial = axis_functions(Axis.BOUNDED, count - 1, shares, 0) @ to_series(Axis.BOUNDED, count).T
    found = values.reshape(-1, columns) @ _interpolation(columns, places[:, 2])
    found = found.reshape(len(values), count, rows, -1) * _interpolation(rows, places[:, 1])
    return np.asarray((found.sum(axis=2) * radial.T).sum(axis=1))


def wavevectors(shell: Shell) -> Array:
    """The longest wave along each axis of ξ that the shell does not test, as rows."""
    own = [2 * (TESTED + 1) / (shell.high - shell.low), *(np.pi * np.array(shell.shape))]
    return np.diag(np.array(own)[np.argsort(shell.quadrature.geometry.radius_first)])


def _interpolation(count: int, turns: Array) -> Array:
    """The weight of each of so many even samples round an angle, at each of the turns."""
    numbers = np.arange((count + 1) // 2)
    return np.asarray(fft.irfft(np.exp(-2j * np.pi * np.outer(numbers, turns)), count, axis=0))
