"""Finds observations that repeat an earlier one whole, in one table or across several."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array, Mask
from apfos_inverse.observations import Measurements


def repeats(sets: Sequence[Measurements]) -> list[Mask]:
    """For each set, which values have the place, time, value and error of an earlier one."""
    alike = defaultdict(list)
    for k, each in enumerate(sets):
        alike[each.quantity, each.calibration, each.errors is None].append(k)
    found: dict[int, Mask] = {}
    for members in alike.values():
        tables = [_rows(sets[k]) for k in members]
        ends = np.cumsum([len(each) for each in tables])
        masks = np.split(_is_repeat(np.vstack(tables)), ends[:-1])
        found |= {k: np.resize(mask, len(sets[k])) for k, mask in zip(members, masks, strict=True)}
    return [found[k] for k in range(len(sets))]


def _rows(measured: Measurements) -> Array:
    """One row for each of the user's, with the value first. A wave has two values for each."""
    errors = [] if measured.errors is None else [measured.errors]
    table = np.column_stack([measured.values, measured.points, *errors])
    return np.hstack(np.split(table, 2)) if measured.quantity == "wave" else table


def _is_repeat(table: Array) -> Mask:
    # To sort whole rows is slow, so only those that share their value with another are compared.
    _, which, counts = np.unique(table[:, 0], return_inverse=True, return_counts=True)
    is_repeat = counts[which] > 1
    suspects = np.flatnonzero(is_repeat)
    is_repeat[suspects[np.unique(table[suspects], axis=0, return_index=True)[1]]] = False
    return np.asarray(is_repeat)
