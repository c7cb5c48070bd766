"""Turns terms into plain coefficient arrays, in chunks of a few shapes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.mlp.contraction import contracted
from apfos_core.mlp.features import channels_for, features
from apfos_core.residuals.expression import Coefficient, Slot
from apfos_core.sites import Sites

#: One weighted residual, as a coefficient for each slot and for the data, in each of M parts.
Row = list[dict[Slot | None, Coefficient]]


@dataclass(frozen=True)
class Chunk:
    """K residuals at each of N points. Part m of them is `coefficients[m]` · jet + `data[m]`.

    `inputs` has shape (channels, N, features), `coefficients` (M, K, N, channels × outputs)
    and `data` (M, K, N).
    """

    channels: tuple[Derivative, ...]
    inputs: Array
    coefficients: Array
    data: Array


def chunks(
    rows: Sequence[tuple[Sites, Row]], outputs: int, length: float, most_points: int
) -> Iterator[Chunk]:
    """Rows at the same sites share a jet, and sites with as many rows share chunks.

    Those chunks are padded to one size with rows of zeros, so that they compile once.
    """
    by_sites: dict[int, list[tuple[Sites, Row]]] = defaultdict(list)
    for sites, row in rows:
        by_sites[id(sites)].append((sites, row))
    by_count: dict[int, list[tuple[Sites, list[Row]]]] = defaultdict(list)
    for shared in by_sites.values():
        by_count[len(shared)].append((shared[0][0], [row for _, row in shared]))
    for group in by_count.values():
        parts = [part for _, shared in group for row in shared for part in row]
        channels = channels_for(slot.derivative for part in parts for slot in part if slot)
        inputs = np.concatenate([features(sites, channels, length) for sites, _ in group], axis=1)
        dense = np.concatenate([_dense(*each, channels, outputs) for each in group], axis=2)
        if outputs == 1:
            channels, inputs, dense = contracted(channels, inputs, dense)
        count = -(-inputs.shape[1] // most_points)
        pieces = zip(_split(inputs, count, 1), _split(dense, count, 2), strict=True)
        for some_inputs, some in pieces:
            yield Chunk(channels, some_inputs, some[..., :-1], some[..., -1])


def _dense(sites: Sites, rows: list[Row], channels: tuple[Derivative, ...], outputs: int) -> Array:
    """The coefficients, with the data as one more column."""
    dense = np.zeros((len(rows[0]), len(rows), len(sites.reference), len(channels) * outputs + 1))
    for k, row in enumerate(rows):
        for m, part in enumerate(row):
            for slot, coefficient in part.items():
                if slot and not 0 <= slot.output < outputs:
                    raise ValueError(f"a residual uses output {slot.output} of only {outputs}")
                column = channels.index(slot.derivative) * outputs + slot.output if slot else -1
                dense[m, k, :, column] = coefficient
    return dense


def _split(array: Array, count: int, axis: int) -> list[Array]:
    padding = [(0, -size % count if k == axis else 0) for k, size in enumerate(array.shape)]
    return np.split(np.pad(array, padding), count, axis)
