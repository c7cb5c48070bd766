"""What the core asks of a scalar function of position."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.support.clock import check_clock
from apfos_core.support.messages import InputError, describe_point

#: The values of the variables, such as φ, that a function of position alone cannot know.
Known: TypeAlias = Mapping[str, Array | float]
#: What to differentiate by: axes, as in a Derivative, and variables by name.
Slopes: TypeAlias = tuple[int | str, ...]


#: By name, the numbers and the profiles' nodal values that a fit or a gradient varies.
Values: TypeAlias = Mapping[str, Array | float]
#: Time is a parameter of this name, which no user's can have. It may also be known at each point.
TIME = "_t"


class Ridge(ABC):
    """A part h(g(x)) of a function. Neither g nor h need be finite everywhere.

    h can jump or kink only where one of the `switches`, which are functions of g, changes sign.
    A `seam` marks where an angle wraps round, which the whole function may not show. If it
    `is_factor`, the function is h times the rest.
    """

    switches: Sequence[Callable[[Array], Array]] = ()
    seam = False
    is_factor = True
    #: The coordinates on which g depends.
    axes: Sequence[int] = ()

    @abstractmethod
    def level(self, points: Array) -> Array:
        """g."""

    @abstractmethod
    def profile(self, levels: Array) -> Array:
        """h."""

    @abstractmethod
    def span(self, bounds: Array) -> tuple[float, float]:
        """Bounds on g over a box (2, d)."""

    @abstractmethod
    def nodes(self, low: float, high: float) -> Array:
        """Rising values of g from `low` to `high`, between which h hides nothing."""


class GridValues(NamedTuple):
    """`values` on a grid, with `nodes` along the coordinates numbered in `axes`."""

    axes: Sequence[int]
    nodes: Sequence[Array]
    values: Array


class Function(ABC):
    """A scalar function whose values are always finite.

    `label` names it in messages. `smooth` says that it has no jump or kink and that its
    derivatives are exact, so that a scheme may rely on them. Besides position, it may depend on
    `variables`, and on `parameters` whose values can be changed.
    """

    smooth: bool = False
    variables: frozenset[str] = frozenset()
    parameters: frozenset[str] = frozenset()
    #: Its least and greatest values over the domain, if those are known without a search.
    limits: tuple[float, float] | None = None

    def __init__(self, label: str, coordinates: tuple[str, ...]) -> None:
        self.label = label
        self.coordinates = coordinates

    @property
    def is_timed(self) -> bool:
        return TIME in self.parameters

    def __call__(self, points: Array, derivative: Slopes = (), known: Known | None = None) -> Array:
        """Values, or a derivative, at points (N, d); shape (N,)."""
        values = self.unchecked(points, derivative, known)
        finite = np.isfinite(values)
        if not finite.all():
            subject = "its derivative is" if derivative else "it is"
            raise InputError(
                f"{self.label}: {subject} not a finite real number at "
                f"{self.describe(points, int(finite.argmin()), known)}; "
                "change it, or the domain, so that it is finite everywhere"
            )
        return values

    def unchecked(
        self, points: Array, derivative: Slopes = (), known: Known | None = None
    ) -> Array:
        """The same for a search that may stray outside the domain, where they may not be finite."""
        check_clock()
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.within(points, derivative, known or {}, {}), len(points))

    def within(
        self, points: Array, derivative: Slopes, known: Known, done: dict[Any, Any]
    ) -> Array | float:
        """As a part of another function. Parts that are shared are `done` only once."""
        if (self, derivative) in done:
            return cast(Array, done[self, derivative])
        axes = tuple(axis for axis in derivative if isinstance(axis, int))
        return self._evaluate(points, axes) if axes == derivative else 0.0

    def with_values(self, values: Values, done: dict["Function", "Function"]) -> "Function":
        """With other values for its parameters."""
        return self

    def parameter_slopes(self, points: Array, known: Known, done: dict[Any, Any]) -> Values:
        """The derivative in each parameter, or in a profile's own value at each point."""
        return {name: self.within(points, (name,), known, done) for name in self.parameters}

    def partials(self, points: Array, axes: Sequence[int]) -> list[Array | float]:
        """Several first derivatives, which may share their work."""
        return [self._evaluate(points, (axis,)) for axis in axes]

    def describe(self, points: Array, row: int, known: Known | None) -> str:
        own = {name: each for name, each in (known or {}).items() if name in self.variables}
        values = (np.broadcast_to(each, len(points))[row] for each in own.values())
        return describe_point([*self.coordinates, *own], [*points[row], *values])

    def structure(self) -> Sequence[Ridge | GridValues]:
        """The parts in which a layer could hide. A function with none can only be sampled."""
        return ()

    def gradient(self, points: Array, known: Known | None = None) -> Array:
        """Shape (d, N)."""
        return np.stack([self(points, (axis,), known) for axis in range(points.shape[1])])

    def hessian(self, points: Array) -> Array:
        """Shape (d, d, N)."""
        dimension = points.shape[1]
        hessian = np.empty((dimension, dimension, len(points)))
        for i in range(dimension):
            for j in range(i, dimension):
                hessian[i, j] = hessian[j, i] = self(points, (i, j))
        return hessian

    @abstractmethod
    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float: ...


def require_positive(
    function: Function,
    points: Array,
    values: Array,
    known: Known | None = None,
    or_zero: bool = False,
) -> Array:
    """The function's `values` at the points, once they are seen to be above zero."""
    if (least := values.min()) < 0 or not (least or or_zero):
        place = function.describe(points, int(values.argmin()), known)
        wanted = "not be negative" if or_zero else "be positive throughout the domain"
        raise InputError(f"{function.label}: it is {least:.3g} at {place}; it must {wanted}")
    return values
