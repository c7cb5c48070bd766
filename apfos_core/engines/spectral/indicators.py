"""Estimates the error of expansions, on a finer grid than they were fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import Evidence, remaining_error
from apfos_core.engines.spectral.discretisation import Expansion, fine_grid
from apfos_core.geometries.base import Axis, Geometry
from apfos_core.geometries.polynomials import Space, axis_functions, axis_rule
from apfos_core.physics.expression import Slot
from apfos_core.physics.heat import heat_moved
from apfos_core.residuals.functional import Functional
from apfos_core.residuals.scheme import Balance, Formulation
from apfos_core.residuals.temperature import Temperature, evaluate_row, pull_back

# The residual's tail is what lies beyond this share of the degree.
_TAIL = 0.75
# A unit of heat, spread between two cold walls, raises φ by this much.
_RISE = 1 / 8
# The model before the last guards against a step that happened to change little.
_TRUST = (1.0, 0.25)
_ROUND_OFF = 5e-15  # The least error in φ̂ that has been seen.


@dataclass(frozen=True)
class Inspection:
    """φ̂ inside, and each term's weighted residual in the shape of its block of the grid."""

    phi: Array
    residuals: list[Array]
    #: How far the residual along B exceeds three times all the others.
    locking: float

    @property
    def residual(self) -> float:
        return float(np.sqrt(sum((each**2).sum() for each in self.residuals)))


class Inspector:
    """Takes residuals on a grid that is finer than any that a solve in this `space` uses."""

    def __init__(self, geometry: Geometry, space: Space) -> None:
        self.grid = fine_grid(geometry, space)
        self.norm = self.grid.quadratures[0].norm
        self._functional = lru_cache(1)(partial(Functional, quadratures=self.grid.quadratures))

    def suits(self, space: Space, oversampling: float) -> bool:
        pairs = zip(self.grid.counts, space.degrees, strict=True)
        return all(count > (oversampling + 0.25) * degree + 5 for count, degree in pairs)

    def inspect(
        self, formulation: Formulation, expansions: list[Expansion], balance: Balance
    ) -> list[Inspection]:
        terms = self._functional(formulation).terms(balance)
        rows, inspections = [(term, pull_back(term.residual, term.at)) for term in terms], []
        for expansion in expansions:
            jets = {each.face: expansion.jet(each) for each in self.grid.quadratures}
            residuals = [
                self.grid.shaped(term.weight * evaluate_row(row, jets[term.face]), term.face)
                for term, row in rows
            ]
            squares = np.array([(each**2).sum() for each in residuals])
            along = np.array([term.name == "parallel" for term in terms])
            locking = max(np.sqrt(squares[along].sum()) - 3 * np.sqrt(squares[~along].sum()), 0)
            inspections.append(Inspection(jets[None](Slot(0, ())), residuals, locking))
        return inspections

    def tails(self, inspection: Inspection, space: Space) -> Array:
        """For each axis, the residual's energy near and beyond the space's degree."""
        tails = np.zeros(len(space.axes))
        for k, (axis, degree) in enumerate(zip(space.axes, space.degrees, strict=True)):
            nodes, weights = axis_rule(axis, self.grid.counts[k])
            orthogonal = Axis.BOUNDED if axis is Axis.RADIAL else axis
            low = (
                axis_functions(orthogonal, int(_TAIL * degree), nodes, 0)
                * np.sqrt(weights)[:, None]
            )
            low /= np.linalg.norm(low, axis=0)
            for residual in inspection.residuals:
                if residual.shape[k] > 1:
                    resolved = np.tensordot(residual, low, axes=(k, 0))
                    tails[k] += (residual**2).sum() - (resolved**2).sum()
        return tails.clip(min=0)

    def evidence(self, temperature: Temperature, variation: float) -> Evidence:
        """The residual is the heat lost in any box with a corner at the domain's own."""
        functional = self._functional(temperature.formulation)
        if (divergence := functional.divergence) is None:
            return Evidence(0, 0)
        at = functional.inside
        inside = functional.inside.quadrature
        scales = functional.inside.scales
        unit = inside.physical_measure * (scales.flux / scales.length)
        lost = self.grid.shaped(temperature.model.values([divergence], at)[0] * unit, None)
        unmet, (sources, outflows) = lost.sum(), temperature.heat(self.grid.quadratures)
        for face in functional.faces:
            if face.wall and face.wall.value is None and not np.ndim(face.wall.transfer):
                given = face.wall.inflow * scales.flux * face.quadrature.physical_measure
                unmet += (given + outflows[str(face.quadrature.face)]).sum()
        for axis in range(lost.ndim):
            lost = lost.cumsum(axis)
        smoothed = lost / _RISE * self.grid.shaped(inside.weights / inside.weights.sum(), None)
        for axis in range(lost.ndim):
            smoothed = smoothed.cumsum(axis)
        # Where little heat moves, what counts is the heat that would change φ by its own size.
        weakest = at.conductivity.min() * (scales.length / inside.geometry.extent.max()) ** 2
        moved = max(heat_moved(sources, outflows), variation * weakest * unit.sum())
        return Evidence(*(float(np.abs(each).max() / moved) for each in (lost, unmet, smoothed)))


def absolute_error(
    inspector: Inspector, history: Sequence[Inspection], degree: int, response: float
) -> float:
    """The root mean square error of the last φ̂ in `history`, which runs from coarse to fine.

    If the error is proportional to the residual, and that fell by a factor q from an earlier
    model, the error left is q/(1 − q) times the change in φ. A small residual alone proves
    nothing, since the proportion may be large. Nor does a small change alone, since both models
    may have missed the same thing: a residual too fine for degree n still moves φ by about 1/n².
    """
    last = history[-1]
    if not (last.residual or last.phi.any()):
        return 0.0  # With no data to drive it, φ̂ is exactly zero.
    bounds = [
        0.1 * response * last.residual / degree**2,
        _ROUND_OFF * max(inspector.norm(last.phi), response),
    ]
    for earlier, trust in zip(history[-2::-1], _TRUST, strict=False):
        fall = last.residual / earlier.residual if earlier.residual else 0.0
        # The error does not always keep pace with a residual that drops steeply.
        bounds.append(trust * remaining_error(inspector.norm(last.phi - earlier.phi), fall**0.9))
        # A layer far thinner than the basis can follow shows only as a stubborn residual along B.
        bounds.append(trust * response * np.interp(fall, [0.65, 0.85], [0, 0.3]) * last.locking)
    return float(max(bounds))
