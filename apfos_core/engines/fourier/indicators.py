"""What each mode that is missing, and each higher radial degree, would gain.

The solution's residual is tested against them all. Each mode's correction is then solved for on its
own element, under the mean coefficients: a hierarchical estimate (Ainsworth and Oden, 2000).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.engines.fourier.modes import (
    DEGREE,
    TESTED,
    keys,
    mean_squares,
    places,
    projected,
    spectrum,
)
from apfos_core.engines.fourier.series import ShellSeries
from apfos_core.engines.fourier.shell import ShellData
from apfos_core.engines.fourier.thin_layers import (
    ThinLayers,
    decaying_gains,
    resonances,
    wall_layers,
)
from apfos_core.physics.coefficients import Coefficients

# On one shell, so many of the missing modes are solved for, and two more for each that it has. For
# the rest, each radial function's correction is taken by itself, and they are no candidates yet.
_SOLVED_FOR = 1500
# A shell is cut round one layer, and not in the middle, if that has this share of a cut's gain.
_LAYER_FIRST = 0.3
# A mode whose gain is below this share of the largest is round-off.
_WORTH_A_LOOK = 1e-18
_DEEPEST = 0.25  # Of the radius; the walls hold down a mode that would reach further.

#: The tested modes, the densities of their residuals, and the energy of the solution.
_Residuals = tuple[Indices, Array, float]


class ShellGains(NamedTuple):
    """What the indicators find on one shell.

    Attributes:
        candidates: The missing modes that would gain most.
        gains: What each of them would gain, in energy or in the integral of φ̂'s error squared.
        steepness: The root mean square of the gradient that each would have.
        cut: The gain of higher radial degrees in the modes that the shell has, and of its layers.
        layer: The radius and the width of a layer that has much of that, as one row or none.
        total: The energy of all the corrections.
        squares: The integral of their squares.
        energy: The dissipation of the solution.
        unsolved: The shell's share of the residual of the equations that were solved.
    """

    candidates: Indices
    gains: Array
    steepness: Array
    cut: float
    layer: Array
    total: float
    squares: float
    energy: float
    unsolved: Array


class Indicators:
    """The gains on each of the `shells`.

    `gain` is the energy of all the corrections to φ̂, and `error` their root mean square. `energy`
    is the dissipation. Gains are in energy, which is safe even where the mean coefficients misjudge
    the corrections. But a spot has much energy in short waves that hardly change φ. So if it is
    `direct`, which says that there is one and that the corrections can be trusted, they are in φ.
    """

    def __init__(
        self,
        chosen: Sequence[Indices],
        shells: Sequence[ShellData],
        walls: Mapping[str, Coefficients],
        model: ShellSeries,
    ) -> None:
        sides = {at.equation.geometry.faces[face].side: at for face, at in walls.items()}
        self.direct = all(each.shell.tabulated(each.at) and each.is_diagonal for each in shells)
        self.shells = []
        found = [_residuals(data, model, own) for own, data in zip(chosen, shells, strict=True)]
        at_nodes = _at_nodes(chosen, shells, found)
        for k, (own, data) in enumerate(zip(chosen, shells, strict=True)):
            beside = {side: at for side, at in sides.items() if k == side * (len(shells) - 1)}
            self.shells.append(
                _gains(own, model.modes[k], data, beside, model, self.direct, found[k], at_nodes[k])
            )
        self.gain = sum(each.total for each in self.shells)
        self.energy = sum(each.energy for each in self.shells)
        volume = sum(each.at.measure.sum() for each in shells)
        self.error = float(np.sqrt(sum(each.squares for each in self.shells) / volume))


def _gains(
    own: Indices,
    present: Indices,
    data: ShellData,
    walls: Mapping[int, Coefficients],
    model: ShellSeries,
    direct: bool,
    found: _Residuals,
    at_nodes: Array,
) -> ShellGains:
    """For a shell whose bubbles have its `own` modes, and which has the `present` ones in all."""
    shell, tests = data.shell, np.arange(TESTED + 1)[:, None]
    modes, densities, energy = found
    residuals = shell.integrated(densities)
    is_new = ~np.isin(keys(modes), keys(own))
    active = np.where(is_new, tests > 1, tests > DEGREE)
    inflows = {}
    for side, at in walls.items():
        if at.wall and at.wall.value is None:
            inflow = at.wall.inflow - at.wall.transfer * model.slope(at.quadrature)
            transform = spectrum((inflow * shell.chart.volume(at)).reshape(shell.shape))
            inflows[side] = projected(transform, modes) * shell.grid.holds(modes)
            residuals[side] += inflows[side]
            active[side] = is_new
    unsolved = residuals[: DEGREE + 1, places(present, shell.grid.modes)]
    # One end of the shell must stay fixed, or a resonant mode would have no stiffness at all.
    is_second = np.abs(at_nodes[1]) > np.abs(at_nodes[0])
    is_freed = np.array([~is_second, is_second]) & (at_nodes != 0) & ~active[:2].any(axis=0)
    residuals[:2] = np.where(is_freed, at_nodes, residuals[:2])
    active[:2] |= is_freed
    residuals *= active
    corrections, solved = _corrections(data, modes, residuals, active, ~is_new)
    energies, offered = (corrections * residuals).sum(axis=0), solved[is_new[solved]]
    volumes = shell.shaped(data.at.measure).sum(axis=(1, 2))
    squares = volumes @ (shell.tables[0] @ corrections) ** 2 * mean_squares(modes)
    spread = _spread(data, modes, at_nodes)
    energies, squares = np.maximum([energies, squares], spread)
    some = data, modes[solved], densities[..., solved]
    parts = [
        resonances(*some),
        *(wall_layers(*some, k, each[solved]) for k, each in inflows.items()),
    ]
    layers = ThinLayers(*map(np.concatenate, zip(*parts, strict=True)))
    cut = (squares if direct else energies)[~is_new].sum()
    # What a layer gains is lost unless the shell has its mode and is cut round it too.
    np.add.at(energies, solved[layers.columns], layers.energies)
    np.add.at(squares, solved[layers.columns], layers.squares)
    gains, in_layers = (squares, layers.squares) if direct else (energies, layers.energies)
    is_layer_first = in_layers.max(initial=0) > _LAYER_FIRST * (cut + in_layers.sum())
    first = np.argsort(-in_layers)[: int(is_layer_first)]
    return ShellGains(
        modes[offered],
        gains[offered],
        data.steepness(modes[offered], corrections[:, offered]),
        float(cut + in_layers.sum()),
        np.column_stack([layers.radii[first], layers.widths[first]]),
        float(energies.sum()),
        float(squares.sum()),
        energy,
        unsolved,
    )


def _spread(data: ShellData, modes: Indices, at_nodes: Array) -> Array:
    """The energy and the squares of corrections that start at a node and outreach a thin shell.

    The shell's own functions must end within it, but such a mode dies away only over its own depth.
    """
    shell, (angular, radial) = data.shell, data.stiffness(modes)
    across, squares = radial.mean(), mean_squares(modes)
    depths = np.minimum(np.sqrt(across) / np.sqrt(angular.mean(axis=0).clip(1e-300)), _DEEPEST)
    depths *= depths > shell.high - shell.low
    volume = shell.shaped(data.volume).mean()
    gains = decaying_gains(at_nodes, depths, across, squares, volume)
    return np.asarray(np.sum(gains, axis=1))


def _at_nodes(
    chosen: Sequence[Indices], shells: Sequence[ShellData], found: Sequence[_Residuals]
) -> list[Array]:
    """Each shell's half of the jump in the flux at its two nodes, in the modes that a node lacks.

    A mode that ends too soon falls to zero in a straight line, which no bubble's residual shows.
    The shapes are (2, K), for the tested modes.
    """
    pairs = zip(shells, found, strict=True)
    ends = [data.shell.integrated(densities)[:2] for data, (_, densities, _) in pairs]
    halves = [np.zeros(each.shape) for each in ends]
    for k in range(len(shells) - 1):
        both, inner, outer = np.intersect1d(
            keys(found[k][0]), keys(found[k + 1][0]), return_indices=True
        )
        is_lacking = ~np.isin(both, keys(np.vstack(chosen[k : k + 2])))
        half = is_lacking * (ends[k][1, inner] + ends[k + 1][0, outer]) / 2
        halves[k][1, inner] = halves[k + 1][0, outer] = half
    return halves


def _residuals(data: ShellData, model: ShellSeries, own: Indices) -> _Residuals:
    """The tested modes with the grid's first, the densities of their residuals, and the energy."""
    shell, at = data.shell, data.at
    phi, flux = model.slope(shell.quadrature), data.flux(model)
    power = sum(each * model.slope(shell.quadrature, k) for k, each in enumerate(flux))
    energy = abs(shell.weights @ shell.shaped(power).mean(axis=(1, 2)))
    energy += (np.abs(at.reaction) * phi**2) @ at.measure
    heat = (at.source - at.reaction * phi) * data.volume
    beyond, amplitudes = shell.source_beyond(at, own)
    parts = [
        shell.densities(heat, -flux, shell.grid.modes),
        np.array([amplitudes * mean_squares(beyond), np.zeros_like(amplitudes)]),
    ]
    return np.vstack([shell.grid.modes, beyond]), np.concatenate(parts, axis=2), float(energy)


def _corrections(
    data: ShellData, modes: Indices, residuals: Array, active: Mask, is_own: Mask
) -> tuple[Array, Indices]:
    """Each mode's correction in its `active` radial functions, and which were solved in full."""
    shell, (angular, radial) = data.shell, data.stiffness(modes)
    values, slopes = (
        np.einsum("q,qi,qj->qij", shell.weights, *[each] * 2) for each in shell.tables
    )
    along_radius, squares = np.tensordot(radial, slopes, 1), mean_squares(modes)
    diagonal = np.einsum("qii->iq", values) @ angular + np.diag(along_radius)[:, None]
    corrections = residuals / (diagonal * squares)
    rough = (corrections * residuals).sum(axis=0)
    solved = np.flatnonzero(rough > _WORTH_A_LOOK * rough.max())
    if len(solved) > (most := _SOLVED_FOR + 3 * is_own.sum()):
        solved = solved[np.argpartition(-np.where(is_own, np.inf, rough)[solved], most)[:most]]
    matrices = np.tensordot(angular[:, solved].T, values, 1) + along_radius
    on = active[:, solved].T
    matrices = np.where(on[:, None] & on[..., None], matrices, np.eye(TESTED + 1))
    right = (residuals / squares)[:, solved].T
    corrections[:, solved] = np.linalg.solve(matrices, right[..., None])[..., 0].T
    return corrections, solved
