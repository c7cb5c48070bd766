"""The runs of a study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Combination:
    """One value for each swept key, and one seed for each repeat."""

    settings: dict[str, Any]
    seeds: list[int]


def combinations(
    sweep: Mapping[str, Sequence[Any]], repeats: int, seed: int
) -> Iterator[Combination]:
    """The last key runs fastest. More repeats leave the earlier ones' seeds as they were."""
    for place, values in enumerate(product(*sweep.values())):
        sequences = (np.random.SeedSequence(seed, spawn_key=(place, k)) for k in range(repeats))
        # 48 bits, so that a spreadsheet keeps every digit.
        seeds = [int(each.generate_state(1, np.uint64)[0]) >> 16 for each in sequences]
        yield Combination(dict(zip(sweep, values, strict=True)), seeds)
