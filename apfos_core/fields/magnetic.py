"""A magnetic field B, by its components or by its flux function."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array
from apfos_core.functions.base import Function, Values


class MagneticField(ABC):
    """B over a domain of d dimensions. `smooth` is as for a Function.

    It is made from the `functions`.
    """

    smooth: bool
    functions: tuple[Function, ...]

    @abstractmethod
    def vector(self, points: Array) -> Array:
        """The components along the coordinates, shape (d, N)."""

    @abstractmethod
    def jacobian(self, points: Array) -> Array:
        """∂B_i/∂x_j, shape (i, j, N)."""

    def guide(self, points: Array) -> Array:
        """The component out of a 2D domain, shape (N,). It enters |B| only."""
        return np.zeros(len(points))

    def guide_gradient(self, points: Array) -> Array:
        """Shape (d, N)."""
        return np.zeros(points.T.shape)

    @property
    def inputs(self) -> tuple[Function, ...]:
        """Those functions, and any that are not of position."""
        return self.functions

    @property
    def parameters(self) -> frozenset[str]:
        return frozenset().union(*(each.parameters for each in self.inputs))

    def with_values(self, values: Values, done: dict[Function, Function]) -> "MagneticField":
        if self.parameters.isdisjoint(values):
            return self
        return self._made_from([each.with_values(values, done) for each in self.inputs])

    @abstractmethod
    def parameter_slope(self, points: Array, name: str) -> tuple[Array, Array]:
        """The derivatives of `vector` and `guide` in a number."""

    @abstractmethod
    def _made_from(self, functions: Sequence[Function]) -> "MagneticField": ...


class ComponentField(MagneticField):
    """One function for each coordinate, and over a 2D domain perhaps a third: the guide field."""

    def __init__(self, components: Sequence[Function], dimension: int) -> None:
        self._in_plane = components[:dimension]
        self._guide = components[dimension] if len(components) > dimension else None
        self.functions = tuple(components)
        self.smooth = all(component.smooth for component in components)

    def vector(self, points: Array) -> Array:
        return np.stack([component(points) for component in self._in_plane])

    def jacobian(self, points: Array) -> Array:
        return np.stack([component.gradient(points) for component in self._in_plane])

    def guide(self, points: Array) -> Array:
        return self._guide(points) if self._guide else super().guide(points)

    def guide_gradient(self, points: Array) -> Array:
        return self._guide.gradient(points) if self._guide else super().guide_gradient(points)

    def parameter_slope(self, points: Array, name: str) -> tuple[Array, Array]:
        guide = self._guide(points, (name,)) if self._guide else super().guide(points)
        return np.stack([each(points, (name,)) for each in self._in_plane]), guide

    def _made_from(self, functions: Sequence[Function]) -> MagneticField:
        return ComponentField(functions, len(self._in_plane))


class FluxFunctionField(MagneticField):
    """B = (−∂ψ/∂second, ∂ψ/∂first, guide), over R in axisymmetric coordinates.

    Dividing by R leaves the direction alone and makes ∇·B vanish.
    """

    def __init__(self, psi: Function, guide: Function, radius_axis: int | None) -> None:
        self.psi = psi
        self._guide = guide
        self._radius_axis = radius_axis
        self.functions = psi, guide
        self.smooth = psi.smooth and guide.smooth

    def vector(self, points: Array) -> Array:
        return _quarter_turn(self.psi.gradient(points)) / self._radius(points)

    def jacobian(self, points: Array) -> Array:
        jacobian = _quarter_turn(self.psi.hessian(points))
        if self._radius_axis is not None:
            jacobian[:, self._radius_axis] -= self.vector(points)
        return jacobian / self._radius(points)

    def guide(self, points: Array) -> Array:
        return self._guide(points) / self._radius(points)

    def guide_gradient(self, points: Array) -> Array:
        gradient = self._guide.gradient(points)
        if self._radius_axis is not None:
            gradient[self._radius_axis] -= self.guide(points)
        return gradient / self._radius(points)

    def parameter_slope(self, points: Array, name: str) -> tuple[Array, Array]:
        gradient = np.stack([self.psi(points, (axis, name)) for axis in (0, 1)])
        radius = self._radius(points)
        return _quarter_turn(gradient) / radius, self._guide(points, (name,)) / radius

    def _made_from(self, functions: Sequence[Function]) -> MagneticField:
        return FluxFunctionField(functions[0], functions[1], self._radius_axis)

    def _radius(self, points: Array) -> Array | float:
        return 1.0 if self._radius_axis is None else points[:, self._radius_axis]


def _quarter_turn(vector: Array) -> Array:
    return np.stack([-vector[1], vector[0]])
