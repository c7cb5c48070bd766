"""The `observations` and `fit` tables."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import Count, NotNegative, Positive, Seed, one_of


class SyntheticTable(Table):
    count: Annotated[Count, Field(le=10**8)]
    noise: NotNegative = 0.0
    seed: Seed = 0


class ObservationsTable(Table):
    file: Path | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    drop_outside: bool = False
    synthetic: SyntheticTable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file and self.synthetic:
            raise BadKeyError("give file or synthetic, not both")
        return self


class FitTable(Table):
    factor: Annotated[str, one_of("source", "conductivity")] | None = None
    loss: Annotated[str, one_of("squares", "robust")] = "squares"
    first_guess: Positive | None = None
    stage_one: Annotated[str, one_of("joint", "epsilon")] | None = None
