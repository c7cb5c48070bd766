"""Turns a problem's tables into the core's objects."""

from dataclasses import dataclass

from apfos._spec.boundary import build_boundary
from apfos._spec.functions import FunctionMaker
from apfos._spec.problem import Problem
from apfos._spec.table import BadKeyError
from apfos_core import problem as core
from apfos_core.exact import ExactSolution, ManufacturedSource
from apfos_core.functions.base import Function


@dataclass(frozen=True)
class Built:
    """The exact solution is kept apart: it is for error norms, and no solver may see it."""

    problem: core.Problem
    exact: Function | None


def build(problem: Problem) -> Built:
    equilibrium = problem.field.equilibrium(problem.domain.coordinates)
    geometry = problem.domain.build(equilibrium)
    function = FunctionMaker(geometry)
    field = equilibrium.field if equilibrium else problem.field.build(function)
    conductivity = function(problem.equation.conductivity, "equation.conductivity")
    source = function(problem.equation.source, "equation.source")
    exact = None
    if problem.exact:
        limit = function(problem.exact.limit, "exact.limit")
        correction = function(problem.exact.correction, "exact.correction")
        exact = ExactSolution(limit, correction, required_epsilon(problem))
        if problem.equation.source is None:
            source = ManufacturedSource(exact, geometry, field, conductivity)
    boundary = build_boundary(problem.boundary, function, exact)
    return Built(core.Problem(geometry, field, conductivity, source, boundary), exact)


def required_epsilon(problem: Problem) -> float:
    if problem.equation.epsilon is None:
        raise BadKeyError("it is missing; add it, as in epsilon = 1e-8", "equation", "epsilon")
    return problem.equation.epsilon
