"""Solves a problem with a sharp band in φ as the limit of problems in which the band is wider.

A jump or a narrow peak of the source acts on a thin layer round one contour of φ. To follow
that layer would take far more points than the tolerance on φ needs, and Newton's method finds it
only from close by. So the band is spread out with its integral kept, and is narrowed from solve to
solve until φ stops changing or the stated band is reached. That change is part of the error.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import (
    Band,
    may_have_bands,
    sharp_bands_of,
)
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.diagnostics.smoothing import REACH, smoothed
from apfos_core.engines.base import Estimate, Job, Solved
from apfos_core.evolution.transformed import Solve
from apfos_core.functions.base import Function
from apfos_core.geometries.quadrature import PROBES, scattered
from apfos_core.physics.equation import HeatEquation, Neumann, Robin
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.outcome import Status

# The first width as a share of φ's range, and the least and the most that each later one is of
# the one before.
_WIDEST, _NARROWING = 0.08, (0.25, 0.5)
# Each solve may take this share of the tolerance, and the smoothing has the rest.
_FOR_SOLVE = 0.6
_FIRST = 1e-3  # The first solve is never the last, and needs no tighter a tolerance.
_MOST_SOLVES = 24  # The band is then at least ten million times narrower than at first.


class _Rung(NamedTuple):
    """A width of the bands, and the φ that it gave at the probes with that relative error."""

    width: float
    phi: Array
    error: float


def solve_with_continuation(job: Job, solve: Solve) -> Estimate:
    """Narrow any sharp band from a wider one. With none, `solve` takes the job as it is."""
    return _Ladder(job).descend(solve) if may_have_bands(job.formulation) else solve(job)


class _Ladder:
    """The problems with ever narrower bands."""

    def __init__(self, job: Job) -> None:
        self._job, equation = job, job.formulation.equation
        assert equation.state
        bounds = equation.state.bounds
        self._sites = {
            face: scattered(equation.geometry, PROBES, face=face).over(equation.end)
            for face in (None, *equation.geometry.faces)
        }
        self._bands: dict[tuple[Function, str | None], list[Band]] = {}
        self._widest = np.inf
        for function, face, only_moving in _smoothable(equation):
            own = self._bands[function, face] = []
            for band, span in sharp_bands_of(job.formulation, function, face):
                # On a wall, Newton's method needs no help with a kink.
                if (band.locus or not only_moving) and not (face and band.kind == "kink"):
                    room = min(band.value - bounds[0], bounds[1] - band.value)
                    self._widest = min(self._widest, _WIDEST * span, room / REACH)
                    own.append(band)

    def _equation(self, width: float) -> HeatEquation | None:
        """With each band that is narrower than that spread out, or None if there is none."""
        equation, changed = self._job.formulation.equation, dict[Function, Function]()
        for (function, face), bands in self._bands.items():
            if any(each.kind == "jump" or each.width < width for each in bands):
                site = self._sites[face].some(np.arange(16))
                known = equation.known_at(site.over(equation.end))
                if (new := smoothed(function, bands, width, site.points, known)) is not function:
                    changed[function] = new
        return equation.with_functions(changed) if changed else None

    def descend(self, solve: Solve) -> Estimate:
        """Solve each in turn, until one meets the tolerance or falls short of its own."""
        job, tolerance = self._job, self._job.goal.tolerance
        width, start, best, rungs = self._widest, job.start, None, list[_Rung]()
        for _ in range(_MOST_SOLVES):
            if not (equation := self._equation(width) if 0 < width < np.inf else None):
                found = solve(replace(job, start=start))
                return found if best is None or _is_better(found, best) else _ended(best, found)
            goal = replace(job.goal, tolerance=max(_FOR_SOLVE * tolerance, _FIRST * (not rungs)))
            formulation = replace(job.formulation, equation=equation)
            found = solve(replace(job, formulation=formulation, goal=goal, start=start))
            if not best and found.status in (Status.NO_STEADY_STATE, Status.BREAKDOWN):
                return solve(job)  # The wider band may be at fault, and not the stated one.
            if found.status is not Status.CONVERGED:
                return _ended(best, found) if best else _widened(found, NO_DIGIT, found.status)
            rungs.append(_Rung(width, found.temperature.phi_at(self._sites[None]), found.error))
            left = self._left(rungs, found.temperature)
            best = _widened(found, left, Status.CONVERGED)
            job.progress(f"bands {width:.2g} wide, estimated error {best.error:.1e}")
            if best.error <= tolerance:
                return best
            wanted = 0.8 * (tolerance - found.error) / left if len(rungs) > 1 else 1
            # Where φ keeps clear of every band, the stated problem is no harder than this one.
            is_met = any(each.any() for _, each in self._shares(found.temperature, width / 2))
            width *= float(np.clip(wanted, *_NARROWING)) if is_met else 0
            # The range of φ may have turned out far smaller than was expected.
            width = min(width, _WIDEST * float(np.ptp(rungs[-1].phi)))
            if not equation.end:
                start = found.temperature.formulation.equation.state
        assert best
        return _widened(best, 0.0, Status.UNRESOLVED)

    def _left(self, rungs: list[_Rung], last: Temperature) -> float:
        """The relative error that the last width makes, which falls at best in proportion to it."""
        if len(rungs) < 2:
            return NO_DIGIT
        probes = self._sites[None]
        size = probes.norm(rungs[-1].phi) or 1.0
        rates = [
            probes.norm(new.phi - old.phi) / (old.width - new.width)
            for old, new in pairwise(rungs[-3:])
        ]
        # If the change for each unit of width has grown, it is taken to go on growing.
        growth = float(np.clip(rates[-1] / (rates[0] or np.inf), 1, 3))
        left = growth * rates[-1] * rungs[-1].width + (len(rungs) == 2) * rungs[0].error * size
        return (left if self._is_crossed(last, rungs[-1].width) else left + rungs[-1].width) / size

    def _is_crossed(self, temperature: Temperature, width: float) -> bool:
        """Whether φ passes evenly through each band of a load.

        Only then does the band act by its integral alone. Where φ levels off in it, its shape
        matters, and two wide ones may agree with each other and not with the stated one.
        """
        conductivity = self._job.formulation.equation.conductivity
        found = self._shares(temperature, width)
        return all(own is conductivity or each.max() <= 4 * each.min() for own, each in found)

    def _shares(self, temperature: Temperature, width: float) -> Iterator[tuple[Function, Array]]:
        """For each band, the volume or area in four stretches of φ round it, each of that width."""
        equation = self._job.formulation.equation
        for (function, face), bands in self._bands.items():
            if bands:
                site = self._sites[face]
                known, phi = equation.known_at(site), temperature.phi_at(site)
                shifted = [known | {"phi": phi + width * count} for count in range(-2, 3)]
                for band in bands:
                    sides = [band.side(site.points, each) > 0 for each in shifted]
                    yield function, np.diff(sides, axis=0) @ site.measure


def _smoothable(equation: HeatEquation) -> list[tuple[Function, str | None, bool]]:
    """Each datum that may be smoothed, its face, and whether that holds only for bands that move.

    Kirchhoff's transform takes the conductivity's other bands. In time, φ may come to rest in a
    band of the source or of an inflow, however small its integral, so those stay as they are.
    """
    found: list[tuple[Function, str | None, bool]] = [(equation.conductivity, None, True)]
    if equation.end:
        return found
    found.append((equation.source, None, False))
    for face, condition in equation.boundary.items():
        match condition:
            case Neumann(inflow=function) | Robin(transfer=function):
                found.append((function, face, False))
    return found


def _is_better(found: Estimate, best: Estimate) -> bool:
    return found.status is Status.CONVERGED or (_is_whole(found) and found.error < best.error)


def _is_whole(found: Estimate) -> bool:
    """A transient that stopped early may have a small error, but only up to where it stopped."""
    return not found.temperature.formulation.equation.end


def _ended(best: Estimate, failed: Estimate) -> Estimate:
    """The last solve that converged, with the reason why the next one did not."""
    if failed.status in (Status.NO_STEADY_STATE, Status.BREAKDOWN):
        return _widened(best, NO_DIGIT, Status.UNRESOLVED)
    return _widened(best, 0.0, failed.status)


def _widened(found: Estimate, error: float, status: Status) -> Estimate:
    """With that much more error, and with this status unless its own is worse."""
    total = min(found.error + error, NO_DIGIT)
    conclude = partial(_conclude, found, error, status)
    return replace(found, error=total, status=status, conclude=conclude)


def _conclude(found: Estimate, error: float, status: Status) -> Solved:
    solved = found.conclude()
    status = status if solved.status is Status.CONVERGED else solved.status
    return replace(
        solved, error_estimate=min(solved.error_estimate + error, NO_DIGIT), status=status
    )
