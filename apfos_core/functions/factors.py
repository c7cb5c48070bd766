"""Tells from how a function is written whether its dependence on φ is the same everywhere.

Samples could not show that, since they may miss a thin layer in which it is different.
"""

import numpy as np

from apfos_core.functions.base import Function, Ridge
from apfos_core.functions.composite import Composite, Parameter, Variable
from apfos_core.functions.formula import Formula
from apfos_core.functions.spline import Tabulated


def varies_in_place(function: Function) -> bool:
    """Whether it may depend on anything but φ."""
    if isinstance(function, Composite):
        return any(varies_in_place(each) for group in _factors(function) for each in group)
    if isinstance(function, Formula):
        return any(function.factor_axes)
    if isinstance(function, Parameter):
        return function.is_timed
    return not isinstance(function, Variable) or function.label != "phi"


def is_separable(function: Function) -> bool:
    """Whether it is written as a function of φ times one of position and time."""
    return isinstance(function, Composite) and all(
        not any("phi" in each.variables for each in group) or not any(map(varies_in_place, group))
        for group in _factors(function)
    )


def _factors(function: Composite) -> list[list[Function]]:
    """The inputs that each factor of the function uses. A callable may use them all."""
    outer, inputs = function.outer, function.inputs
    if isinstance(outer, Formula):
        return [[inputs[k] for k in axes] for axes in outer.factor_axes]
    if isinstance(outer, Tabulated):
        return [[each for k, each in enumerate(inputs) if np.isfinite(outer.span(k)[0])]]
    ridges = [each for each in outer.structure() if isinstance(each, Ridge)]
    return [[inputs[k] for k in ridges[0].axes] if ridges else inputs]
