"""Spreads a datum's jumps and narrow peaks in φ over a given width, and keeps their integrals.

Each ridge h(g) that has such a feature is convolved with a Gaussian. Only a ridge on which the
datum depends linearly is touched, since the integral of any other would not be kept.
"""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Derivative
from apfos_core.diagnostics.bands import Band
from apfos_core.functions.antiderivative import Antiderivative
from apfos_core.functions.base import Function, Known
from apfos_core.functions.composite import Composite, Parameter, Variable
from apfos_core.functions.formula import Formula
from apfos_core.functions.spline import Tabulated
from apfos_core.functions.tree import (
    PRODUCT,
    SUM,
    SYMBOL,
    Operation,
    Tree,
    evaluate,
    fold,
    joined,
    symbol,
)
from apfos_core.functions.vocabulary import slope
from apfos_core.support.deferred import special

Profile = Callable[[Array], Array]

#: The smoothed datum is the stated one again at this many widths from the nearest feature.
REACH = 7.0
# In widths: the Gaussian has fallen to 1e-7 here, and the smoothing begins to fade out.
_TAIL = 4.0
_PRECISION = 1e-9  # Of the tables, far below the error that smoothing itself makes.
_GAUSS = legendre.leggauss(8)
# Trees are told apart by the names of their operations, so each table needs one of its own.
_NUMBERS = count()
_CORE = 10**6  # The axis of a symbol that no formula has.


class _Zone:
    """A profile h, convolved with exp(−(g/width)²) from the first to the last of the `places`."""

    def __init__(self, profile: Profile, places: Array, width: float) -> None:
        self._profile, self._width, self._ends = profile, width, (places.min(), places.max())
        self.zone = self._ends[0] - REACH * width, self._ends[1] + REACH * width
        cuts = np.union1d(self._even(REACH + _TAIL), places)
        cuts = Antiderivative.of(self._stated, cuts[None], _PRECISION, cuts[0]).cuts[0]
        halves = np.diff(cuts)[:, None] / 2
        self._nodes = (cuts[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        self._masses = (halves * _GAUSS[1]).ravel() * self._stated(self._nodes)
        self._table = Antiderivative.of(self._blended, self._even(REACH)[None], _PRECISION, cuts[0])

    def __call__(self, levels: Array, order: int, stated: Array) -> Array:
        """Its value or its slope. Outside the zone, that is the `stated` one."""
        inside = np.clip(levels, *self.zone)
        own = self._table.curvature(inside) if order else self._table.with_slope(inside)[1]
        return np.where(inside == levels, own, stated)

    def _even(self, reach: float) -> Array:
        low, high = self._ends[0] - reach * self._width, self._ends[1] + reach * self._width
        return np.linspace(low, high, 2 + int((high - low) / self._width))

    def _stated(self, levels: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._profile(levels.ravel()), levels.size)
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(levels.shape)

    def _blended(self, levels: Array) -> Array:
        parts = np.array_split(levels.ravel(), 1 + levels.size // 256)
        kernels = (np.exp(-(((each[:, None] - self._nodes) / self._width) ** 2)) for each in parts)
        smooth = np.concatenate([each @ self._masses for each in kernels]).reshape(levels.shape)
        smooth /= self._width * np.sqrt(np.pi)
        beyond = np.maximum(self._ends[0] - levels, levels - self._ends[1]) / self._width
        share = special.erfc(2 * (beyond - (REACH + _TAIL) / 2 + 0.5)) / 2
        return np.asarray(share * smooth + (1 - share) * self._stated(levels))


def smoothed(
    function: Function, bands: list[Band], width: float, points: Array, known: Known
) -> Function:
    """The function with those bands spread over the `width`, or itself if none of them can be.

    Args:
        function: A datum that depends on φ.
        bands: Its own, as `bands_of` finds them.
        width: That of the Gaussian, in φ's units.
        points: Some of those where it is used. They give the scale of a band that moves.
        known: Any variable other than φ that it needs there.
    """
    if not (bands and isinstance(function, Composite) and "phi" in function.variables):
        return function
    own = [each for each in bands if each.label == function.label]
    inputs, outer = function.inputs, function.outer
    axes = [
        k for k, each in enumerate(inputs) if isinstance(each, Variable) and each.label == "phi"
    ]
    if isinstance(outer, Formula):
        rewriting = _Rewriting(function, own, width, points, known)
        outer = outer.rewritten(rewriting.smoothed)
        inputs = [
            smoothed(each, bands, width, points, known) if k in rewriting.linear else each
            for k, each in enumerate(inputs)
        ]
    elif isinstance(outer, Tabulated) and own and [e.axes for e in outer.structure()] == [axes]:
        outer = _SmoothedTable(outer, axes[0], np.array([each.value for each in own]), width)
    if outer is function.outer and inputs == function.inputs:
        return function
    changed = copy(function)
    Composite.__init__(changed, outer, inputs[len(function.coordinates) :], function.coordinates)
    return changed


class _Rewriting:
    """Walks down the sums and products of a formula to the ridges in φ, and smooths those."""

    def __init__(
        self, function: Composite, bands: list[Band], width: float, points: Array, known: Known
    ) -> None:
        inputs, self._bands, self._width = function.inputs, bands, width
        self._inputs, self._points, self._known = inputs, points, known
        self._with_phi = {k for k, each in enumerate(inputs) if "phi" in each.variables}
        self._phi = next((k for k in self._with_phi if isinstance(inputs[k], Variable)), -1)
        self._numbers = {symbol(k): e.value for k, e in enumerate(inputs) if type(e) is Parameter}
        self._met, self._buried = set[int](), set[int]()

    @property
    def linear(self) -> set[int]:
        """The inputs in φ that the formula holds only as factors of its terms."""
        return self._met - self._buried

    def smoothed(self, tree: Tree) -> Tree:
        """The branch, with each ridge that it holds linearly replaced by a smooth one."""
        if not (held := tree.axes & self._with_phi):
            return tree
        if tree.operation is SYMBOL:
            self._met |= held
            return tree
        if held == {self._phi} and (core := self._core(tree)):
            return self._ridge(tree, core)
        if tree.operation is SUM:
            return Tree(SUM, *map(self.smoothed, tree.branches))
        if tree.operation is PRODUCT:
            groups = defaultdict[Tree, list[Tree]](list)
            for each in tree.branches:
                groups[self._core(each) or each].append(each)
            stated = [joined(PRODUCT, each) for each in groups.values()]
            factors = list(map(self.smoothed, stated))
            # The product of two smoothed peaks would not have the integral of the stated one.
            if sum(new != old for new, old in zip(factors, stated, strict=True)) == 1:
                return Tree(PRODUCT, *factors)
            return tree
        self._buried |= held
        return tree

    def _core(self, tree: Tree) -> Tree | None:
        """The g of which the branch is a function, if there is one and it is linear in φ."""
        if self._phi not in tree.axes:
            return None
        if all(axis == self._phi or symbol(axis) in self._numbers for axis in tree.axes):
            return symbol(self._phi)
        varying = [each for each in tree.branches if each.axes]
        if len(cores := set(map(self._core, varying))) == 1 and None not in cores:
            return cores.pop()
        is_plain = tree.axes & self._with_phi == {self._phi}
        return tree if is_plain and self._phi not in slope(tree, self._phi, {}).axes else None

    def _ridge(self, tree: Tree, core: Tree) -> Tree:
        is_fixed = core.operation is SYMBOL
        if is_fixed:
            places, width = [each.value for each in self._bands if not each.locus], self._width
        else:
            known = {**self._known, "phi": 0.0}
            values = {
                symbol(k): self._inputs[k].unchecked(self._points, known=known) for k in core.axes
            }
            levels = evaluate(core, dict(values))
            rise = np.abs(evaluate(slope(core, self._phi, {}), values))
            width = self._width * float(np.median(rise))
            # A band belongs to this ridge if its locus is g less a number, which is then its place.
            gaps = (levels - each.side(self._points, known) for each in self._bands if each.locus)
            places = [float(each[0]) for each in gaps if np.ptp(each) < 1e-9 * width]
        if tree == core or not places or not width > 0:
            return tree

        rises = [tree, _slope_in(tree, core)]

        def stated(order: int, levels: Array) -> Any:
            return evaluate(rises[order], self._numbers | {core: levels, symbol(_CORE): levels})

        clusters = _clusters(np.unique(places), width)
        clusters = [each for each in clusters if _is_sharp(partial(stated, 0), each, width)]
        return _as_branch(_SmoothedProfile(stated, clusters, width), core) if clusters else tree


def _slope_in(tree: Tree, core: Tree) -> Tree:
    """The derivative of a branch in its core, for which a spare symbol then stands."""

    def rebuilt(node: Tree, below: list[Tree]) -> Tree:
        return Tree(node.operation, *below, value=node.value)

    return slope(fold(tree, {core: symbol(_CORE)}, rebuilt), _CORE, {})


def _clusters(places: Array, width: float) -> list[Array]:
    """Rising places, in groups whose zones do not overlap."""
    return np.split(places, 1 + np.flatnonzero(np.diff(places) > (2 * REACH + _TAIL) * width))


def _is_sharp(profile: Profile, places: Array, width: float) -> bool:
    """Whether this profile has the feature at those places, rather than another in the formula."""
    near = np.union1d(places, (places[1:] + places[:-1]) / 2)
    near = np.union1d(near, np.linspace(near[0] - width / 4, near[-1] + width / 4, 33))
    with np.errstate(all="ignore"):
        values = np.nan_to_num(np.broadcast_to(profile(near), near.shape))
    fitted = np.polynomial.Chebyshev.fit(near, values, 6)(near)
    return bool(np.abs(values - fitted).max() > 1e-6 * np.abs(values).max())


def _as_branch(curve: "_SmoothedProfile", core: Tree) -> Tree:
    """The curve at the core, as one operation, in which no search finds the stated features."""
    name = f"smoothed {next(_NUMBERS)}"
    rise = Operation(name + "'", partial(curve, 1))
    return Tree(Operation(name, partial(curve, 0), lambda level: [Tree(rise, level)]), core)


class _SmoothedProfile:
    """A profile with some clusters of features smoothed. `stated` takes an order of derivative."""

    def __init__(
        self, stated: Callable[[int, Array], Array], clusters: list[Array], width: float
    ) -> None:
        self._stated = stated
        self._parts = [_Zone(partial(stated, 0), each, width) for each in clusters]

    def __call__(self, order: int, levels: Array) -> Array:
        levels = np.asarray(levels)
        values = self._stated(order, levels)
        for part in self._parts:
            values = part(levels, order, values)
        return values


class _SmoothedTable(Function):
    """A table over φ alone."""

    def __init__(self, table: Tabulated, axis: int, places: Array, width: float) -> None:
        super().__init__(table.label, table.coordinates)
        self._table, self._axis = table, axis
        self._curve = _SmoothedProfile(self._stated, _clusters(np.unique(places), width), width)

    def _stated(self, order: int, phi: Array) -> Array:
        inside = phi.clip(*self._table.span(self._axis))
        points = np.repeat(inside[:, None], len(self.coordinates), axis=1)
        values = self._table.unchecked(points, (self._axis,) * order)
        return np.where(inside == phi, values, 0) if order else values

    def _evaluate(self, points: Array, derivative: Derivative) -> Array | float:
        if any(axis != self._axis for axis in derivative):
            return 0.0
        return self._curve(len(derivative), points[:, self._axis])
