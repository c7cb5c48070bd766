"""Functions given by values on a rectangular grid."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from apfos_core.arrays import Array, Derivative
from apfos_core.errors import InputError
from apfos_core.functions.base import Function

QUINTIC = 5
# Admits a grid whose ends were printed with six digits.
_SLACK = 1e-5


class GridSpline(Function):
    """The spline through `values`, which has one dimension for each of `axes`.

    Along the axes numbered in `periodic`, the last values must repeat the first.
    """

    def __init__(
        self,
        axes: Sequence[Array],
        values: Array,
        label: str,
        coordinates: tuple[str, ...],
        degree: int = QUINTIC,
        periodic: Collection[int] = (),
    ) -> None:
        super().__init__(label, coordinates)
        knots, degrees = [], []
        for axis, nodes in enumerate(axes):
            degrees.append(min(degree, len(nodes) - 1))
            ends = "periodic" if axis in periodic and degrees[-1] > 1 else None
            along_axis = make_interp_spline(nodes, values, k=degrees[-1], bc_type=ends)
            knots.append(along_axis.t)
            values = np.moveaxis(along_axis.c, 0, -1)
        self._spline = NdBSpline(tuple(knots), np.ascontiguousarray(values), tuple(degrees))

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        orders = tuple(derivative.count(axis) for axis in range(points.shape[1]))
        return np.asarray(self._spline(points, nu=orders))


class Tabulated(Function):
    """A spline over the coordinates that have several `nodes`, and constant along the others.

    Its user must `require_cover`. `periods` has the length of each periodic coordinate, whose nodes
    may stop one step short of it.
    """

    def __init__(
        self,
        nodes: Mapping[str, Array],
        values: Array,
        label: str,
        coordinates: tuple[str, ...],
        degree: int,
        periods: Mapping[str, float],
    ) -> None:
        super().__init__(label, coordinates)
        self._stated = nodes
        nodes = {name: along for name, along in nodes.items() if len(along) > 1}
        self._nodes, self._periods = dict(nodes), {}
        self._axes = [coordinates.index(name) for name in nodes]
        for k, (name, along) in enumerate(nodes.items()):
            period = periods.get(name, np.inf)
            gap = along[0] + period - along[-1]
            repeats = abs(gap) <= _SLACK * np.ptp(along) and _ends_agree(values, k)
            if repeats or _SLACK * period < gap < 1.01 * np.diff(along).max():
                count = len(along) - repeats
                self._nodes[name] = np.append(along[:count], along[0] + period)
                values, self._periods[k] = values.take([*range(count), 0], k), period
        axes = list(self._nodes.values())
        self._spline = GridSpline(axes, values, label, tuple(nodes), degree, self._periods)

    def require_cover(self, points: Array) -> None:
        wrapped = [self._axes[k] for k in self._periods]
        for name, nodes in self._stated.items():
            axis = self.coordinates.index(name)
            along, slack = points[:, axis], _SLACK * (np.ptp(nodes) or abs(nodes[0]))
            beyond = along.min() < nodes[0] - slack or along.max() > nodes[-1] + slack
            if beyond and axis not in wrapped:
                raise InputError(
                    f"{self.label}: its grid runs from {name} = {nodes[0]:g} to {nodes[-1]:g}, but "
                    f"is needed from {along.min():g} to {along.max():g}; check its units, or "
                    "extend it"
                )

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        if not (len(points) and set(derivative) <= set(self._axes)):
            return 0.0
        own, starts = points[:, self._axes], [nodes[0] for nodes in self._nodes.values()]
        for k, period in self._periods.items():
            own[:, k] = starts[k] + (own[:, k] - starts[k]) % period
        return self._spline(own, tuple(self._axes.index(axis) for axis in derivative))


def _ends_agree(values: Array, axis: int) -> bool:
    gap = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
    return bool(gap <= 10 * _SLACK * np.abs(values).max())
