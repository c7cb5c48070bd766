"""The network as an engine. Its resolution adapts during training, so one solve is all it takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.autodiff import AutodiffBackend
from apfos_core.diagnostics.evidence import Evidence, Sizes
from apfos_core.engines.base import Discretisation, Engine, Indication, Job, LinearSystem, Report
from apfos_core.engines.mlp.balance import heat_balance
from apfos_core.engines.mlp.checkpoint import Checkpoint
from apfos_core.engines.mlp.estimate import ErrorEstimator
from apfos_core.engines.mlp.joint import joint_training
from apfos_core.engines.mlp.network import Network
from apfos_core.engines.mlp.recipe import Recipe, require_memory
from apfos_core.engines.mlp.training import Learner, Training
from apfos_core.geometries.quadrature import Quadrature, scattered
from apfos_core.linalg.least_squares import PRECISE, DenseOperator, LeastSquares
from apfos_core.optimisers.descent import as_columns
from apfos_core.physics.expression import PHI, Expression
from apfos_core.residuals.functional import Load, Term, transposed_load
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.clock import seconds_left
from apfos_core.support.outcome import Status

_POOR_FLUX = 0.05  # Beyond this gap, a plot of the flux would mislead.
# Many weights hardly change the residuals. This share of the mean curvature holds those still.
_DAMPING = 1e-10


class NetworkSettings(NamedTuple):
    recipe: Recipe
    checkpoint: Checkpoint | None = None


class NetworkDiscretisation(Discretisation):
    """Its basis is the slope of φ̂ in each weight of the network that was last trained."""

    def __init__(
        self, job: Job, estimator: ErrorEstimator, seconds_left: Callable[[], float]
    ) -> None:
        self._job, self._estimator, self._seconds_left = job, estimator, seconds_left
        self.cost = job.settings.recipe.architecture(job.formulation).size

    def assemble(self, formulation: Formulation) -> "NetworkSystem":
        recipe, checkpoint = self._job.settings
        self._formulation, left = recipe.rescaled(formulation), self._seconds_left
        training = Training(
            Learner(replace(self._job, formulation=self._formulation), recipe),
            lambda network: self._estimator.glance(network, left() / 2),
            left,
            self._job.progress,
            checkpoint,
        )
        status, self._learner = training.run(recipe.max_iterations), training.learner
        return NetworkSystem(self._formulation, training, status)

    def basis(self, reference: Array, elements: Indices) -> Array:
        at = self._formulation.at(
            Quadrature(self._formulation.geometry, reference, np.ones(len(reference)))
        )
        return _jacobian(self._learner, [Term("phi", at, PHI, at.quadrature.weights)])


class NetworkSystem(LinearSystem):
    """Loads act through the residuals, linearised in the weights as for a Gauss–Newton step."""

    def __init__(self, formulation: Formulation, training: Training, status: Status) -> None:
        self.training, self.status, self._terms = training, status, training.learner.terms
        self.temperature = Temperature(formulation, training.learner.best)
        self.residual = math.sqrt(training.learner.descent.position.best.loss)
        self.quadratures = list({term.face: term.at.quadrature for term in self._terms}.values())
        self._backend = training.learner.descent.objective.backend

    @property
    def coefficients(self) -> Array:
        return self.training.learner.best.weights

    def solve(self, loads: Sequence[Load], precisely: bool = True) -> list[Array]:
        held = np.zeros(len(self.coefficients))
        targets = (
            np.concatenate([*(term.loaded(load) for term in self._terms), held]) for load in loads
        )
        found = self._solver.solve(list(map(self._backend.asarray, targets)), gain=PRECISE)
        return list(map(self._backend.to_numpy, found))

    def responses(self, loads: Sequence[Load], precisely: bool = True) -> Array:
        return np.array(self.solve(loads))

    def solve_adjoint(self, gradient: Array) -> Load:
        rows = self._backend.to_numpy(self._solver.solve_adjoint(self._backend.asarray(gradient)))
        ends = np.cumsum([len(term.at.points) for term in self._terms])
        return transposed_load(self._terms, np.split(rows, ends)[:-1])

    @cached_property
    def _solver(self) -> LeastSquares:
        jacobian = _jacobian(self.training.learner, self._terms)
        damping = np.sqrt(_DAMPING * (jacobian**2).sum(axis=0).mean()) * np.eye(jacobian.shape[1])
        return LeastSquares(
            DenseOperator(self._backend.asarray(np.vstack([jacobian, damping])), self._backend)
        )


def _jacobian(learner: Learner, terms: list[Term]) -> Array:
    """Of the terms in turn. An objective has an order of its own, which its data can show."""
    ends = np.cumsum([len(term.at.points) for term in terms])
    numbered = []
    for term, numbers in zip(terms, np.split(np.arange(ends[-1]) + 1.0, ends), strict=False):
        row = (term.residual * term.weight).at(term.at.epsilon) | {None: numbers}
        residual = Expression({(slot, 0): each for slot, each in row.items()})
        numbered.append(replace(term, residual=residual, weight=np.ones(1)))
    objective = learner.objective_of(numbered)
    rows = map(objective.backend.to_numpy, objective.jacobian(learner.descent.position.best.x))
    return np.concatenate(list(rows))[np.argsort(objective.data)[-ends[-1] :]]


class NetworkEngine(Engine):
    model, rank, is_nonlinear, spans_time = "mlp", 2, True, True
    load, joint_training = staticmethod(Network.from_arrays), staticmethod(joint_training)

    def __init__(self, job: Job, earlier: Self | None = None) -> None:
        super().__init__(job)
        recipe, self._end = job.settings.recipe, job.formulation.equation.end
        require_memory(job.formulation, recipe, job.goal, cast(AutodiffBackend, job.backend))
        self._estimator = ErrorEstimator(job, recipe.rescaled(job.formulation))
        self.discretisation = NetworkDiscretisation(job, self._estimator, self._seconds_to_train)

    def assess(self, system: LinearSystem) -> Indication:
        assert isinstance(system, NetworkSystem)
        self._system, model = system, system.temperature.model
        is_interrupted = system.status is Status.INTERRUPTED
        spare = 0 if is_interrupted else self._seconds_to_train() / 2
        error = self._estimator.judge(model, spare).error
        return Indication(
            # The distance from the reference is relative already, so φ counts as of size one.
            error=error / (1 + 2 * error),
            trend=error,
            sizes=Sizes(1, 1),
            evidence=lambda: Evidence(0, 0),
            unknowns=len(system.coefficients),
            points=scattered(self.job.formulation.geometry, 1).over(self._end),
            ending=system.status if is_interrupted else self._estimator.failure or system.status,
        )

    def refinement(self, error: float) -> None:
        """Training has already moved the points and widened the network as far as it may."""

    def report(self) -> Report:
        temperature = self._estimator.read(self._system.temperature.model)
        training, flux_gap = self._system.training, self._estimator.flux_gap(temperature.model)
        warnings = [
            f"the heat flux differs by {flux_gap:.0%} from that of the spectral check. It "
            "converges more slowly than phi, and along closed field lines at small epsilon not "
            'at all; for the flux, use solver.model = "spectral"'
        ] * (flux_gap > _POOR_FLUX)
        architecture, descent = training.learner.architecture, training.learner.descent
        details: dict[str, object] = {
            "form": self.job.formulation.scheme.form,
            "layers": list(architecture.sizes),
            "unknowns": architecture.size,
            "optimisers": [stage.optimiser.name for stage in descent.stages],
            "iterations": descent.position.iteration,
            "loss": descent.position.best.loss,
            "flux_gap": flux_gap,
        }
        if self._end:
            details["time"] = {"end": self._end}
        balance, history = heat_balance(temperature), as_columns(training.history)
        return Report(temperature, balance, details, warnings, history)

    def _seconds_to_train(self) -> float:
        """The closing look at the flux takes about as long as the last reference solve."""
        if self._estimator.failure is Status.NO_STEADY_STATE:
            return -1.0
        return seconds_left() - self._estimator.last_seconds
