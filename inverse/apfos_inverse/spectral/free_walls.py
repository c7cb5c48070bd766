"""Unknown values on the free faces, as a short series."""

from dataclasses import replace
from functools import reduce

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.boundary import Free, Value
from apfos_core.functions.base import Function
from apfos_core.geometries.base import Axis
from apfos_core.problem import Problem
from apfos_core.sites import scattered_sites
from apfos_core.spectral import families
from apfos_core.spectral.grid import Grid
from apfos_core.spectral.space import Space

_DEPENDENT = 1e-8


class FreeWalls:
    """Modes up to a `degree` along each free face, the lowest first.

    Each is one product of basis functions over the whole domain, linear across its face, so a
    sum of them is continuous where two free faces meet. `degrees` has each mode's own.
    """

    def __init__(self, problem: Problem, degree: int) -> None:
        self._problem, self.degree = problem, degree
        geometry = self._geometry = problem.geometry
        self.faces = [face for face, each in problem.boundary.items() if isinstance(each, Free)]
        # On the wall of a disc only the angle matters, so any radial functions will do.
        axes = tuple(Axis.BOUNDED if axis is Axis.RADIAL else axis for axis in geometry.axes)
        self._space = Space(axes, (max(degree, 2),) * len(axes))
        levels = [families.levels(axis, max(degree, 2)) for axis in axes]
        least = np.full(self._space.shape, np.inf)
        for face in self.faces:
            # A polygon's face may run in every direction.
            across = geometry.faces[face].axis if geometry.fills_chart else None
            along = [
                np.where(n <= 1, 0, np.inf) if k == across else n for k, n in enumerate(levels)
            ]
            least = np.minimum(least, reduce(np.add.outer, along))
        order = np.argsort(least, axis=None, kind="stable")[: int((least <= degree).sum())]
        self._members = np.stack(np.unravel_index(order, least.shape), axis=1)
        independent = self._independent()
        self._members, self.degrees = self._members[independent], least.flat[order[independent]]

    def __len__(self) -> int:
        return len(self._members)

    def modes(self, reference: Array) -> Array:
        """Shape (N, modes)."""
        return self._space.products(self._members, reference)

    def fixed(self, level: float, amplitudes: Array) -> Problem:
        """The problem with φ = level + the first modes times `amplitudes` on its free faces."""
        value = Value(_WallValues(self, self._problem, level, amplitudes))
        return replace(
            self._problem, boundary=self._problem.boundary | dict.fromkeys(self.faces, value)
        )

    def _independent(self) -> list[int]:
        """The modes that, on the free faces, are not sums of earlier ones."""
        geometry, count = self._geometry, self.degree + 3
        if geometry.fills_chart:
            sites = Grid(geometry, [count] * geometry.dimension).sites
        else:
            sites = [scattered_sites(geometry, count**2, 0, face) for face in self.faces]
        on_faces = [self.modes(each.reference) for each in sites if each.face in self.faces]
        kept: list[int] = []
        if on_faces:
            values = np.concatenate(on_faces)
            basis = values[:, :0]
            for index, column in enumerate(values.T):
                rest = column - basis @ (basis.T @ column)
                if (size := np.linalg.norm(rest)) > _DEPENDENT * np.sqrt(len(rest)):
                    basis = np.column_stack([basis, rest / size])
                    kept.append(index)
        return kept


class _WallValues(Function):
    def __init__(self, walls: FreeWalls, problem: Problem, level: float, amplitudes: Array) -> None:
        super().__init__("the fitted wall values", problem.geometry.coordinates)
        self._walls, self._geometry = walls, problem.geometry
        self._level, self._amplitudes = level, amplitudes

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        modes = self._walls.modes(self._geometry.to_reference(points))
        return np.asarray(self._level + modes[:, : len(self._amplitudes)] @ self._amplitudes)
