"""What a shell's tested modes and radial degrees make of a datum, at points other than its own."""

from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.base import Datum
from apfos_core.engines.fourier.grid import AngleGrid
from apfos_core.engines.fourier.modes import (
    NODES,
    TESTED,
    TO_LEGENDRE,
    interpolation,
    mean_squares,
    phases,
    projected,
    spectrum,
)
from apfos_core.engines.fourier.shell import Shell, ShellData
from apfos_core.support.deferred import sparse

# A table of all the pairs of m and n serves unless it has more than so many entries for each mode.
_SPARSE = 16


def rendered_inside(
    own: ShellData, data: Sequence[Datum], coordinates: Array, volumes: Array, conductivities: Array
) -> list[Array]:
    """Each datum at points with these coordinates, volumes in the chart and κ; shapes (k, P)."""
    shell, modes = own.shell, own.shell.grid.modes
    radial = interpolation((coordinates[:, 0] - shell.low) / (shell.high - shell.low))

    def interpolated(values: Array) -> Array:
        amplitudes = projected(spectrum(values.reshape(len(values), -1, *shell.shape)), modes)
        sums = _summed(amplitudes / mean_squares(modes), modes, coordinates[:, 1:])
        return np.asarray((sums * radial.T).sum(axis=1))

    def heating(values: Array) -> Array:
        """The weak form takes it times the volume, and takes a tabulated source from the table."""
        at, weight = own.at, shell.chart.radial_weight
        found, scales = np.zeros(len(volumes)), at.scales
        if table := shell.tabulated(at):
            values = values - shell.held_source * (scales.length / scales.flux)
            found = table.at(coordinates) / (scales.length**2 * scales.flux)
        rest = interpolated(values * own.volume / weight(shell.radii).repeat(shell.grid.count))
        return np.asarray((found + rest * weight(coordinates[:, 0])) / volumes)

    def conductivity(logarithms: Array) -> Array:
        """The weak form takes κ itself, which has fewer harmonics than its logarithm."""
        return np.asarray(np.log(interpolated(np.exp(logarithms)).clip(1e-300)))

    def flux(scaled: Array) -> Array:
        """For the same reason, the flux is not divided by √κ until it has been interpolated."""
        return interpolated(scaled * np.sqrt(own.at.conductivity)) / np.sqrt(conductivities)

    ways = {"heating": heating, "conductivity": conductivity, "flux": flux}
    return [ways.get(each.name, interpolated)(each.read(own.at)) for each in data]


def rendered_on_wall(values: Array, grid: AngleGrid, modes: Indices, coordinates: Array) -> Array:
    """The part in those `modes` of values (k, N) on a wall's grid, at other points; (k, P)."""
    amplitudes = projected(spectrum(values.reshape(-1, *grid.shape)), modes) / mean_squares(modes)
    return _summed(amplitudes, modes, coordinates[:, 1:])


def radial_tail(own: ShellData, datum: Datum) -> float:
    """The largest coefficient that the two highest radial degrees have in a datum on the shell."""
    values = datum.read(own.at).reshape(-1, len(NODES), own.shell.grid.count)
    return float(np.abs(TO_LEGENDRE[-2:] @ values).max())


def wavevectors(shell: Shell) -> Array:
    """The longest wave along each axis of ξ that the shell's grid has no room for, as rows.

    A grid may skip numbers. It is credited with that only where the geometry repeats itself.
    """
    geometry, grid = shell.chart.geometry, shell.grid
    strides = np.gcd(grid.strides, geometry.periods)
    angular = 2 * np.pi * strides * ((np.array(grid.shape) + 1) // 2)
    own = np.append(2 * (TESTED + 1) / (shell.high - shell.low), angular)
    return np.diag(own[np.argsort(geometry.radius_first)])


def _summed(amplitudes: Array, modes: Indices, angles: Array) -> Array:
    """From amplitudes (…, K) to the sum of the modes at the angles (P, 2); shape (…, P)."""
    if not len(modes):
        return np.zeros((*amplitudes.shape[:-1], len(angles)))
    (m, row), (n, column) = (np.unique(each, return_inverse=True) for each in modes.T[:2])
    first, second = (
        np.exp(2j * np.pi * np.outer(k, at)) for k, at in zip((m, n), angles.T, strict=True)
    )
    flat = amplitudes.reshape(-1, len(modes))
    if len(m) * len(n) > _SPARSE * len(modes):
        found = flat @ (first[row] * second[column] * phases(modes)[:, None]).real
    else:
        places = np.arange(len(modes)), row * len(n) + column
        table = flat @ sparse.csr_array(
            (phases(modes), places), shape=(len(modes), len(m) * len(n))
        )
        by_row = (table.reshape(-1, len(n)) @ second).reshape(len(flat), len(m), -1)
        found = (by_row * first).real.sum(axis=1)
    return np.asarray(found.reshape(*amplitudes.shape[:-1], -1))
