"""What all tables of the problem file share: strictness, and messages that name the key."""

import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from functools import reduce
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError

from apfos._spec.numeric import NeedsParametersError, names_in, using_parameters
from apfos._spec.pasted import revealed, visible
from apfos_core.support.messages import InputError, suggestion

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

#: The keys and indices that lead to a value.
Place = tuple[str | int, ...]
# Whether a table is being checked, in which case any other that is built is a part of it.
_is_building: ContextVar[bool] = ContextVar("is_building", default=False)


class BadKeyError(InputError):
    """Bad input at a key, whose `path` grows as the error rises through the tables."""

    def __init__(self, reason: str, *path: str | int) -> None:
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
        super().__init__(revealed(f"{dotted[1:]}: {reason}" if path else reason))
        self.reason, self.path = reason, path


class Section(BaseModel):
    """A table. A key that takes a number holds the number, even if it was given as a formula.

    A formula of parameters is kept as well, so that `as_tables` gives it back and it follows any
    change to them. A table that is built on its own with such a formula holds its keys as they
    were given, and is checked in full when it becomes part of a problem.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    _formulas: dict[Place, str] = PrivateAttr(default_factory=dict)
    _awaits_parameters: bool = PrivateAttr(default=False)

    if not TYPE_CHECKING:  # Type checkers should see the signature that pydantic derives.

        def __init__(self, /, **keys: Any) -> None:
            known = type(self).model_fields
            for key in keys:
                if key not in known:
                    raise BadKeyError(f"unknown key; {suggestion(key, known)}", key)
            stated, is_outermost = _restated(keys), not _is_building.get()
            is_problem, token = "parameters" in known, _is_building.set(True)
            try:
                with using_parameters(keys.get("parameters")) if is_problem else nullcontext():
                    super().__init__(**stated)
            except ValidationError as error:
                faults = [each for each in error.errors() if not _needs_parameters(each)]
                if faults:
                    raise _explain(faults[0]) from None
                if not is_outermost:
                    raise NeedsParametersError from None
                self.__setstate__(self.model_construct(**keys).__getstate__())
                self._awaits_parameters = True
            else:
                self._formulas = dict(_formulas_in(stated, dict(self)))
            finally:
                _is_building.reset(token)

    def require_one_of(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)} together" if given else ""
            raise BadKeyError(f"give exactly one of {', '.join(keys)}{found}")


def as_tables(value: Any) -> Any:
    """A table as nested dicts and lists, with only the keys that were given.

    A number that was given as a formula of parameters is that formula again.
    """
    if isinstance(value, Section):
        tables = as_tables({key: each for key, each in value if key in value.model_fields_set})
        for (*path, last), formula in value._formulas.items():
            reduce(operator.getitem, path, tables)[last] = formula
        return tables
    if isinstance(value, dict):
        return {key: as_tables(each) for key, each in value.items() if each is not None}
    return [as_tables(each) for each in value] if isinstance(value, tuple | list) else value


def formulas_of(value: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    """Each formula of parameters that stands for a number, in this table or one within it."""
    if isinstance(value, Section):
        yield from (((*place, *own), formula) for own, formula in value._formulas.items())
    for key, each in _parts(value):
        yield from formulas_of(each, (*place, key))


def _parts(value: Any) -> Iterable[tuple[str | int, Any]]:
    if isinstance(value, Section | Mapping):
        return dict(value).items()
    return enumerate(value) if isinstance(value, tuple | list) else ()


def _formulas_in(stated: Any, checked: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    """The formulas of parameters that became numbers. A table within keeps its own."""
    if isinstance(stated, str):
        if type(checked) in (int, float) and not stated.strip().isdecimal() and names_in(stated):
            yield place, visible(stated)
    elif isinstance(checked, dict | tuple):
        results = dict(_parts(checked))
        for key, each in _parts(stated):
            yield from _formulas_in(each, results.get(key), (*place, key))


def _restated(value: Any) -> Any:
    """The value, with any table that uses parameters as a dict, so that it is checked afresh."""
    if isinstance(value, Section):
        uses_parameters = value._awaits_parameters or any(formulas_of(value))
        return as_tables(value) if uses_parameters else value
    if isinstance(value, dict):
        return {key: _restated(each) for key, each in value.items()}
    return type(value)(map(_restated, value)) if type(value) in (tuple, list) else value


def _needs_parameters(fault: "ErrorDetails") -> bool:
    return isinstance(fault.get("ctx", {}).get("error"), NeedsParametersError)


def _explain(first: "ErrorDetails") -> BadKeyError:
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        return BadKeyError(cause.reason, *first["loc"], *cause.path)
    if cause is not None:
        reason = str(cause)
    elif choices := re.findall("'(.*?)'", first.get("ctx", {}).get("expected", "")):
        reason = unknown_choice(first["input"], choices)
    elif first["type"] == "missing":
        reason = "it is missing; add it"
    elif first["type"] in ("model_type", "dict_type"):
        reason = f"it should be a table of keys, not {first['input']!r:.60}"
    else:
        wanted = first["msg"].replace("Input", "it").replace("a valid tuple", "a list")
        reason = f"{wanted.replace('Tuple', 'it')}, not {first['input']!r:.60}"
    return BadKeyError(reason, *first["loc"])


def unknown_choice(word: object, choices: Sequence[str]) -> str:
    return f"unknown choice {word!r:.60}; {suggestion(str(word), choices)}"
