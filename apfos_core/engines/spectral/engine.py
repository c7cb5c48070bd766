"""The engine that takes one polynomial over the whole domain, by least squares."""

from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.evidence import Sizes
from apfos_core.diagnostics.layers import find_layers
from apfos_core.engines.base import (
    Demand,
    Engine,
    Indication,
    Job,
    LinearSystem,
    Refinement,
    Report,
)
from apfos_core.engines.spectral.discretisation import (
    Expansion,
    SpectralDiscretisation,
    SpectralSystem,
    circulation,
)
from apfos_core.engines.spectral.growth import (
    GREATEST_DEGREE,
    SMALLEST_STEP,
    first_space,
    grow,
    memory_for,
    most_unknowns,
    wanted_step,
)
from apfos_core.engines.spectral.indicators import Inspection, Inspector, absolute_error
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.polynomials import Space, radians_per_function
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Model

# Points for each degree: just enough for smooth data, and enough not to alias rough ones.
_SMOOTH_OVERSAMPLING, _ROUGH_OVERSAMPLING = 1.1, 2.0
# A residual this much larger between the points than on them means rough data.
_ALIASING = 1.3
_ROUND_OFF_LEVEL = 1e-11  # Below this share of φ, a stall is put down to round-off.
# A dense factor of more unknowns costs more than a whole refinement on elements, unless the
# tolerance is finer than their fixed degree reaches.
_WORTH_ELEMENTS, _FINEST_ON_ELEMENTS = 6000, 3e-8


class SpectralEngine(Engine):
    model, basis, rank = "spectral", "global", 0
    discretisation: SpectralDiscretisation

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        geometry = job.formulation.geometry
        space = first_space(geometry)
        self.discretisation = SpectralDiscretisation(
            geometry, space, job.backend, _SMOOTH_OVERSAMPLING
        )
        self._inspector = Inspector(geometry, space)
        self._expansions: list[Expansion] = []
        self._history: list[Inspection] = []
        self._inspected: tuple[object, ...] = ()
        self._inspected_space: Space | None = None
        # The error in φ̂ that was indicated for each solve after the first.
        self._errors: list[float] = []
        self._step = 1.0
        self.affordable = most_unknowns(job.goal.memory)
        if job.goal.tolerance >= _FINEST_ON_ELEMENTS:
            # Where parameters vary, every step of a search pays for the factor again.
            self.affordable = _WORTH_ELEMENTS / (1 + job.formulation.equation.is_varied)

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        if formulation.geometry.cylindrical:
            return "solver.basis: a torus needs modes; remove this key"
        fits = formulation.geometry.fills_chart
        return None if fits else "solver.basis: a polygon needs patches; remove this key"

    @classmethod
    def suits(cls, job: Job) -> bool:
        return find_layers(job.formulation).suit_one_basis

    @staticmethod
    def load(arrays: dict[str, Array], geometry: Geometry) -> Model:
        return Expansion(Space(geometry.axes, tuple(map(int, arrays["degrees"]))), arrays["series"])

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, SpectralSystem)
        on = self._on = self.discretisation
        if not self._inspector.suits(on.space, on.oversampling):
            self._inspector = Inspector(on.geometry, on.space)
        # A solve that is made again on the same space replaces the last.
        earlier = [each for each in self._expansions if each.space != on.space][-2:]
        self._inspect(earlier, system)
        # Weights for a small response spoil the flux, so they wait until the usual ones stall.
        if not on.adapts and system.functional.anchored and self._stalled():
            system.minimise(adapt=True)
            if system.balance != self._balance:
                self._inspect(earlier, system)
        inspector, last, response = self._inspector, self._history[-1], self._balance.response
        self._functional, self._misfit, error = system.functional, system.misfit, np.inf
        system.checked_on, sizes = inspector.grid, self._sizes(last)
        if len(self._history) > 1:
            error = absolute_error(inspector, self._history, max(on.space.degrees), response)
            if response != on.response:
                # Residuals under other weights say nothing of the rate of convergence.
                error += inspector.norm(last.phi - self._history[-2].phi)
            self._errors.append(error)
        return Indication(
            error=error,
            trend=error,
            sizes=sizes,
            evidence=partial(inspector.evidence, system.temperature, sizes.variation),
            unknowns=self.job.formulation.outputs * on.space.size,
            points=inspector.grid.quadratures[0],
            noise=_ROUND_OFF_LEVEL * max(sizes.variation, response / 100),
            may_lock=True,
        )

    def refinement(self, error: float) -> Refinement | None:
        on, tails = self._on, self._inspector.tails(self._history[-1], self._on.space)
        most = most_unknowns(self.job.goal.memory) / self.job.formulation.outputs
        # The step's own margin takes the place of the controller's.
        step = wanted_step(self._errors, self._step, 3 * error, len(on.space.axes))
        grown = grow(on.space, tails, step, most)
        if not grown and not self._errors:
            grown = grow(on.space, tails, SMALLEST_STEP, np.inf)
        return grown and self._moving_to(*grown)

    def resolving(self, demand: Demand) -> Refinement | None:
        """The degree on each axis that the datum outruns is raised to hold all of it."""
        space = self._on.space
        wanted = np.ceil(demand.wavenumbers / radians_per_function(space.axes))
        degrees = np.where(wanted > np.array(self._inspector.grid.counts), wanted, space.degrees)
        if degrees.max() > GREATEST_DEGREE:
            return None
        return self._moving_to(Space(space.axes, tuple(map(int, degrees))), SMALLEST_STEP)

    def report(self) -> Report:
        """Refinement leaves the flux partly open, and this settles it."""
        temperature = replace(self._temperature, model=self._without_circulation())
        details = {
            "basis": self.basis,
            "degrees": list(self._on.space.degrees),
            "unknowns": self.job.formulation.outputs * self._on.space.size,
        }
        balance = temperature.heat_balance(self._inspector.grid.quadratures)
        return Report(temperature, balance, details)

    def _moving_to(self, space: Space, step: float) -> Refinement:
        on, response = self._on, self._balance.response
        is_rough = self._history[-1].residual > _ALIASING * self._misfit

        def take() -> None:
            self._step = step
            self.discretisation = replace(
                on,
                space=space,
                oversampling=_ROUGH_OVERSAMPLING if is_rough else on.oversampling,
                response=response,
                adapts=response < 1,
            )

        unknowns = self.job.formulation.outputs * space.size
        return Refinement(memory_for(unknowns), take, unknowns)

    def _inspect(self, earlier: list[Expansion], system: SpectralSystem) -> None:
        self._temperature, self._balance = system.temperature, system.balance
        self._expansions, formulation = [*earlier, system.expansion], system.temperature.formulation
        # The earlier models' inspections still stand if the grid, the weights and the data do.
        now = self._inspector, self._balance, formulation
        is_next = self._inspected == now and self._on.space != self._inspected_space
        known, self._inspected_space = self._history[-2:] if is_next else [], self._on.space
        rest = self._inspector.inspect(formulation, self._expansions[len(known) :], self._balance)
        self._history, self._inspected = known + rest, now

    def _stalled(self) -> bool:
        """Whether the last step failed to halve the residual, measured against φ."""
        shares = [each.residual / self._sizes(each).variation for each in self._history]
        return len(shares) > 1 and shares[-1] >= shares[-2] / 2

    def _sizes(self, inspection: Inspection) -> Sizes:
        return Sizes.of(inspection.phi, self._inspector.norm, self.job.formulation.scales)

    def _without_circulation(self) -> Expansion:
        """Take as much flux away as the residual hardly notices. φ stays as it is."""
        expansion, allowed = self._expansions[-1], 3 * self._history[-1].residual + 1e-9
        for threshold in (1e-2, 1e-4, 1e-6) if len(expansion.series) > 1 else ():
            idle = circulation(expansion, self._functional, self._balance, self._on, threshold)
            candidate = replace(expansion, series=expansion.series - idle)
            (seen,) = self._inspector.inspect(
                self._temperature.formulation, [candidate], self._balance
            )
            if seen.residual <= allowed:
                return candidate
        return expansion
