"""What the controller, the audit and the fits ask of an engine.

An `Engine` holds a `Discretisation`, which assembles a `LinearSystem` for any coefficients. The
scaled temperature φ̂ is linear in that system's unknowns, through the discretisation's basis.

An engine decides nothing. It gives an `Indication` of each solve's error and offers a
`Refinement` with its cost. `drivers.controller` chooses, and `audit` checks the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from apfos_core.arrays import Array, Indices, group_sums
from apfos_core.backend import Backend
from apfos_core.diagnostics.evidence import Evidence, Sizes
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.optimisers.descent import History, Schedule
from apfos_core.optimisers.optimiser import Objective
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import HeatEquation, State
from apfos_core.physics.expression import PHI
from apfos_core.physics.heat import HeatBalance
from apfos_core.residuals.functional import FLUX, Load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Model, Temperature, VectorModel
from apfos_core.support.outcome import Goal, Progress, Status, silent

#: At an engine's own points, the adjoint's load for each number that the user came for.
Steering = Callable[[Sequence[Quadrature]], list[Load]]


@dataclass(frozen=True)
class Job:
    """`settings` are the engine's own. One that cannot estimate its error asks for a `reference`:
    a solve of any formulation by another engine. Newton's method begins at `start`, if given.

    An engine that refines locally should refine for any `emphasis` as well as for φ.
    """

    formulation: Formulation
    goal: Goal
    backend: Backend
    progress: Progress = silent
    settings: Any = None
    reference: "Callable[[Formulation, Goal], Estimate] | None" = None
    start: State | None = None
    emphasis: Steering | None = None


@dataclass(frozen=True)
class Solved:
    """`error_estimate` is relative, in L2. `details` are the engine's own figures, fit for JSON."""

    temperature: Temperature
    status: Status
    error_estimate: float
    heat_balance: HeatBalance
    details: dict[str, Any]
    history: History | None = None


@dataclass(frozen=True)
class Estimate:
    """Where the controller stopped an `engine`, with φ final and its relative L2 `error`.

    `conclude` goes on to settle the heat flux. Another system on the same discretisation has an
    error in φ̂ of about its own residual times `error_per_residual`; this one had that `residual`.
    `effort` is what it took, in nominal seconds. `cause` names any datum that it could not resolve.
    """

    engine: "Engine"
    temperature: Temperature
    error: float
    status: Status
    conclude: Callable[[], Solved]
    residual: float = 0.0
    error_per_residual: float = 1.0
    effort: float = 0.0
    cause: str = ""


@dataclass(frozen=True)
class Indication:
    """What an engine's own indicators say of one solve. Errors are of φ̂, as root mean squares.

    Attributes:
        error: The error that the indicators see. It is infinite if they cannot yet say.
        trend: A figure that falls in proportion to the error from one solve to the next.
        sizes: The size of φ̂.
        evidence: Gives the residual and the heat balance, which put a floor under the error.
        unknowns: The size of the system.
        points: Where this solution is best compared with earlier ones.
        floor: The part of `error` that is round-off, and that no refinement lowers.
        noise: The error below which a failure to improve is put down to round-off.
        least_share: If `error` is that of a lower degree than the solution's own, the least share
            of it that the solution may be found to have.
        may_lock: Whether the basis can be far too stiff along B, which its indicators show late.
        obstacle: A feature of the data that the engine knows it could not follow, in words.
        ending: Why an engine that iterates by itself stopped, if it is such an engine.
    """

    error: float
    trend: float
    sizes: Sizes
    evidence: Callable[[], Evidence]
    unknowns: int
    points: Quadrature
    floor: float = 0.0
    noise: float = 0.0
    least_share: float = 1.0
    may_lock: bool = False
    obstacle: str = ""
    ending: Status | None = None


class Refinement(NamedTuple):
    """An offer to move to a finer discretisation. `take` makes the move.

    It needs so many bytes of `memory`, and has about so many `unknowns` if that is known.
    One that `only_tests` widens the indicators' view of the present system, which is kept.
    """

    memory: float
    take: Callable[[], None]
    unknowns: float = 0.0
    only_tests: bool = False


class FluxNeed(NamedTuple):
    """The relative error of the heat flux, the error that is `wanted`, and one that is `usable`.

    It may take `patience` refinements before any gain shows.
    """

    gap: float
    wanted: float
    usable: float = np.inf
    patience: int = 2


class Report(NamedTuple):
    """What goes to the user of one solve. `details` are the engine's own figures, fit for JSON."""

    temperature: Temperature
    heat_balance: HeatBalance
    details: dict[str, Any]
    warnings: Sequence[str] = ()
    history: History | None = None


class Datum(NamedTuple):
    """Something that an engine must resolve, inside the domain or on one `face`.

    `read` takes the coefficients at N points and gives its components there; shape (k, N).
    """

    name: str
    face: str | None
    read: Callable[[Coefficients], Array]


class Demand(NamedTuple):
    """The audit's request to resolve a `datum` better.

    The misfit is worst at the `places` ξ, of shape (N, d). Along each axis of ξ, the datum needs
    waves up to those `wavenumbers`, in radians for a unit of ξ.
    """

    datum: Datum
    places: Array
    wavenumbers: Array


class LinearSystem(ABC):
    """One formulation on one discretisation, factored and solved.

    `residual` goes with the error of `temperature`. Loads are given at the `quadratures`.
    """

    temperature: Temperature
    residual: float
    quadratures: list[Quadrature]
    #: Wherever the resistance along B is below this floor, the system has the floor in its place.
    least_resistance = 0.0
    #: How many times the usual `cost` of its discretisation this system took.
    difficulty = 1.0

    def rendered(self, data: Sequence[Datum], probes: Quadrature) -> list[Array]:
        """What the engine makes of each datum at the probes; shapes (k, P).

        The datum is read from the system's own coefficients at its own points, and projected on
        the functions that its indicators test. What that leaves out, the indicators cannot see.
        """
        raise NotImplementedError

    def wavevectors(self, probes: Quadrature) -> Array:
        """At each probe, the d longest waves that `rendered` leaves out; shape (P, d, d).

        Each is a row, in radians for a unit of each ξ. P may be 1 if they are the same everywhere.
        """
        raise NotImplementedError

    def release(self) -> None:  # noqa: B027
        """Free the factors, or two sets would be in memory at once. The solution is kept."""

    @property
    def solution(self) -> VectorModel:
        return cast(VectorModel, self.temperature.model)

    def face_heats(self, temperature: Temperature, made: Array) -> dict[str, float] | None:
        """What leaves by each face, if the engine knows it better than the flux at points does."""
        return None

    @property
    @abstractmethod
    def coefficients(self) -> Array:
        """Those of φ̂ in the discretisation's basis."""

    @abstractmethod
    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        """The change in the coefficients that each load causes."""

    @abstractmethod
    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        """The same for the model's whole `vector`, with a row for each load."""

    def sampled(self, vectors: Array, loads: Sequence[Load], with_flux: bool) -> Load:
        """φ̂ at the `quadratures`, and perhaps û, for each of the responses to those loads."""
        formulation, own = self.temperature.formulation, self.solution
        models = list(map(own.with_vector, vectors))
        sites = list(map(formulation.at, self.quadratures))
        flux = formulation.scheme.flux(sites[0]) if with_flux else []
        rows = [
            [each.values([PHI, *flux * (at is sites[0])], at) for at in sites] for each in models
        ]
        found = {
            at.quadrature.face: np.array([row[k][0] for row in rows]) for k, at in enumerate(sites)
        }
        return found | ({FLUX: np.array([row[0][1:] for row in rows])} if with_flux else {})

    def nudged(self, loads: Sequence[Load], step: float) -> list[Model]:
        """The whole solution, flux too, once the data have changed by `step` times each load."""
        model, changes = self.solution, self.responses(loads, precisely=False)
        return [model.with_vector(model.vector + step * each) for each in changes]

    @abstractmethod
    def solve_adjoint(self, gradient: Array) -> Load:
        """The z for which z · load = `gradient` · `solve`(load), whatever the load."""


class Discretisation(ABC):
    """A fixed resolution. `cost` is the time of one solve in nominal seconds.

    That is worked out from the sizes alone, so it is the same on every machine and at any load.
    """

    cost: float
    elements: int = 1

    @abstractmethod
    def assemble(self, formulation: Formulation) -> LinearSystem: ...

    @abstractmethod
    def basis(self, reference: Array, elements: Indices) -> Array:
        """At points ξ (N, d), the functions of the element that holds each; shape (N, m)."""

    def sketch(self, formulation: Formulation) -> tuple[Temperature, list[Quadrature]]:
        """A solution and its points, perhaps at less cost, for the first steps of an iteration."""
        system = self.assemble(formulation)
        return system.temperature, system.quadratures

    def locate(self, reference: Array) -> Indices:
        return np.zeros(len(reference), dtype=np.intp)

    def transposed_values(self, reference: Array, weights: Array) -> Array:
        """The gradient, in the coefficients, of `weights` · φ̂ at the points ξ."""
        elements = self.locate(reference)
        rows = self.basis(reference, elements) * weights[:, None]
        return group_sums(elements, self.elements)(rows).ravel()

    def covering(self, earlier: "Discretisation | None", wall_degrees: Indices) -> "Discretisation":
        """One for a fit to reuse at any ε: as fine as this, and `earlier` itself if that serves.

        It follows wall data of the given degrees along each axis.
        """
        return earlier if isinstance(earlier, type(self)) and earlier.cost >= self.cost else self


#: The equation and the observed values as they now are, the unknowns' positions, and for any
#: quadratures each unknown's load and its slope of those values.
Restate = Callable[
    [HeatEquation, Array, Array, Callable[[list[Quadrature]], list[tuple[Load, Array]]]], None
]


class JointTraining(NamedTuple):
    """An `objective` of a model's weights, and then of the unknowns' positions.

    Those are ln ε and the logarithm of any gain, or else any that `restate` linearises it in.
    Training starts from the `weights`, and `temperature` reads others for a fitted equation.
    """

    objective: Objective
    weights: Array
    schedule: Schedule
    temperature: Callable[[Array, HeatEquation], Temperature]
    details: dict[str, object]
    restate: Restate


class Engine(ABC):
    """One way to discretise the equation, with indicators of its error and ways to refine.

    `solver.model` and `solver.basis` select it, and the lowest `rank` is tried first.
    A `cumulative` engine carries on from the resolution of an `earlier` one, and never coarsens.
    One that `is_nonlinear` iterates anyway, and linearises the equation afresh as it goes.
    Least squares differentiates to within its residual, and a projection `differentiates_exactly`.
    """

    registered: ClassVar[list[type["Engine"]]] = []
    model: ClassVar[str]
    basis: ClassVar[str | None] = None
    rank: ClassVar[int]
    cumulative: ClassVar[bool] = False
    is_nonlinear: ClassVar[bool] = False
    #: Whether it takes time as one more coordinate, and so needs no steps.
    spans_time: ClassVar[bool] = False
    differentiates_exactly: ClassVar[bool] = False
    #: Whether a discretisation follows wall values other than those that it was made for.
    takes_any_wall: ClassVar[bool] = True
    #: The `basis` of an engine that does no better wherever this one suits.
    supersedes: ClassVar[str | None] = None

    discretisation: Discretisation
    #: Beyond so many unknowns, the next engine is likely to be the cheaper way.
    affordable = np.inf
    #: Points that resolve layers which scattered ones would miss, if there are any.
    quadrature: Quadrature | None = None

    def __init_subclass__(cls) -> None:
        Engine.registered.append(cls)

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        self.job = job

    @classmethod
    def refusal(cls, formulation: Formulation) -> str | None:
        """Why it cannot take the problem, and the mend."""
        return None

    @classmethod
    def suits(cls, job: Job) -> bool:
        """Whether it is worth trying where another engine could be."""
        return True

    @staticmethod
    def joint_training(
        job: Job,
        observed: Quadrature,
        values: Array,
        shares: Array,
        gained: Callable[[Coefficients], Array] | None = None,
        count: int = 0,
    ) -> JointTraining:
        """For an engine that trains: fit φ to the `values`, each with its share of the weight.

        `gained` gives the part of the data, as a load, that an unknown gain multiplies. With a
        `count`, there are so many unknowns in place of ε.
        """
        raise NotImplementedError

    @staticmethod
    @abstractmethod
    def load(arrays: dict[str, Array], geometry: Geometry) -> Model:
        """The inverse of `Model.arrays`."""

    @abstractmethod
    def assess(self, system: LinearSystem) -> Indication:
        """Indicate the error of the system that `discretisation` has just assembled.

        The methods below concern the last system for which this returned.
        """

    @abstractmethod
    def refinement(self, error: float) -> Refinement | None:
        """A step towards an indicated error of φ̂ that is this small, or None if there is none."""

    def resolving(self, demand: Demand) -> Refinement | None:
        """A step that meets the audit's demand, or None if there is none."""
        return None

    def flux_need(self) -> FluxNeed | None:
        """How good the heat flux is, if the engine can tell."""
        return None

    def flux_refinement(self) -> Refinement | None:
        """Once φ is final, a step that improves the heat flux, or None if that costs too much."""
        return None

    @abstractmethod
    def report(self) -> Report:
        """The solution with its flux settled, its heat balance, and the engine's own figures."""
