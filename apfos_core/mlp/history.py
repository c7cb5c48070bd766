"""The record of a training run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apfos_core.solved import History


class Entry(NamedTuple):
    """The state after one iteration. `error_estimate` is NaN where none was made."""

    iteration: int
    optimiser: str
    seconds: float
    loss: float
    error_estimate: float


def as_columns(entries: Sequence[Entry]) -> History:
    return {name: np.array([getattr(each, name) for each in entries]) for name in Entry._fields}


def as_entries(columns: History) -> list[Entry]:
    return [Entry(*row) for row in zip(*(columns[n].tolist() for n in Entry._fields), strict=True)]
