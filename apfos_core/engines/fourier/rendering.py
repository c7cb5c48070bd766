"""What a shell's tested modes and radial degrees make of a datum, at points other than its own."""

from collections.abc import Callable, Sequence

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
_SMALL_TABLE = 300_000  # Entries; below this, a table of every mode at every point is quicker.


def rendered_inside(
    own: ShellData, data: Sequence[Datum], coordinates: Array, volumes: Array, conductivities: Array
) -> list[Array]:
    """Each datum at points with these coordinates, volumes in the chart and κ; shapes (k, P)."""
    shell, modes = own.shell, own.shell.grid.modes
    radial = interpolation((coordinates[:, 0] - shell.low) / (shell.high - shell.low))
    summed = _summing(modes, coordinates[:, 1:])

    def interpolated(values: Array) -> Array:
        if not np.ptp(values, axis=1).any():
            return values[:, :1].repeat(len(coordinates), axis=1)
        amplitudes = projected(spectrum(values.reshape(len(values), -1, *shell.shape)), modes)
        sums = summed(amplitudes / mean_squares(modes))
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

    def resistance(logarithms: Array) -> Array:
        """Likewise it takes κ∥, in a unit that keeps it from overflowing."""
        least = logarithms.min()
        return np.asarray(least - conductivity(least - logarithms))

    def flux(scaled: Array) -> Array:
        """For the same reason, the flux is not divided by √κ until it has been interpolated."""
        return interpolated(scaled * np.sqrt(own.at.conductivity)) / np.sqrt(conductivities)

    ways = {"heating": heating, "conductivity": conductivity, "epsilon": resistance, "flux": flux}
    return [ways.get(each.name, interpolated)(each.read(own.at)) for each in data]


def rendered_on_wall(values: Array, grid: AngleGrid, modes: Indices, coordinates: Array) -> Array:
    """The part in those `modes` of values (k, N) on a wall's grid, at other points; (k, P)."""
    amplitudes = projected(spectrum(values.reshape(-1, *grid.shape)), modes) / mean_squares(modes)
    return _summing(modes, coordinates[:, 1:])(amplitudes)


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


def _summing(modes: Indices, angles: Array) -> Callable[[Array], Array]:
    """What takes amplitudes (…, K) to the sum of the modes at the angles (P, 2); shape (…, P)."""
    (m, row), (n, column) = (np.unique(each, return_inverse=True) for each in modes.T[:2])
    first, second = (
        np.exp(2j * np.pi * np.outer(k, at)) for k, at in zip((m, n), angles.T, strict=True)
    )
    if len(m) * len(n) > _SPARSE * len(modes) or len(modes) * len(angles) < _SMALL_TABLE:
        waves = np.ascontiguousarray((first[row] * second[column] * phases(modes)[:, None]).real)
        return lambda amplitudes: np.tensordot(amplitudes, waves, 1)
    places = np.arange(len(modes)), row * len(n) + column
    scatter = sparse.csr_array((phases(modes), places), shape=(len(modes), len(m) * len(n)))

    def summed(amplitudes: Array) -> Array:
        table = amplitudes.reshape(-1, len(modes)) @ scatter
        by_row = (table.reshape(-1, len(n)) @ second).reshape(len(table), len(m), -1)
        return np.asarray((by_row * first).real.sum(axis=1).reshape(*amplitudes.shape[:-1], -1))

    return summed
