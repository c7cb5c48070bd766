"""Forms AᵀA one axis at a time (sum factorisation), far faster than from the rows of A."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from apfos_core.arrays import Derivative, Indices
from apfos_core.backend import Tensor
from apfos_core.spectral import families
from apfos_core.spectral.system import System

#: For each pair of derivatives still to be taken, the sum over the axes done so far.
_Partials = dict[tuple[Derivative, Derivative], Tensor]

# Strips keep the partial sums small, and spare most of the work above the diagonal.
_STRIP_ROWS = 128


def gram_strips(system: System) -> list[Tensor]:
    """AᵀA as strips of rows, each of which ends at the diagonal."""
    assembler, members = _Assembler(system), system.space.members
    cuts = np.linspace(0, len(members), -(-len(members) // _STRIP_ROWS) + 1).astype(int)
    strips = []
    for test in range(system.outputs):
        products = [assembler.products(test, trial) for trial in range(test + 1)]
        for start, stop in pairwise(cuts):
            tiles = [
                assembler.tile(
                    each, members[start:stop], members[: stop if trial == test else None]
                )
                for trial, each in enumerate(products)
            ]
            strips.append(system.backend.concatenate(tiles, 1))
    return strips


class _Assembler:
    def __init__(self, system: System) -> None:
        self._system, self._backend = system, system.backend
        space = system.space
        self._order = space.widest_first
        self._tables = [
            [families.table(axis, degree, nodes, order).T for order in range(3)]
            for axis, degree, nodes in zip(
                space.axes, space.degrees, system.grid.nodes, strict=True
            )
        ]

    def products(self, test: int, trial: int) -> _Partials:
        """Σ over terms of the products of two outputs' coefficients, at each grid point."""
        products: _Partials = defaultdict(float)
        for row in self._system.rows:
            for left in (slot for slot in row if slot.output == test):
                for right in (slot for slot in row if slot.output == trial):
                    products[left.derivative, right.derivative] += row[left] * row[right]
        # The axis to be summed first goes last, next to where the functions will stand.
        shape, layout = self._system.grid.shape, self._order[::-1]
        return {
            pair: self._backend.asarray(product.reshape(shape).transpose(layout).copy())
            for pair, product in products.items()
        }

    def tile(self, products: _Partials, rows: Indices, columns: Indices) -> Tensor:
        """The entries between two lists of members, each of shape (count, d)."""
        backend = self._backend
        if not products:
            return backend.asarray(np.zeros((len(rows), len(columns))))
        left, right, partials = _Side(rows), _Side(columns), products
        for axis in self._order:
            counts = left.count, right.count
            tests, trials = (side.advance(axis, axis == self._order[-1]) for side in (left, right))
            groups = defaultdict(list)
            for pair in partials:
                groups[_without(pair[0], axis), _without(pair[1], axis)].append(pair)
            summed = {}
            for remainder, pairs in groups.items():
                tables = self._tables[axis]
                factors = [
                    (tables[a.count(axis)][tests], tables[b.count(axis)][trials], partials[a, b])
                    for a, b in pairs
                ]
                block = self._sum_nodes(factors, *counts)
                block = backend.take(block, left.kept_count_first, 1)
                summed[remainder] = backend.take(block, right.kept, 2)
            partials = summed
        return backend.reshape(partials[(), ()], (len(rows), len(columns)))

    def _sum_nodes(self, factors: list[tuple[Tensor, Tensor, Tensor]], m: int, n: int) -> Tensor:
        """Σ over factors and nodes q of test[i, q] trial[j, q] partial[…, q, k, l].

        k and l take m and n values. The result has indices […, (k, i), (j, l)].
        """
        backend = self._backend
        (tests, nodes), trials = factors[0][0].shape, len(factors[0][1])
        parts = [backend.reshape(partial, (-1, nodes, m, n)) for _, _, partial in factors]
        stacked = backend.concatenate([backend.transpose(part, (0, 2, 1, 3)) for part in parts], 2)
        test, trial = (np.concatenate([each[k] for each in factors], axis=1) for k in (0, 1))
        if m == n == 1:
            # The widest axis comes first, and a table of its pairs of functions could be huge.
            weighted = backend.asarray(test) * backend.transpose(stacked, (0, 1, 3, 2))
            block = backend.reshape(weighted, (-1, test.shape[1])) @ backend.asarray(trial.T)
        else:
            block = backend.asarray((test[:, None] * trial).reshape(tests * trials, -1)) @ stacked
        return backend.reshape(block, (-1, m * tests, trials * n))


class _Side:
    """The distinct products, over the axes summed so far, that a list of members contains."""

    def __init__(self, members: Indices) -> None:
        self._members = members
        self._position = np.zeros(len(members), dtype=np.intp)
        self.count = 1

    def advance(self, axis: int, last: bool) -> Indices:
        """Take in one more axis, and return which of its functions are in use.

        `kept` then indexes the products to keep among all pairs (function, earlier product),
        and `kept_count_first` among all pairs (earlier product, function).
        """
        functions, function = np.unique(self._members[:, axis], return_inverse=True)
        self.kept = function * self.count + self._position
        if not last:
            self.kept, self._position = np.unique(self.kept, return_inverse=True)
        self.kept_count_first = self.kept % self.count * len(functions) + self.kept // self.count
        self.count = len(self.kept)
        return functions


def _without(derivative: Derivative, axis: int) -> Derivative:
    return tuple(each for each in derivative if each != axis)
