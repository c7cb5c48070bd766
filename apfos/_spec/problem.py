"""A whole problem, as a file or a Python call states it."""

import re
from collections.abc import Mapping
from typing import Any, Self

import pydantic
from pydantic import field_validator, model_validator

from apfos._spec.boundary import Boundary
from apfos._spec.domain import Domain
from apfos._spec.field import Field
from apfos._spec.jobs import FitSettings, Observations, StudySettings
from apfos._spec.numeric import as_number
from apfos._spec.outputs import Output
from apfos._spec.section import BadKeyError, Section, as_tables
from apfos._spec.solver import Solver
from apfos._spec.values import LOST_CALLABLE, Positive, Quantity, check_name
from apfos_core.functions.parser import outline
from apfos_core.support.messages import InputError

_SWEEP = "study.sweep."


class Equation(Section):
    """capacity ∂φ/∂t − ∇·(conductivity ∇⊥φ + parallel_conductivity ∇∥φ) = source."""

    epsilon: Quantity | None = None
    source: Quantity | None = None
    conductivity: Quantity = 1.0
    parallel_conductivity: Quantity | None = None
    capacity: Quantity = 1.0
    modulation: Quantity | None = None

    @field_validator("epsilon")
    @classmethod
    def _settle_epsilon(cls, epsilon: Quantity | None) -> Quantity | None:
        if (
            isinstance(epsilon, str)
            and epsilon != LOST_CALLABLE
            and set(outline(epsilon).names) <= {"pi"}
        ):
            epsilon = as_number(epsilon)
        return checked_epsilon(epsilon) if isinstance(epsilon, float) else epsilon

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.epsilon is not None and self.parallel_conductivity is not None:
            raise BadKeyError("give epsilon or parallel_conductivity, not both")
        return self


def checked_epsilon(epsilon: float) -> float:
    if not 0 <= epsilon <= 1e100:
        side = "greater than or equal to 0" if epsilon < 0 else "less than or equal to 1e100"
        raise InputError(f"it should be {side}, not {epsilon:g}")
    return epsilon


class Initial(Section):
    """φ at t = 0. In a steady problem whose coefficients depend on φ, it is a first guess."""

    value: Quantity


class Time(Section):
    """A transient up to the `end`, or the periodic state under a modulation of this `frequency`."""

    end: Positive | None = None
    frequency: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("end", "frequency")
        return self


class Exact(Section):
    """A known solution, φ = limit + ε correction, against which errors are reported."""

    limit: Quantity = 0.0
    correction: Quantity = 0.0


class Problem(Section):
    """The tables of a problem file, each as its class or as a dict. A formula may be a callable."""

    domain: Domain
    field: Field
    parameters: dict[str, Quantity] = pydantic.Field(default_factory=dict)
    equation: Equation = Equation()
    initial: Initial | None = None
    time: Time | None = None
    exact: Exact | None = None
    boundary: Boundary
    outputs: dict[str, Output] = pydantic.Field(default_factory=dict)
    solver: Solver = Solver()
    observations: Observations | None = None
    fit: FitSettings = FitSettings()
    study: StudySettings | None = None

    @field_validator("parameters")
    @classmethod
    def _check_names(cls, parameters: dict[str, Quantity]) -> dict[str, Quantity]:
        for name in parameters:
            check_name(name, "parameter")
        return parameters

    @field_validator("outputs")
    @classmethod
    def _check_output_names(cls, outputs: dict[str, Output]) -> dict[str, Output]:
        for name in outputs:
            if name == "t" or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
                advice = "use letters, digits and underscores, and not t, which heads the times"
                raise BadKeyError(f"it cannot name an output; {advice}", name)
        return outputs

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.domain.flux_surface == 1 and not self.field.vmec:
            advice = "it should be a normalised flux below 1, such as 0.9"
            raise BadKeyError(advice, "domain", "flux_surface")
        end, frequency = (self.time.end, self.time.frequency) if self.time else (None, None)
        if end and not self.initial:
            raise BadKeyError("it is missing; a transient needs phi at t = 0", "initial", "value")
        if frequency and self.equation.modulation is None:
            raise BadKeyError("it is missing; time.frequency needs it", "equation", "modulation")
        if self.equation.modulation is not None and not frequency:
            advice = "it needs time.frequency; in a transient, write cos(2*pi*f*t) into the source"
            raise BadKeyError(advice, "equation", "modulation")
        if frequency and self.exact:
            raise BadKeyError("it is for a steady problem or a transient; remove it", "exact")
        if frequency and self.solver.uses_network:
            advice = 'the network solves transients, but no periodic state; use "spectral"'
            raise BadKeyError(advice, "solver", "model")
        return self

    def updated(self, settings: Mapping[str, Any]) -> Self:
        """A copy with dotted keys set, as in `updated({"equation.epsilon": 0})`."""
        return type(self)(**with_settings(as_tables(self), settings))


def with_settings(tables: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """`tables`, changed in place. A value of None removes its key."""
    for dotted, value in settings.items():
        *path, last = dotted.split(".")
        if dotted.startswith(_SWEEP):  # Its keys have dots of their own.
            path, last = ["study", "sweep"], dotted.removeprefix(_SWEEP).strip("\"'")
        table = tables
        for depth, key in enumerate(path, start=1):
            table = table.setdefault(key, {})
            if not isinstance(table, dict):
                raise BadKeyError(f"it is not a table, so {dotted} cannot be set", *path[:depth])
        if value is None:
            table.pop(last, None)
        else:
            table[last] = as_tables(value)
    return tables
