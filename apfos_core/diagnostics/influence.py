"""How each varied parameter acts on the data of an equation, judged at sample points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from apfos_core.arrays import Array
from apfos_core.functions.base import TIME, Function, Known, Values
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.physics.equation import HeatEquation

_SAMPLES = PROBES // 2  # Of each kind: scattered ones, and a discretisation's own.
# The data are nearly linear over a change that alters their slope by less than this share.
_NEARLY_LINEAR = 0.5
# φ is nearly linear in a coefficient, or in B, that changes by less than this share of itself.
_OF_A_COEFFICIENT, _OF_THE_FIELD = 0.5, 0.2
# φ is often linear in ε from zero up to about this, so ε counts as no smaller.
_SMALL_EPSILON = 0.01
# A change is cut by this factor until the data are nearly linear over it, at most so many times.
_CUT, _MOST_CUTS = 3.0, 30
# Data that are linear in a parameter are taken to stay so up to this many times their own size.
_FAR = 1e6
# In place of an amplitude of zero, this shows the parameters that shape what it multiplies.
_HARDLY_ZERO = 1e-100
# The samples have met a feature once so many of them lie within this share of its peak.
_HITS, _NEAR_PEAK = 4, 0.1
# A parameter that no sample feels is taken for an amplitude if it is below this.
_SMALL_AMPLITUDE = 1e-3
# A slope is plain if a polynomial of this degree follows it to this share of its size.
_PLAIN_DEGREE, _PLAIN = 8, 0.02
# A slope has kept its shape while it is within this share of a multiple of what it was.
_SAME_SHAPE = 0.2


class Reach(NamedTuple):
    """How far a parameter may move, in multiples of some direction.

    Attributes:
        natural: A change over which the data are nearly linear, and change by at most their size.
        linear: A change over which they are nearly linear, which may be far greater.
        share: The share of their size by which the data change over the natural one.
    """

    natural: float
    linear: float
    share: float


@dataclass(frozen=True)
class _Site:
    """The samples inside or on one `face`. `cube` has their places, and any times, from 0 to 1."""

    face: str | None
    points: Array
    cube: Array
    known: Known


class _Slope(NamedTuple):
    """The derivative of one datum at a site; shape (k, N).

    A change in the datum is measured against its `size`, and φ is nearly linear in it up to the
    `limit`, which is infinite for a source or a wall's datum.
    """

    site: _Site
    values: Array
    size: float
    limit: Array | float


class Influence:
    """The slopes of an equation's data in the parameters that have these `values`.

    Half of the samples are drawn from the `quadratures` and from between the `times` of a
    solution, since those crowd on the narrow features that scattered points would miss.
    """

    def __init__(
        self,
        equation: HeatEquation,
        values: Values,
        quadratures: Sequence[Quadrature],
        times: Array | None,
    ) -> None:
        self._equation, self._values = equation, values
        faces = {None, *(face for each, face in equation.functions() if each.parameters - {TIME})}
        self._sites = {face: _site(equation, face, quadratures, times) for face in faces}
        self._slopes = self._slopes_at(values)
        self._awake = {k: np.where(v, v, _HARDLY_ZERO) for k, v in values.items()}
        is_awake = all(map(np.all, values.values()))
        self._awake_slopes = self._slopes if is_awake else self._slopes_at(self._awake)

    def is_idle(self, name: str) -> bool:
        """Whether its slope is zero everywhere: it is not used, or what it shapes has no height."""
        felt, awake = (_is_felt(each[name]) for each in (self._slopes, self._awake_slopes))
        return not self._slopes[name] or (awake and not felt)

    def is_singular(self, name: str) -> bool:
        """Whether its slope is infinite over a whole region, as that of a root is at zero."""
        equation = self._equation
        return any(
            np.isinf(each.unchecked(site.points, (name,), site.known)).sum() > _HITS
            for each, face in equation.functions()
            if name in each.parameters and (site := self._sites[face])
        )

    def acts_only_on_epsilon(self, name: str) -> bool:
        """Whether it changes nothing but the conduction along B."""
        equation = self._equation
        users = [each for each, _ in equation.functions() if name in each.parameters]
        return users == [equation.epsilon] and name not in equation.field.parameters

    def in_proportion(self, name: str, direction: Array) -> float:
        """For such a parameter, the move along a direction that changes ε by a modest share."""
        (slope,), values = self._slopes[name], self._epsilon_at(self._values)
        heights = np.abs(slope.values[0]) * np.abs(direction).max()
        felt = heights > 0
        return float((_OF_A_COEFFICIENT * values[felt] / heights[felt]).min(initial=np.inf))

    def is_plain(self, name: str) -> bool:
        """Whether its slopes are so smooth that any discretisation sees all of them."""
        equation = self._equation
        # The solution is resolved in any case, so its own features are left out.
        for slope in self._slopes_in(equation, name, with_mean_phi=True):
            cube, values = slope.site.cube, slope.values.T
            tables = [chebyshev.chebvander(2 * each - 1, _PLAIN_DEGREE) for each in cube.T]
            terms = np.column_stack(
                [
                    np.prod([table[:, k] for table, k in zip(tables, degrees, strict=True)], axis=0)
                    for degrees in product(range(_PLAIN_DEGREE + 1), repeat=len(tables))
                    if sum(degrees) <= _PLAIN_DEGREE
                ]
            )
            misfit = values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
            if np.abs(misfit).max() > _PLAIN * np.abs(values).max():
                return False
        return True

    def reach(self, name: str, direction: Array, most: float) -> Reach:
        """How far it may move along a `direction` of its own shape, up to the `most` allowed."""
        slopes, span = self._slopes[name], float(np.abs(direction).max())
        unit = max(float(np.abs(self._values[name]).max()), 1.0) / span
        if not _is_felt(slopes):
            value = float(np.abs(self._values[name]).max())
            change = min(unit if value < _SMALL_AMPLITUDE else value / span, most)
            return Reach(change, change, 1.0)
        with np.errstate(all="ignore"):
            heights = [(each, span * np.abs(each.values).max(axis=0)) for each in slopes]
            limit = min(most, *(np.nanmin(each.limit / height) for each, height in heights))
            whole = min((each.size or np.inf) / height.max() for each, height in heights)
        natural = min(limit, whole if np.isfinite(whole) else unit)
        # The samples may hold only the far tail of a feature, which says nothing of its height.
        is_met = any(_hits(each.values) >= _HITS for each in slopes)
        natural = natural if is_met else min(natural, unit)
        linear = min(limit, _FAR * max(natural, unit)) if is_met else natural
        for cuts in range(_MOST_CUTS):
            if self._is_linear(name, linear * direction):
                break
            linear = linear / _CUT if cuts else min(linear / _CUT, natural, unit)
        natural = min(natural, linear)
        return Reach(natural, linear, natural / whole if np.isfinite(whole) else 1.0)

    def has_same_shapes(self, values: Values) -> bool:
        """Whether at these other values each slope is much as it was, but for a factor.

        A derivative in ε has layers whose width goes with ε, so for it ε must be much the same too.
        """
        if any(np.shape(each) != np.shape(self._values[name]) for name, each in values.items()):
            return False
        if any(map(self.acts_only_on_epsilon, values)):
            now, before = map(self._epsilon_at, (values, self._values))
            if (np.abs(now - before) > _OF_A_COEFFICIENT * before).any():
                return False
        for name, slopes in self._slopes_at(values).items():
            for new, old in zip(slopes, self._slopes[name], strict=True):
                now, before = (_normalised(each.values) for each in (new, old))
                factor = (now * before).sum() / ((before**2).sum() or 1)
                if np.abs(now - factor * before).max() > _SAME_SHAPE:
                    return False
        return True

    def _epsilon_at(self, values: Values) -> Array:
        epsilon, site = self._equation.with_values(values).epsilon, self._sites[None]
        assert isinstance(epsilon, Function)
        return epsilon.unchecked(site.points, (), site.known)

    def _is_linear(self, name: str, change: Array) -> bool:
        moved = self._equation.with_values(self._awake | {name: self._awake[name] + change})
        for new, old in zip(self._slopes_in(moved, name), self._awake_slopes[name], strict=True):
            gap = np.hypot.reduce(np.ravel(new.values - old.values))
            if not gap <= _NEARLY_LINEAR * np.hypot.reduce(old.values.ravel()):
                return False
        return True

    @np.errstate(all="ignore")
    def _slopes_at(self, values: Values) -> dict[str, list[_Slope]]:
        """For all the parameters in one pass, so that a hundred cost little more than one."""
        equation = self._equation.with_values(values)
        found: dict[str, list[_Slope]] = {name: [] for name in values}
        for function, face in equation.functions():
            if not function.parameters.isdisjoint(values):
                site = self._sites[face]
                measures = _measures(equation, function, site)
                for name, slope in function.parameter_slopes(site.points, site.known, {}).items():
                    if name in found:
                        found[name].append(_Slope(site, _as_rows(slope, site), *measures))
        for name in equation.field.parameters.intersection(values):
            found[name].append(self._field_slope(equation, name))
        return found

    def _slopes_in(
        self, equation: HeatEquation, name: str, with_mean_phi: bool = False
    ) -> Iterator[_Slope]:
        """For one parameter, in the same order, and without their measures."""
        for function, face in equation.functions():
            if name in function.parameters:
                site = self._sites[face]
                known = dict(site.known)
                if with_mean_phi and "phi" in known:
                    known["phi"] = float(np.mean(known["phi"]))
                slope = function.unchecked(site.points, (name,), known)
                yield _Slope(site, _as_rows(slope, site), 0.0, np.inf)
        if name in equation.field.parameters:
            yield self._field_slope(equation, name)

    def _field_slope(self, equation: HeatEquation, name: str) -> _Slope:
        field, site = equation.field, self._sites[None]
        strengths = (np.abs(part(site.points)).max() for part in (field.vector, field.guide))
        size = float(next(each for each in strengths if each))
        slope = np.vstack(field.parameter_slope(site.points, name))
        return _Slope(site, slope, size, _OF_THE_FIELD * size)


def _site(
    equation: HeatEquation, face: str | None, quadratures: Sequence[Quadrature], times: Array | None
) -> _Site:
    geometry, random = equation.geometry, np.random.default_rng(0)
    parts = [scattered(geometry, _SAMPLES, face=face).over(equation.end)]
    for own in (each for each in quadratures if each.face == face):
        some = own.some(random.permutation(len(own.weights))[:_SAMPLES])
        if times is not None:
            places = random.uniform(0, len(times) - 1, len(some.weights))
            some = replace(some, times=np.interp(places, np.arange(len(times)), times))
        parts.append(some)
    knowns = list(map(equation.known_at, parts))
    known = {key: np.concatenate([each[key] for each in knowns]) for key in knowns[0]}
    cube = np.vstack([each.reference for each in parts])
    if equation.end:
        cube = np.column_stack([cube, known[TIME] / equation.end])
    return _Site(face, np.vstack([each.points for each in parts]), cube, known)


def _measures(
    equation: HeatEquation, function: Function, site: _Site
) -> tuple[float, Array | float]:
    """The `size` and the `limit` of a slope of this function."""
    values = np.abs(_as_rows(function.unchecked(site.points, (), site.known), site)[0])
    if function is equation.epsilon:
        return float(values.max()) + _SMALL_EPSILON, _OF_A_COEFFICIENT * (values + _SMALL_EPSILON)
    is_coefficient = function in (equation.conductivity, equation.capacity)
    return float(values.max()), _OF_A_COEFFICIENT * values if is_coefficient else np.inf


def _as_rows(values: Array | float, site: _Site) -> Array:
    row = np.broadcast_to(values, (1, len(site.points)))
    return np.where(np.isfinite(row), row, 0)


def _is_felt(slopes: list[_Slope]) -> bool:
    return any(each.values.any() for each in slopes)


def _normalised(values: Array) -> Array:
    return np.asarray(values / (np.abs(values).max() or 1))


def _hits(values: Array) -> int:
    return int((np.abs(_normalised(values)) > _NEAR_PEAK).sum())
