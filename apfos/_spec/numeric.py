"""Evaluates the formulas in keys that take a number, from the parameters that are numbers."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from graphlib import CycleError, TopologicalSorter
from typing import Any

from apfos._spec.pasted import visible
from apfos_core.functions.parser import constant, outline
from apfos_core.functions.vocabulary import WORDS
from apfos_core.support.messages import InputError, blaming, suggestion

# The parameters of the problem whose tables are being checked, as the user gave them.
_parameters: ContextVar[Mapping[str, Any] | None] = ContextVar("parameters", default=None)


class NeedsParametersError(InputError):
    """A formula names a parameter, but it is not yet part of a problem."""


@contextmanager
def using_parameters(parameters: Any) -> Iterator[None]:
    """Let `as_number` use these. Anything but a table counts as empty, and is refused elsewhere."""
    token = _parameters.set(parameters if isinstance(parameters, Mapping) else {})
    try:
        yield
    finally:
        _parameters.reset(token)


def as_number(value: Any) -> float:
    """The value of a finite number, or of a formula of numbers and numeric parameters."""
    if not isinstance(value, str):
        return _finite(value)
    if not (names := names_in(value)):
        return constant(visible(value))
    if (parameters := _parameters.get()) is None:
        raise NeedsParametersError(f"unknown name {names[0]!r:.60}; only pi can be used here")
    values: dict[str, float] = {}
    for name in needed_for(names, parameters):
        with blaming(f"parameters.{name}"):
            stated = parameters[name]
            values[name] = (
                constant(visible(stated), values) if isinstance(stated, str) else _finite(stated)
            )
    return constant(visible(value), values)


def names_in(formula: str) -> list[str]:
    """The names in a formula that must be parameters, if it is to be a number."""
    return sorted(set(outline(visible(formula)).names) - {"pi", *WORDS})


def needed_for(names: Iterable[str], parameters: Mapping[str, Any]) -> list[str]:
    """These parameters and all that they use, each after those that it needs.

    It is an error if any of them is not a number or a formula of numbers.
    """
    uses: dict[str, list[str]] = {}
    waiting = list(names)
    for name in waiting:
        if name not in parameters:
            advice = suggestion(name, map(str, parameters)) if parameters else "add it there"
            raise InputError(f"unknown name {name!r:.60}, which is not in [parameters]; {advice}")
    while waiting:
        if (name := waiting.pop()) not in uses:
            uses[name] = _numeric_inputs(name, parameters)
            waiting += uses[name]
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = " uses ".join(reversed(error.args[1]))
        raise InputError(f"the parameters form a cycle, in which {cycle}; break it") from None


def _numeric_inputs(name: str, parameters: Mapping[str, Any]) -> list[str]:
    """The parameters that this one is a formula of."""
    stated = parameters[name]
    if isinstance(stated, numbers.Real):
        return []
    if isinstance(stated, str):
        with blaming(f"parameters.{name}"):
            inputs = names_in(stated)
        if not (others := [each for each in inputs if each not in parameters]):
            return inputs
        fault = f"depends on {others[0]!r:.60}"
    else:
        fault = "is neither a number nor a formula"
    raise InputError(
        f"it takes a number, but parameters.{name} {fault}; use only parameters that are numbers, "
        "or formulas of such"
    )


def _finite(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"it should be a number, not {value!r:.60}")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"it should be a finite number, not {value!r:.60}")
