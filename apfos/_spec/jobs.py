"""The `observations`, `fit` and `study` tables."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, model_validator

from apfos._spec.section import BadKeyError, Section
from apfos._spec.values import (
    Count,
    FilePath,
    NotNegative,
    Number,
    Positive,
    Seed,
    check_name,
    whole_schema,
)

_MOST_DRAWN = 10**8  # More would not fit in memory.


class Synthetic(Section):
    """Values drawn from the model: at `count` random points, on a `grid`, or at the files' own."""

    count: (
        Annotated[
            Count, pydantic.Field(le=_MOST_DRAWN), whole_schema(minimum=1, maximum=_MOST_DRAWN)
        ]
        | None
    ) = None
    grid: dict[str, tuple[Number, ...]] | None = None
    noise: NotNegative = 0.0
    seed: Seed = 0


class ObservationFile(Section):
    """One instrument's table. It reads the truth times the unknown that `calibration` names."""

    file: FilePath
    columns: dict[str, str] = pydantic.Field(default_factory=dict)
    calibration: str | None = None


class Observations(Section):
    """The measurements for a fit: from one `file`, several `files`, or `synthetic`."""

    file: FilePath | None = None
    files: tuple[ObservationFile, ...] = ()
    columns: dict[str, str] = pydantic.Field(default_factory=dict)
    drop_outside: bool = False
    keep_repeats: bool = False
    synthetic: Synthetic | None = None

    @property
    def tables(self) -> list[ObservationFile]:
        return (
            [ObservationFile(file=self.file, columns=self.columns)]
            if self.file
            else list(self.files)
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file and self.files:
            raise BadKeyError("give file or files, not both")
        if self.files and self.columns:
            raise BadKeyError("with files, give it in each of those", "columns")
        if self.synthetic and self.synthetic.grid and (self.synthetic.count or self.tables):
            raise BadKeyError(
                "it stands in for a count or a file; give only one", "synthetic", "grid"
            )
        if self.synthetic and self.synthetic.count and self.tables:
            raise BadKeyError(
                "give file or synthetic, not both; to draw at a file's points, leave out the count"
            )
        if self.synthetic and not (self.synthetic.count or self.synthetic.grid or self.tables):
            raise BadKeyError("it is missing; add it, or a file of points", "synthetic", "count")
        return self


class FitUnknown(Section):
    """A number to be fitted, or a profile `over` a coordinate, a variable or a parameter."""

    guess: Number
    over: str | None = None
    positive: bool = True
    bounds: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.positive and self.guess <= 0:
            raise BadKeyError("it should be above zero, unless positive = false", "guess")
        if self.bounds and not self.bounds[0] < self.bounds[1]:
            raise BadKeyError("put the lower end first", "bounds")
        if self.bounds and not self.bounds[0] <= self.guess <= self.bounds[1]:
            raise BadKeyError(
                "it lies outside the bounds, {:g} to {:g}".format(*self.bounds), "guess"
            )
        if self.bounds and self.positive and self.bounds[0] < 0:
            raise BadKeyError("they reach below zero; add positive = false", "bounds")
        return self


class FitSettings(Section):
    """What a fit seeks, and how. Without `unknowns`, it seeks ε."""

    factor: Literal["source", "conductivity"] | None = None
    loss: Literal["squares", "robust"] = "squares"
    first_guess: Positive | None = None
    stage_one: Literal["joint", "epsilon"] | None = None
    unknowns: dict[str, FitUnknown] = pydantic.Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.unknowns:
            check_name(name, "unknown", "phi")
        for key in ("factor", "first_guess"):
            if self.unknowns and getattr(self, key):
                raise BadKeyError("with unknowns, only those are fitted; make it one of them", key)
        return self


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


class StudySettings(Section):
    """A run for each combination of the values in `sweep`, `repeats` times over."""

    job: Literal["solve", "identify"] | None = None
    repeats: Count = 1
    seed: Seed | None = None
    keep_solutions: bool = False
    sweep: Annotated[
        dict[str, list[Any]],
        BeforeValidator(_dotted, json_schema_input_type=dict[str, list[Any] | dict[str, Any]]),
    ] = pydantic.Field(default_factory=dict)
