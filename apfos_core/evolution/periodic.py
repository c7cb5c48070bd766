"""The periodic state under modulated heating, linearised about the steady one.

With φ = steady + a cos ωt + b sin ωt, the complex amplitude a − ib solves one steady equation with
the reaction iω capacity. Its two parts are solved together, on one real factor.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import NO_DIGIT
from apfos_core.drivers.controller import adapt
from apfos_core.engines.base import Discretisation, Engine, Estimate, Job, Solved
from apfos_core.evolution.coupled import HeldSystem, Settled, added, stage_of
from apfos_core.evolution.models import Periodic
from apfos_core.evolution.resolution import Resolution
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.physics.equation import Inertia
from apfos_core.physics.scales import measure_scales
from apfos_core.residuals.flux_forms import FluxForm
from apfos_core.residuals.functional import Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import OutOfTimeError, interruptible, is_late, time_limit
from apfos_core.support.outcome import Status

# The real reaction damps an error by at most this much more than the imaginary one does.
_REAL_FOR_COMPLEX = 2**0.5
_IN_ITERATION, _IN_SPACE = 0.01, 0.6  # Of the tolerance; the second is for each of the two parts.
_MOST_REFINEMENTS = 6  # Each goes by the wave before it, and two or three mostly do.


def wave_formulation(steady: Temperature, like: Formulation | None = None) -> Formulation:
    """Its scales are measured, unless they are to be `like` another's."""
    equation = replace(steady.formulation.equation, is_wave=True, inertia=None)
    return replace(
        like or steady.formulation,
        equation=equation,
        scales=like.scales if like else measure_scales(equation),
    )


def unheated_too(formulation: Formulation) -> list[Formulation]:
    """Those of the cosine and of the sine."""
    return [
        formulation,
        replace(formulation, equation=replace(formulation.equation, modulation=None)),
    ]


def _angular(formulation: Formulation) -> float:
    assert formulation.equation.frequency
    return 2 * np.pi * formulation.equation.frequency


class Wave:
    """Its `parts` are a and b, on one discretisation, to that relative `precision`."""

    def __init__(self, formulation: Formulation, on: Discretisation, precision: float) -> None:
        rate, self._precision = _angular(formulation), precision
        self.held = held = HeldSystem(
            on.assemble(formulation.with_inertia(Inertia(rate))), rate, False
        )
        self.derivative = rate * np.array([[0.0, 1.0], [-1.0, 0.0]])
        self.formulations = unheated_too(formulation)
        self._mismatches = list(map(held.mismatch, self.formulations))
        self.settled = self.solve([each.given for each in self._mismatches], 1, is_affine=True)
        self.parts = self.temperatures(self.formulations, self.settled.vectors[:, 0])
        self.size = float(np.sqrt((self.settled.values[None] ** 2 @ held.weights).sum()))

    def solve(self, given: list[Load], columns: int, is_affine: bool = False) -> Settled:
        def loads(values: Load) -> list[Load]:
            paces = np.tensordot(self.derivative, values[None], 1)
            return [
                added(own.of(stage_of(values, k)), given[k], {None: -own.own.capacity * paces[k]})
                for k, own in enumerate(self._mismatches)
            ]

        guess = self.held.guess(2, columns)
        return self.held.solve(
            self.derivative, loads, guess, lambda size: self._precision * size, is_affine
        )

    def temperatures(
        self, formulations: Sequence[Formulation], vectors: Array
    ) -> list[Temperature]:
        scheme, model = self.held.system.temperature.formulation.scheme, self.held.system.solution
        pairs = zip(formulations, vectors, strict=True)
        return [
            Temperature(replace(own, scheme=scheme), model.with_vector(each)) for own, each in pairs
        ]

    def steady(self, part: int) -> Formulation:
        """The equation with a real reaction whose solution is that part."""
        parts, rate = self.parts, self.held.rate
        weights = self.derivative[part] - rate * np.eye(2)[part]

        def lag(quadrature: Quadrature) -> Array:
            return np.asarray(weights @ [each.phi_at(quadrature) for each in parts])

        return self.formulations[part].with_inertia(Inertia(rate, lag))


def periodic(
    steady: Temperature, parts: Sequence[Temperature], bases: tuple[str, str]
) -> Temperature:
    formulation = replace(steady.formulation, scheme=FluxForm())
    return Temperature(formulation, Periodic(steady, parts[0], parts[1], bases))


@dataclass(frozen=True)
class Modulated:
    """The `wave` about a steady state, its `resolution`, and its relative error.

    `basis` names the engine that found the wave.
    """

    wave: Wave
    resolution: Resolution
    error: float
    basis: str

    @classmethod
    def about(cls, job: Job, kinds: Sequence[type[Engine]], steady: Temperature) -> "Modulated":
        """Refine until the wave meets the tolerance. If the time runs out, keep the last one."""
        formulation = wave_formulation(
            replace(steady, formulation=replace(steady.formulation, scheme=job.formulation.scheme))
        )
        first = formulation.with_inertia(Inertia(_angular(formulation)))
        resolution, tolerance = (
            Resolution(replace(job, formulation=first), kinds),
            job.goal.tolerance,
        )
        found: Modulated | None = None
        with suppress(OutOfTimeError):
            for count in range(_MOST_REFINEMENTS + 1):
                job.progress(f"the wave, pass {count + 1}")
                with interruptible(found is not None, when_overdue=True):
                    wave = Wave(formulation, resolution.on, _IN_ITERATION * tolerance)
                found = cls(wave, resolution, NO_DIGIT, str(resolution.engine.basis))
                with interruptible(when_overdue=True):
                    error = found._error(tolerance if count < _MOST_REFINEMENTS else np.inf)
                if error is not None:
                    return replace(found, error=error)
        assert found
        return found

    def _error(self, tolerance: float) -> float | None:
        """The wave's relative error, or None if the resolution has been refined for it."""
        wave, errors = self.wave, list[float]()
        allowed = _IN_SPACE * tolerance * wave.size / _REAL_FOR_COMPLEX if wave.size else 0.0
        for k, part in enumerate(wave.parts):
            if (own := self.resolution.error(wave.steady(k), part, allowed)) is None:
                return None
            errors.append(own)
        error = _REAL_FOR_COMPLEX * math.hypot(*errors) + 2 * wave.settled.change
        return min(error / wave.size, NO_DIGIT) if wave.size else 0.0


def solve_periodic(job: Job, kinds: Sequence[type[Engine]]) -> Estimate:
    """The steady state, and the wave about it."""
    with time_limit(job.goal.seconds):
        steady = adapt(job, kinds)
        return with_wave(job, steady, Modulated.about(job, kinds, steady.temperature))


def with_wave(job: Job, steady: Estimate, found: Modulated) -> Estimate:
    """Each part meets the tolerance on its own, so the whole does too."""
    bases = (str(steady.engine.basis), found.basis)
    error = max(steady.error, found.error)
    status = steady.status
    if status is Status.CONVERGED and found.error > job.goal.tolerance:
        shortfall = found.resolution.shortfall or Status.MAX_ITERATIONS
        status = Status.MAX_SECONDS if is_late() else shortfall
    temperature = periodic(steady.temperature, found.wave.parts, bases)
    return Estimate(
        steady.engine, temperature, error, status, partial(_conclude, steady, found, bases, status)
    )


def _conclude(steady: Estimate, found: Modulated, bases: tuple[str, str], status: Status) -> Solved:
    solved, wave = steady.conclude(), found.wave
    own = {
        "frequency": wave.formulations[0].equation.frequency,
        "error_in_wave": found.error,
        "solves": 2 * wave.settled.rounds,
    }
    return replace(
        solved,
        temperature=periodic(solved.temperature, wave.parts, bases),
        status=solved.status if status is Status.CONVERGED else status,
        error_estimate=max(solved.error_estimate, found.error),
        details=solved.details | {"time": own | found.resolution.details()},
    )
