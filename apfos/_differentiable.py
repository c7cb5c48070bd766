"""A solve as one operation that PyTorch or TensorFlow can differentiate."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from apfos._differentiable_outputs import OutputJacobian, OutputReader, Resolved
from apfos._job import make_job, training_backend
from apfos._points import as_points, require_inside, require_within, some_points
from apfos._spec.build import build, require_epsilon, with_guesses
from apfos._spec.functions import Varied
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos_core.arrays import Array
from apfos_core.backend import Backend
from apfos_core.diagnostics.evidence import Sizes
from apfos_core.diagnostics.well_posed import require_conditions, require_well_posed
from apfos_core.drivers.controller import candidates
from apfos_core.drivers.parametric import Parametric, SteadyTrial, TrialSolution, state_of
from apfos_core.drivers.tangents import LEEWAY, Derivatives, resolve_derivatives
from apfos_core.evolution.parametric import parametric
from apfos_core.functions.base import Values
from apfos_core.functions.profile import ParameterProfile
from apfos_core.host_calls import HostFunction, Linearisation
from apfos_core.physics.equation import State, probes_of
from apfos_core.residuals.catalogue import formulate
from apfos_core.residuals.sensitivity import require_differentiable
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.messages import InputError, suggestion, warn

# The discretisation stays until the error has grown by this factor, so φ is smooth meanwhile.
_DRIFT = 2.0
# Below this tolerance, any engine's derivatives are exact enough, and elements converge slowly.
_FINEST_EXACT = 1e-7


def differentiable(
    problem: Problem | str | os.PathLike[str],
    points: ArrayLike | None = None,
    *,
    outputs: Sequence[str] | None = None,
) -> "Differentiable":
    """Make a solve into an operation that PyTorch or TensorFlow can differentiate.

    Args:
        problem: A `Problem` or a path. Its `solver.backend` names the framework.
        points: Where φ is wanted; shape (…, d). A problem in time takes one more column, for t.
        outputs: In place of points, the names of some of the problem's outputs, whose values it
            then gives in that order. In time a name may also be such as `peak.greatest`.

    Returns:
        A function that takes parameters by name, as float64 tensors, and gives φ at the points.
        It has first derivatives in both modes, and refuses second ones. Its `error_estimate` is
        that of the last solve, its `derivative_errors` are those of the last derivative by name,
        and its `places(name, count)` says where a profile's values stand. With outputs, its
        `output_errors` are their estimated absolute errors in the last call.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    if outputs is not None and points is None:
        return _OfOutputs(problem, outputs)
    if outputs is not None or points is None:
        raise InputError("give exactly one of points and outputs")
    return Differentiable(problem, points)


class _Checked(NamedTuple):
    """A solution whose derivatives are resolved, and a function that gives its tangents."""

    trial: TrialSolution
    tangents: Callable[[], list[Temperature]]


@dataclass
class _Jacobian(Linearisation):
    """That of one call, at its `points`. Nothing is computed until a derivative is asked for."""

    check: Callable[[], _Checked]
    values: Values
    shapes: list[tuple[int, ...]]
    points: Array
    backend: Backend

    def __call__(self, cotangent: Array) -> list[Array]:
        with self.backend.on_device():
            if isinstance(trial := self._checked.trial, SteadyTrial):
                found = trial.gradients(self._rows, cotangent.ravel(), self.values)
                gradients = list(found.values())
            else:
                ends = np.cumsum([np.size(each) for each in self.values.values()])
                gradients = np.split(self._columns @ cotangent.ravel(), ends[:-1])
        return list(map(np.reshape, gradients, self.shapes))

    def push_forward(self, tangents: Sequence[Array]) -> Array:
        with self.backend.on_device():
            change = np.concatenate([each.ravel() for each in tangents]) @ self._columns
        return np.asarray(change.reshape(self.points.shape[:-1]))

    @property
    def _rows(self) -> Array:
        return self.points.reshape(-1, self.points.shape[-1])

    @cached_property
    def _checked(self) -> _Checked:
        return self.check()

    @cached_property
    def _columns(self) -> Array:
        """The derivative of φ at the points, with a row for each number and each node."""
        return np.array([each.phi(self._rows) for each in self._checked.tangents()])


def _strictness(temperature: Temperature) -> float:
    """A steady solve meets the tolerance on the variation of φ, which may be so many times less."""
    formulation = temperature.formulation
    if formulation.equation.span:
        return 1.0
    probes = probes_of(formulation.equation)
    sizes = Sizes.of(temperature.scaled_phi(probes), probes.norm, formulation.scales)
    return sizes.whole / sizes.allowed(1)


def _key(values: Values) -> tuple[str, ...]:
    """A model serves for one choice of the parameters that are varied, as numbers or profiles."""
    return tuple(f"{name}{np.ndim(each)}" for name, each in values.items())


class Differentiable:
    """φ at fixed points, as a function of parameters that are given by name.

    A profile in `fit.unknowns` takes two or more values, at evenly spaced `places`.

    Attributes:
        error_estimate: The relative L2 error of φ in the last solve.
        derivative_errors: The same for the last derivative in each parameter, by name.
    """

    def __init__(self, problem: Problem, points: ArrayLike | None) -> None:
        if problem.solver.uses_network or problem.solver.scheme != "apfos":
            raise InputError("solver: a differentiable solve needs the default model and scheme")
        self._problem, self._backend = with_guesses(problem), training_backend(problem.solver)
        equation = build(self._problem).equation
        geometry = equation.geometry
        names = (*equation.geometry.coordinates, *"t" * bool(equation.span))
        array = np.zeros((0, len(names))) if points is None else as_points(points, names)
        self._shape, self._points = array.shape[:-1], array.reshape(-1, len(names)).copy()
        if points is not None:
            require_inside(geometry, self._points[:, : geometry.dimension], some_points)
        if equation.span:
            require_within(self._points[:, -1], equation.end, some_points)
        self._models: dict[tuple[str, ...], Parametric] = {}
        self._derivatives: dict[tuple[str, ...], Derivatives] = {}
        self.derivative_errors: dict[str, float] = {}
        self._start: State | None = None
        self.error_estimate = np.nan

    def __call__(self, /, **parameters: Any) -> Any:
        known = [*self._problem.parameters, "epsilon"]
        for name in parameters or [""]:
            if name not in known:
                raise InputError(
                    f"there is no parameter {name!r:.60} to vary; {suggestion(name, known)}"
                )
        names = tuple(sorted(parameters))
        function = HostFunction(partial(self._forward, names), self._shape)
        return self._backend.host_operation(function, [parameters[each] for each in names])

    def places(self, name: str, count: int) -> Array:
        """Where a profile's `count` values stand."""
        if name not in self._problem.fit.unknowns or not self._problem.fit.unknowns[name].over:
            raise InputError(f"{name!r:.60} is no profile; give it an `over` in fit.unknowns")
        profile = build(self._problem, self._varied({name: np.ones(2)})).scope.parameter(name)
        assert isinstance(profile, ParameterProfile)
        return np.linspace(*profile.span, count)

    def _forward(self, names: tuple[str, ...], arrays: list[Array]) -> tuple[Array, Linearisation]:
        varied = self._varied(dict(zip(names, arrays, strict=True)))
        values = {name: each.values for name, each in varied.items()}
        with self._backend.on_device():
            model, trial = self._solve(varied)
        self._note(trial)
        jacobian = _Jacobian(
            partial(self._for_derivatives, values, model, trial),
            values,
            [each.shape for each in arrays],
            self._points.reshape(*self._shape, -1),
            self._backend,
        )
        return trial.temperature.phi(self._points).reshape(self._shape), jacobian

    def _note(self, trial: TrialSolution) -> None:
        self.error_estimate, self._start = trial.error, state_of(trial.temperature)
        if trial.error > _DRIFT * self._problem.solver.tolerance:
            warn(f"the solve stopped short, with an estimated error of {trial.error:.1e}")

    def _for_derivatives(self, values: Values, model: Parametric, trial: TrialSolution) -> _Checked:
        """A solution at the values whose derivatives are resolved, and whose model is then kept."""
        key, solver = _key(values), self._problem.solver
        checked, tangents = self._derivatives.get(key), None
        # Another call's derivatives may have refined the model since this call was made.
        if checked and checked.model is not model and checked.model is self._models[key]:
            other = checked.model.solve(values, state_of(trial.temperature))
            if self._serves(checked.model, other):
                model, trial = checked.model, other
        if not (checked and checked.model is model and checked.hold_at(values, trial)):
            judge = checked.judge if checked else None
            checked, trial, tangents = resolve_derivatives(model, trial, values, solver.goal, judge)
            self._derivatives[key], self._models[key] = checked, checked.model
        self.derivative_errors = dict(checked.errors)
        for name, error in checked.errors.items():
            if error >= 1:
                warn(f"the derivative in {name} is not resolved, and may have no correct digit")
            elif error > LEEWAY * solver.tolerance:
                warn(f"the derivative in {name} has an estimated error of {error:.1e}")
        if tangents is None:
            return _Checked(trial, partial(trial.tangents, values, checked.reaches))
        return _Checked(trial, tangents.copy)

    def _varied(self, given: dict[str, Array]) -> dict[str, Varied]:
        varied = {}
        for name, values in given.items():
            unknown = self._problem.fit.unknowns.get(name)
            if not np.isfinite(values).all():
                raise InputError(f"{name}: it is not finite")
            if values.size == 1:
                varied[name] = Varied(values.reshape(()).copy())
            elif not (unknown and unknown.over and values.ndim == 1):
                raise InputError(
                    f"{name}: give one number, or a list for a profile in fit.unknowns"
                )
            elif unknown.positive and values.min() <= 0:
                raise InputError(f"{name}: its values must be positive, unless positive = false")
            else:
                varied[name] = Varied(values.copy(), unknown.over, unknown.positive)
        return varied

    def _serves(self, model: Parametric, trial: TrialSolution) -> bool:
        """Whether the trial is nearly as good as a first call would have to be."""
        own, usual = (_strictness(each.temperature) for each in (trial, model))
        allowed = max(self._problem.solver.tolerance, min(model.error, 0.1) * usual)
        return trial.error * own <= _DRIFT * allowed

    def _solve(self, varied: dict[str, Varied]) -> tuple[Parametric, TrialSolution]:
        solver, values = self._problem.solver, {name: each.values for name, each in varied.items()}
        key = _key(values)
        if (model := self._models.get(key)) is None:
            model = self._first_model(varied)
        elif self._serves(model, trial := model.solve(values, self._start)):
            return model, trial
        else:
            model = model.refined(values, solver.tolerance, solver.max_seconds, None)
        if model.error >= 1:
            raise InputError(f"no solution was found at these parameters. {model.status.advice}")
        self._models[key] = model
        return model, model.solve(values, state_of(model.temperature))

    def _first_model(self, varied: dict[str, Varied]) -> Parametric:
        solver, built = self._problem.solver, build(self._problem, varied)
        if "epsilon" not in varied:
            require_epsilon(self._problem)
        require_conditions(built.equation)
        require_differentiable(built.equation)
        formulation = formulate(built.equation, built.guess)
        require_well_posed(formulation)
        job = make_job(formulation, solver, self._backend)
        kinds = candidates(job, solver.model, solver.basis)
        exact = [
            each
            for each in kinds
            if each.differentiates_exactly and solver.tolerance >= _FINEST_EXACT
        ]
        return parametric(job, exact or kinds, built.guess)


class _OfOutputs(Differentiable):
    """Some of the problem's outputs, in place of φ at points.

    Attributes:
        output_errors: The estimated absolute error of each in the last call, by name.
    """

    def __init__(self, problem: Problem, outputs: Sequence[str]) -> None:
        super().__init__(problem, None)
        self._reader, self._shape = OutputReader(self._problem, outputs), (len(outputs),)
        self.output_errors: dict[str, float] = {}

    def _forward(self, names: tuple[str, ...], arrays: list[Array]) -> tuple[Array, Linearisation]:
        varied = self._varied(dict(zip(names, arrays, strict=True)))
        values = {name: each.values for name, each in varied.items()}
        self._reader.prepare(key := _key(values), varied)
        with self._backend.on_device():
            model, trial, gauges, figures = self._reader.read(key, values, *self._solve(varied))
        self._models[key], self.output_errors = model, self._reader.errors
        self._note(trial)

        def resolve() -> Resolved:
            checked = self._for_derivatives(values, model, trial)
            return Resolved(checked.trial, checked.tangents, self._derivatives[key].reaches)

        shapes = [each.shape for each in arrays]
        return figures, OutputJacobian(resolve, values, shapes, gauges, self._backend)
