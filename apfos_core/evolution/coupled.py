"""Solves several steady equations that are coupled through ∂φ/∂t, with one real factor.

The stages of a step obey capacity (D φ)_i − ∇·u_i = source_i, and so do the cosine and the sine of
a wave. D has complex eigenvalues z. The factor is of one equation that is held fixed, with the real
reaction σ capacity, and all that a stage's own equation differs by goes into a load.

That is a fixed-point iteration. Relaxed by 2σ/(σ + D), its eigenvalues lie within tan(arg z/2) of 1
for modes of any stiffness, so at any ε and on any mesh. Anderson's mixing then gains a digit in
every two or three rounds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.engines.base import LinearSystem
from apfos_core.linalg.anderson import Mixer
from apfos_core.physics.coefficients import Coefficients
from apfos_core.residuals.functional import FLUX, SLOPE, Load
from apfos_core.residuals.scheme import Formulation

_MOST_ROUNDS = 50  # Enough for twelve digits of a wave.
# The change must halve in so many rounds, or in twice that while a front is finding its place.
_PATIENCE = 5
_JUDGED = 20_000  # So many values choose the mixing as well as all would.


class Mismatch:
    """The load that turns the `held` equation into one's `own`: each inside, and on each face."""

    def __init__(self, own: Sequence[Coefficients], held: Sequence[Coefficients]) -> None:
        self.own, self._held = own[0], held[0]
        self._walls = [
            (first.quadrature.face, first.wall, second.wall)
            for first, second in zip(own[1:], held[1:], strict=True)
            if first.wall and second.wall
        ]

    @cached_property
    def given(self) -> Load:
        """The part that does not depend on the solution."""
        load: Load = {None: self.own.source - self._held.source}
        for face, own, held in self._walls:
            if own.value is None or held.value is None:
                load[face] = np.subtract(own.inflow, held.inflow)
            else:
                load[face] = own.value - held.value
        return load

    def of(self, solution: Load) -> Load:
        """The part that is linear in it. The two conduct alike unless it has a flux."""
        own, held, phi = self.own, self._held, solution[None]
        load: Load = {None: (held.reaction - own.reaction) * phi}
        load |= {face: (b.transfer - a.transfer) * solution[face] for face, a, b in self._walls}
        if FLUX in solution:
            first, second = (0.0 if at.drift is None else at.drift[0] for at in (own, held))
            load[SLOPE] = own.driving(solution[FLUX], held) + (first - second) * phi[..., None, :]
        return load


class MixedVariable(ABC):
    """A variable other than φ̂ for the iteration to mix inside the domain.

    Every array has leading axes for the stages and the columns. A correction of φ̂ is `gain` times
    as large in the variable.
    """

    gain: float

    @abstractmethod
    def iterate(self, levels: Array) -> Array:
        """The variable, from φ̂."""

    @abstractmethod
    def levels(self, iterate: Array) -> Array:
        """φ̂, from the variable."""


class Settled(NamedTuple):
    """The models' `vectors` and `values`, each with leading axes for the stages and the columns.

    `given` holds the values from which the last round's loads were made.
    """

    vectors: Array
    values: Load
    rounds: int
    change: float
    is_met: bool
    given: Load


class HeldSystem:
    """A `system` with the inertia of this `rate`, which serves for equations near its own."""

    def __init__(self, system: LinearSystem, rate: float, with_flux: bool) -> None:
        self.system, self.rate, self.with_flux = system, rate, with_flux
        self.quadratures = system.quadratures
        self._held = self.coefficients(system.temperature.formulation)
        measure = self.quadratures[0].measure
        #: Of the points inside, for a mean.
        self.weights = measure / measure.sum()

    @property
    def capacity(self) -> Array:
        """That of the held equation, at the points inside."""
        return self._held[0].capacity

    def coefficients(self, formulation: Formulation) -> list[Coefficients]:
        return list(map(formulation.at, self.quadratures))

    def mismatch(self, formulation: Formulation) -> Mismatch:
        return Mismatch(self.coefficients(formulation), self._held)

    def solve(
        self,
        derivative: Array,
        loads: Callable[[Load], list[Load]],
        guess: Load,
        allowed: Callable[[Array], Array | float],
        is_affine: bool,
        variable: MixedVariable | None = None,
    ) -> Settled:
        """`loads` gives each stage's from the values; `allowed`, a column's error from its size.

        If it `is_affine` the system's own solution is added, and otherwise all is a response.
        """
        system, (stages, columns) = self.system, guess[None].shape[:2]
        relaxation = 2 * np.linalg.inv(np.eye(stages) + derivative / self.rate)
        keys, ends = list(guess), np.cumsum([each.size for each in guess.values()])
        mixer = Mixer(slice(0, ends[0], 1 + ends[0] // _JUDGED))
        first = guess | ({None: variable.iterate(guess[None])} if variable else {})
        x, values, changes = np.concatenate([each.ravel() for each in first.values()]), guess, []
        best: Settled | None = None
        patience = _PATIENCE * (2 if variable else 1)
        for count in range(1, _MOST_ROUNDS + 1):
            rows = [
                {key: load[key][k] for key in load}
                for load in loads(values)
                for k in range(columns)
            ]
            vectors = system.responses(rows) + is_affine * system.solution.vector
            found = system.sampled(vectors, rows, self.with_flux)
            found = {key: found[key].reshape(guess[key].shape) for key in keys}
            change, size = (
                np.sqrt((each**2 @ self.weights).mean(axis=0))
                for each in (found[None] - values[None], found[None])
            )
            changes.append(float((change / np.maximum(allowed(size), 1e-300)).max()))
            # The guess has no flux, and the stiff modes need one plain round.
            is_met = changes[-1] <= 1 and (count > 1 or not self.with_flux)
            latest = Settled(
                vectors.reshape(stages, columns, -1),
                found,
                count,
                float(change.max()),
                is_met,
                values,
            )
            # The mixing may leap where a front passes a point, so the last round need not be best.
            best = (
                best if variable and best and not is_met and best.change < latest.change else latest
            )
            if (
                is_met
                or not np.isfinite(changes[-1])
                or count == _MOST_ROUNDS
                or (count > patience + 2 and changes[-1] > changes[-1 - patience] / 2)
            ):
                break
            mixing = relaxation if count > 1 or variable else np.eye(stages)
            steps = [mixing @ (found[key] - values[key]).reshape(stages, -1) for key in keys]
            if variable:
                steps[0] *= variable.gain
            mixer.add(x, np.concatenate([each.ravel() for each in steps]))
            x = mixer.mixed()
            values = {
                key: part.reshape(guess[key].shape)
                for key, part in zip(keys, np.split(x, ends), strict=False)
            }
            if variable:
                values[None] = variable.levels(values[None])
        assert best
        return best._replace(rounds=count)

    def guess(self, stages: int, columns: int = 1) -> Load:
        """Zeros in the shape of the values."""
        at = self._held[0]
        shapes: dict[str | None, tuple[int, ...]] = {
            each.face: each.weights.shape for each in self.quadratures
        }
        shapes |= {FLUX: (at.dimension, len(self.weights))} if self.with_flux else {}
        return {key: np.zeros((stages, columns, *shape)) for key, shape in shapes.items()}


def stage_of(values: Load, stage: int | slice) -> Load:
    return {key: each[stage] for key, each in values.items()}


def added(*loads: Load) -> Load:
    total: Load = {}
    for load in loads:
        for key, each in load.items():
            total[key] = total[key] + each if key in total else each
    return total
