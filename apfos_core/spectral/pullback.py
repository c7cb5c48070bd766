"""Rewrites a residual in derivatives along the reference coordinates."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.residuals.expression import Coefficient, Expression, Slot
from apfos_core.sites import Sites

Row = dict[Slot | None, Coefficient]
#: The values of any reference slot at some sites.
Jet = Callable[[Slot], Array]


def pull_back(expression: Expression, epsilon: float, sites: Sites, length: float) -> Row:
    """The coefficient of each reference slot, and of the data, by the chain rule.

    The expression's own derivatives are along x/`length`.
    """
    row: Row = {}
    for slot, coefficient in expression.at(epsilon).items():
        if slot is None or not slot.derivative:
            row[slot] = coefficient
            continue
        for derivative, factor in _chain_rule(slot.derivative, sites):
            # Most factors vanish in a box, and every slot left out saves work.
            if factor.any():
                pulled = Slot(slot.output, derivative)
                scaled = factor * length ** len(slot.derivative)
                row[pulled] = row.get(pulled, 0.0) + coefficient * scaled
    return row


def evaluate(row: Row, jet: Jet) -> Array:
    return np.asarray(sum(each if slot is None else each * jet(slot) for slot, each in row.items()))


def _chain_rule(derivative: Derivative, sites: Sites) -> Iterator[tuple[Derivative, Array]]:
    jacobian, hessian = sites.chart_derivatives
    axes = range(sites.geometry.dimension)
    if len(derivative) == 1:
        yield from (((k,), jacobian[k, derivative[0]]) for k in axes)
        return
    i, j = derivative
    yield from (((k,), hessian[k, i, j]) for k in axes)
    for k, m in product(axes, axes):
        yield (min(k, m), max(k, m)), jacobian[k, i] * jacobian[m, j]
