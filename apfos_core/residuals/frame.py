"""Unit vectors across and along the field, with their derivatives."""

from itertools import product
from typing import NamedTuple

import numpy as np

from apfos_core.arrays import Array
from apfos_core.problem import Problem
from apfos_core.residuals.medium import Medium

_PROBES_PER_AXIS = 17
# The paper's e_z comes first, and is kept unless B comes within this sine of it.
_SAFE_SINE = 0.3
_POLES = [(0, 0, 1), *(each for each in product((1, 0, -1), repeat=3) if each > (0, 0, 1))]


class Direction(NamedTuple):
    """A vector v (d, N) and ∂v_i/∂x_j (i, j, N)."""

    vector: Array
    jacobian: Array


def frame(at: Medium) -> list[Direction]:
    """(b⊥, b) in 2D. In 3D, (e₁, e₂, b) with e₁ along b × `pole` and e₂ = b × e₁."""
    along = _unit(Direction(at.field, at.field_jacobian))
    if at.dimension == 2:
        return [Direction(*(np.stack([-each[1], each[0]]) for each in along)), along]
    first = _unit(_cross(along, Direction(pole(at.problem)[:, None], np.zeros((3, 3, 1)))))
    return [first, _cross(along, first), along]


def pole(problem: Problem) -> Array:
    """The frame is singular where B is parallel to this, so it is a direction that B avoids."""
    nodes = np.linspace(0, 1, _PROBES_PER_AXIS)
    reference = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1).T
    field = problem.field.vector(problem.geometry.to_points(reference))
    size = np.hypot.reduce(field)
    poles = np.array(_POLES) / np.linalg.norm(_POLES, axis=1, keepdims=True)
    cosines = np.abs(poles @ field / np.where(size > 0, size, 1)).max(axis=1)
    # Rounding keeps the choice between equally good poles the same on every machine.
    best = 0 if cosines[0] ** 2 <= 1 - _SAFE_SINE**2 else cosines.round(6).argmin()
    return np.asarray(poles[best])


def _unit(direction: Direction) -> Direction:
    """Where the vector vanishes, the first axis stands in for it."""
    size = np.hypot.reduce(direction.vector)
    inverse = 1 / np.where(size > 0, size, np.inf)
    unit = direction.vector * inverse
    unit[0, size == 0] = 1
    growth = np.einsum("in,ijn->jn", unit, direction.jacobian)
    return Direction(unit, (direction.jacobian - unit[:, None] * growth) * inverse)


def _cross(first: Direction, second: Direction) -> Direction:
    jacobian = np.cross(first.jacobian, second.vector[:, None], axis=0)
    jacobian += np.cross(first.vector[:, None], second.jacobian, axis=0)
    return Direction(np.cross(first.vector, second.vector, axis=0), jacobian)
