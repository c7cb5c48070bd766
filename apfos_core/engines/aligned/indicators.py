"""Estimates the error of one solve, and the degrees that would meet a goal.

The solution's residual is taken on a finer grid, against a larger basis. On the solve's own
functions it shows the error of the quadrature, which the factor in hand turns into one of φ. On
each new function it gives that function's coefficient nearly: a hierarchical estimate (Ainsworth
and Oden, 2000). How those fall says how many are needed.
"""

from collections.abc import Callable

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import Evidence
from apfos_core.engines.aligned.grid import WeakForm
from apfos_core.physics.heat import HeatBalance

# New functions are not orthogonal, and solving for each alone misses up to this factor.
_COUPLING = 2.5
_INWARDS = 0.3  # The share of a wall's misfit that reaches the inside, in the mean.
_ROUND_OFF = 2e-14  # Of φ̂.
_LEAST_FLUX = 1e-6  # Of φ̂ over the domain's length; a smaller flux is noise.


class HierarchicalIndicators:
    """For coefficients `x` of a smaller basis than the `form`'s, whose system `solve` solves.

    `error` is that of φ̂, as a root mean square, of which no degree mends `unseen`. `flux_gap` is
    the flux's relative error.
    """

    def __init__(self, form: WeakForm, x: Array, solve: Callable[[Array], Array]) -> None:
        basis, at, own = form.basis, form.at, tuple(map(slice, x.shape))
        self._form, self._shape, self.norm = form, x.shape, at.quadrature.norm
        whole, corrections = np.zeros((2, *basis.shape))
        whole[own] = x
        residual = (form.loaded(form.data) - form.applied(whole)) * basis.free
        self.phi, self._flux = form.values(whole), form.flux(whole, form.data)
        corrections[own] = solve(residual[own])
        self.aliased = self.norm(form.values(corrections))

        # Where a stiff region locks the basis, the error lies in the weak one.
        reaction, diagonal = form.weakest()
        stiffness = form.diagonal(reaction * at.measure, diagonal * form.weights)
        corrections = residual / stiffness.clip(1e-300)
        corrections[own] = 0
        misfits = basis.fixed(form.data, form.grid.counts, 1, 0)[0] - whole * ~basis.free
        masses = form.diagonal(at.measure / at.measure.sum())
        self._squares = masses * (_COUPLING * corrections + misfits) ** 2
        gaps = (
            wall.quadrature.norm(form.data[face] - form.values(whole, face))
            for face, wall in form.walls.items()
            if face in basis.held
        )
        slopes = form.slopes(whole, form.data)
        chart_error = form.grid.chart.error * self.norm(np.abs(slopes).sum(axis=0))
        self.unseen = chart_error + _ROUND_OFF * self.norm(self.phi)
        missed = max(float(np.sqrt(self._squares.sum())), _INWARDS * max(gaps, default=0))
        self.error = missed + 2 * self.aliased + self.unseen

        lengths = (form.grid.stretch**2).sum(axis=0) * form.weights / form.grid.volume
        moved = (lengths * self._flux**2).sum()
        moved = max(moved, lengths.sum() * (_LEAST_FLUX * self.norm(self.phi)) ** 2, 1e-300)
        flux_masses = form.diagonal(0, lengths * diagonal**2)
        self._flux_squares = flux_masses * corrections**2 / moved
        self._in_use = (
            masses * whole**2 + self._squares,
            flux_masses * whole**2 / moved + self._flux_squares,
        )
        self.flux_gap = float(np.sqrt(self._flux_squares.sum()))
        gain = (residual * corrections).sum()
        energy = abs((self._flux * slopes).sum(axis=0) @ form.weights)
        energy += np.abs(at.reaction * self.phi**2) @ at.measure + _ROUND_OFF * (
            self.phi**2 @ at.measure
        )
        self._residual = float(np.sqrt(gain / (energy + gain or 1)))

    def evidence(self, balance: HeatBalance) -> Evidence:
        """At tiny ε the flux along a line is free to be poor, and so is its balance at the ends."""
        return Evidence(self._residual, max(balance.imbalance - 30 * self.flux_gap, 0))

    def shape_for(self, error: float, flux_gap: float) -> Array:
        """The functions on each axis, no fewer than now, that should leave at most these."""
        pairs = (self._squares, error), (self._flux_squares, flux_gap)
        return np.asarray(np.max([self._shape, *(_counts(*each) for each in pairs)], axis=0))

    def shape_in_use(self, error: float, flux_gap: float) -> Array:
        """The fewest functions on each axis beyond which φ̂ and its flux hold less than these."""
        return np.asarray(np.max(list(map(_counts, self._in_use, (error, flux_gap))), axis=0))


def _counts(squares: Array, allowed: float) -> list[float]:
    """For each axis, how many functions leave a tail of those squares with that root at most."""
    counts = []
    for axis, size in enumerate(squares.shape):
        layers = np.moveaxis(squares, axis, 0).reshape(size, -1).sum(axis=1)
        tails = np.sqrt(squares.ndim * np.cumsum(layers[::-1])[::-1])
        counts.append(float((tails[:-1] > allowed).sum()))
    return counts
