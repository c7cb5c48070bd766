"""The monomials y₁ⁱ y₂ʲ, in order of total degree."""

from functools import cache

import numpy as np

from apfos_core.arrays import Array


def count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def table(local: Array, degree: int) -> Array:
    """Each at points (…, 2); shape (…, count)."""
    values = np.empty((count(degree), *local.shape[:-1]))
    values[0] = 1
    first, second = np.ascontiguousarray(np.moveaxis(local, -1, 0))
    for n in range(1, degree + 1):
        lower = values[count(n - 2) : count(n - 1)]
        np.multiply(lower, first, out=values[count(n - 1) : count(n) - 1])
        np.multiply(lower[-1], second, out=values[count(n) - 1])
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


@cache
def derivatives(degree: int) -> Array:
    """For each axis, the matrix that takes a polynomial's coefficients to its derivative's."""
    powers = [(n - j, j) for n in range(degree + 1) for j in range(n + 1)]
    matrices = np.zeros((2, len(powers), len(powers)))
    for column, (i, j) in enumerate(powers):
        if i:
            matrices[0, powers.index((i - 1, j)), column] = i
        if j:
            matrices[1, powers.index((i, j - 1)), column] = j
    return matrices
