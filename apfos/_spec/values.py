"""The kinds of value that keys take."""

import keyword
import math
import numbers
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, PlainValidator, WithJsonSchema

from apfos._spec.numeric import as_number
from apfos._spec.pasted import visible
from apfos._spec.section import Section
from apfos_core.functions.vocabulary import WORDS
from apfos_core.support.messages import InputError

# A formula such as 0.1*30 may miss a whole number by this share, through round-off.
_NEARLY_WHOLE = 1e-12


def _as_whole(value: Any) -> Any:
    """A formula's value. Anything else is left to pydantic, which keeps all of a seed's digits."""
    if not isinstance(value, str) or value.strip().isdecimal():
        return value
    number = as_number(value)
    if not math.isclose(number, round(number), rel_tol=_NEARLY_WHOLE):
        raise InputError(f"it should be a whole number, but {value!r:.60} is {number:.12g}")
    return round(number)


def whole_schema(**limits: int) -> WithJsonSchema:
    """The JSON Schema of a whole number within these limits, or of a formula for one."""
    return WithJsonSchema({"type": ["integer", "string"], **limits})


def check_name(name: str, kind: str, *reserved: str) -> None:
    taken = name in WORDS or name in ("pi", *reserved) or keyword.iskeyword(name)
    if taken or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"{name!r:.60} cannot name a {kind}; use a word such as x or R that is not "
            f"{', '.join(('pi', *reserved))} or a function"
        )


# A number may be written as a formula of the parameters that are numbers.
_READ = BeforeValidator(as_number), WithJsonSchema({"type": ["number", "string"]})
Number = Annotated[float, *_READ]
Positive = Annotated[float, pydantic.Field(gt=0), *_READ]
NotNegative = Annotated[float, pydantic.Field(ge=0), *_READ]
FilePath = Annotated[Path | str, pydantic.GetPydanticSchema(lambda _, handler: handler(Path))]
_READ_WHOLE = BeforeValidator(_as_whole)
Whole = Annotated[int, _READ_WHOLE, whole_schema()]
Count = Annotated[int, pydantic.Field(gt=0), _READ_WHOLE, whole_schema(minimum=1)]
Seed = Annotated[
    int, pydantic.Field(ge=0, lt=2**63), _READ_WHOLE, whole_schema(minimum=0, maximum=2**63 - 1)
]


#: Stands, in a saved problem, for a callable that could not be saved.
LOST_CALLABLE = "<Python callable>"
Interpolation = Literal["spline", "linear"]


class Table(Section):
    """A quantity that is read from a file of values on a grid."""

    table: FilePath
    column: str | None = None
    interpolation: Interpolation = "spline"


def _formula(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Table(**value)
    if isinstance(value, str):
        return visible(value)
    if isinstance(value, Table) or callable(value):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(
            f'it should be a number, a formula in quotes or {{ table = "..." }}, not {value!r:.60}'
        )
    return as_number(value)


Quantity = Annotated[
    str | float | Table | Callable[..., Any],
    PlainValidator(_formula, json_schema_input_type=str | float | Table),
]
