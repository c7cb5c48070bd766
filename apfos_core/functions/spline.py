"""A function given by values on a rectangular grid."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from apfos_core.arrays import Array, Derivative
from apfos_core.functions.base import Function

_DEGREE = 5


class GridSpline(Function):
    """The quintic spline through `values`, which has one dimension for each of `axes`."""

    def __init__(
        self, axes: Sequence[Array], values: Array, label: str, coordinates: tuple[str, ...]
    ) -> None:
        super().__init__(label, coordinates)
        knots = []
        for nodes in axes:
            along_axis = make_interp_spline(nodes, values, k=_DEGREE)
            knots.append(along_axis.t)
            values = np.moveaxis(along_axis.c, 0, -1)
        self._spline = NdBSpline(tuple(knots), values, _DEGREE)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        orders = tuple(derivative.count(axis) for axis in range(points.shape[1]))
        return np.asarray(self._spline(points, nu=orders))
