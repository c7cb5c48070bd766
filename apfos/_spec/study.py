"""The `study` table."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import Count, Seed, one_of


def _dotted(sweep: Any, prefix: str = "") -> Any:
    """TOML makes nested tables of a dotted key that lacks its quotes."""
    if not isinstance(sweep, Mapping):
        return sweep
    flat: dict[str, Any] = {}
    for key, values in sweep.items():
        dotted = f"{prefix}{key}"
        if isinstance(values, Mapping):
            flat |= _dotted(values, f"{dotted}.")
        elif dotted.partition(".")[0] == "study":
            raise BadKeyError("a study cannot sweep its own keys; remove it", dotted)
        elif isinstance(values, list | tuple | range | np.ndarray) and len(values):
            flat[dotted] = [
                each.item() if isinstance(each, np.generic) else each for each in values
            ]
        else:
            raise BadKeyError("it should be a list of one or more values, as in [1, 2]", dotted)
    return flat


class StudyTable(Table):
    job: Annotated[str, one_of("solve", "identify")] | None = None
    repeats: Count = 1
    seed: Seed | None = None
    sweep: Annotated[
        dict[str, list[Any]],
        BeforeValidator(_dotted, json_schema_input_type=dict[str, list[Any] | dict[str, Any]]),
    ] = Field(default_factory=dict)
