"""Turns a problem's tables into the core's objects."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from apfos._spec.boundary import build_boundary
from apfos._spec.functions import Scope, Varied
from apfos._spec.numeric import names_in, needed_for
from apfos._spec.outputs import build_outputs
from apfos._spec.problem import Problem, checked_epsilon
from apfos._spec.section import BadKeyError, formulas_of
from apfos_core.diagnostics.exact import ExactSolution, InitialValue, ManufacturedSource
from apfos_core.fields.magnetic import MagneticField
from apfos_core.functionals.quest import Quest
from apfos_core.functions.base import Function
from apfos_core.physics.equation import Anisotropy, HeatEquation
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, blaming

# The variables that the coefficients inside may use.
_VARYING = "phi", "t"


@dataclass(frozen=True)
class Built:
    """The exact solution is kept apart: it is for error norms, and no solver may see it."""

    equation: HeatEquation
    exact: ExactSolution | None
    guess: Function | None
    scope: Scope
    outputs: list[Quest]


@numerical_failures()
def build(problem: Problem, varied: Mapping[str, Varied] | None = None) -> Built:
    """ε is NaN if it is not given, since a fit needs none.

    The `varied` parameters stay open to change, but `exact` and its source keep the stated ones.
    """
    _require_fixed_numbers(problem, varied or {})
    torus = problem.field.torus(problem.domain.flux_surface)
    stated = problem.equation
    varied = varied or {}
    equilibrium = None if torus else problem.field.equilibrium(problem.domain.coordinates)
    geometry = torus or problem.domain.build(equilibrium)
    end = problem.time.end if problem.time else None
    if problem.time and "t" in geometry.coordinates:
        raise BadKeyError("with a time table, no coordinate may be called t; rename it", "domain")
    scope = Scope(geometry, problem.parameters, equilibrium, varied, end)
    field: MagneticField
    if torus:
        field = problem.field.on_torus(torus, scope)
    else:
        field = equilibrium.field if equilibrium else problem.field.build(scope)
    scope.set_field(field)
    conductivity = scope(stated.conductivity, "equation.conductivity", _VARYING)
    source = scope(stated.source, "equation.source", _VARYING)
    is_plain = stated.parallel_conductivity is None and isinstance(stated.epsilon, float | None)
    epsilon = (
        scope("epsilon", "equation.epsilon", _VARYING)
        if "epsilon" in varied and is_plain
        else _epsilon(problem, scope, conductivity)
    )
    equation, exact = HeatEquation(geometry, field, conductivity, epsilon, source, {}), None
    if problem.time:
        equation = _in_time(problem, scope, equation)
    if problem.exact and varied:
        known = build(with_guesses(problem))
        exact, source = known.exact, known.equation.source if stated.source is None else source
    elif problem.exact:
        exact = _exact(problem, scope, equation)
        source = ManufacturedSource(exact, equation) if stated.source is None else source
    equation = replace(
        equation, source=source, boundary=build_boundary(problem.boundary, scope, exact)
    )
    guess = _initial(problem, scope, exact)
    equation = replace(equation, initial=guess) if end else equation
    return Built(equation, exact, guess, scope, build_outputs(problem.outputs, scope))


def _require_fixed_numbers(problem: Problem, varied: Collection[str]) -> None:
    """The domain, an equilibrium, the time and an output's point cannot follow a change."""
    for table in ("domain", "field", "time", "outputs"):
        for place, formula in formulas_of(getattr(problem, table), (table,)):
            for name in needed_for(names_in(formula), problem.parameters):
                if name in varied:
                    raise BadKeyError(
                        f"it depends on {name}, but a fit or a derivative cannot move it; write a "
                        "number here, or sweep the parameter in a study",
                        *place,
                    )


def _in_time(problem: Problem, scope: Scope, equation: HeatEquation) -> HeatEquation:
    assert problem.time
    stated, frequency = problem.equation, problem.time.frequency
    if (number := scope.number(stated.capacity)) is not None and number <= 0:
        raise InputError(f"equation.capacity: it is {number:.3g}; it must be positive")
    return replace(
        equation,
        end=problem.time.end,
        frequency=frequency,
        capacity=scope(stated.capacity, "equation.capacity", _VARYING),
        modulation=scope(stated.modulation, "equation.modulation", ["phi"]) if frequency else None,
    )


def _initial(problem: Problem, scope: Scope, exact: ExactSolution | None) -> Function | None:
    if not problem.initial:
        return None
    if problem.initial.value != "exact" or "exact" in problem.parameters:
        return scope(problem.initial.value, "initial.value")
    if exact is None:
        raise BadKeyError('"exact" needs an [exact] table; add one', "initial", "value")
    return InitialValue(exact)


def with_guesses(problem: Problem) -> Problem:
    """Each unknown that has no parameter of its name becomes one."""
    unknowns = problem.fit.unknowns.items()
    guesses = {
        f"parameters.{name}": each.guess
        for name, each in unknowns
        if name not in problem.parameters
    }
    if isinstance(problem.equation.epsilon, float) and "parameters.epsilon" in guesses:
        guesses["parameters.epsilon"] = problem.equation.epsilon
    return problem.updated(guesses) if guesses else problem


def require_epsilon(problem: Problem) -> None:
    if problem.equation.epsilon is None and problem.equation.parallel_conductivity is None:
        advice = "it is missing; add it, as in epsilon = 1e-8, or give parallel_conductivity"
        raise BadKeyError(advice, "equation", "epsilon")


def _epsilon(problem: Problem, scope: Scope, across: Function) -> Function | float:
    stated, key = problem.equation, "equation.parallel_conductivity"
    if stated.parallel_conductivity is None:
        if stated.epsilon is None:
            return math.nan
        function = scope(stated.epsilon, "equation.epsilon", _VARYING)
        number = scope.number(stated.epsilon)
        with blaming("equation.epsilon"):
            return function if number is None else checked_epsilon(number)
    along = scope(stated.parallel_conductivity, key, _VARYING)
    first, second = map(scope.number, (stated.conductivity, stated.parallel_conductivity))
    if second is not None and second <= 0:
        raise InputError(f"{key}: it is {second:.3g}; it must be positive")
    return Anisotropy(across, along) if first is None or second is None else abs(first) / second


def _exact(problem: Problem, scope: Scope, equation: HeatEquation) -> ExactSolution:
    assert problem.exact is not None
    require_epsilon(problem)
    varies = isinstance(equation.epsilon, Function)
    if varies and problem.exact.correction:
        raise BadKeyError(
            "it needs a constant epsilon; give all of phi as the limit", "exact", "correction"
        )
    is_nonlinear = any(
        each and each.variables for each in (equation.conductivity, equation.capacity)
    )
    if (varies or is_nonlinear) and problem.equation.source is None:
        advice = (
            "it can be made from exact only for a constant epsilon and a linear equation; give it"
        )
        raise BadKeyError(advice, "equation", "source")
    limit, correction = (
        scope(getattr(problem.exact, key), f"exact.{key}", ["t"]) for key in ("limit", "correction")
    )
    return ExactSolution(
        limit, correction, 0.0 if isinstance(equation.epsilon, Function) else equation.epsilon
    )
