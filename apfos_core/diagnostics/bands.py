"""Finds the jumps, kinks and narrow features that the data have in φ.

φ is searched as a coordinate is for layers. A formula is split into ridges h(g), where g may hold
position as well as φ, and interval arithmetic shows where h changes quickly. A table is searched
at its nodes, and a callable can only be sampled.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.diagnostics.profiles import Division, divide
from apfos_core.functions.base import TIME, Function, GridValues, Known, Ridge
from apfos_core.functions.composite import Clock, Composite, Parameter
from apfos_core.functions.formula import Formula
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import PROBES, scattered, spread_times
from apfos_core.physics.equation import HeatEquation
from apfos_core.residuals.scheme import Formulation
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.messages import InputError

#: A smooth feature that is wider than this share of φ's range is met by any first sample.
NARROW = 0.05
# A feature that moves is listed at this many of the values that it takes.
_PLACES = 5
# A callable is first sampled at this many even values of φ, at each of those places.
_SAMPLES = 8193
# Samples are added wherever two neighbours differ by this share of the function's range.
_VARIATION, _MOST_SAMPLES = 0.05, 50_000
# The range is rounded outwards to this share of its width, so that nearby ranges share a search.
_ROUNDING = 1 / 16
# Bands are sought over these multiples of the expected range, since a callable is only sampled. No
# solution is taken to go further than the last.
_STRETCHES = 1.0, 30.0, 1e6

#: A function of points (N, d) and of the variables there, φ among them.
Level = Callable[[Array, Known], Array]


@dataclass(frozen=True)
class Band:
    """A "jump", "kink" or "steep" stretch of the function with this `label`, at φ = `value`.

    `face` is that of a wall's condition, or None inside. `width` is that of the narrower smooth
    piece beside it, in φ's units. A feature whose value moves with position or time is listed at
    several of its values. If it comes from a formula, those entries share one `locus`: a function
    that changes sign across the feature, wherever that is.
    """

    label: str
    face: str | None
    kind: str
    value: float
    width: float
    locus: Level | None = field(default=None, compare=False, repr=False)

    def side(self, points: Array, known: Known) -> Array:
        """A number that changes sign across the band, at points where φ is `known`."""
        if self.locus:
            return self.locus(points, known)
        return np.broadcast_to(known["phi"] - self.value, len(points))


def find_bands(equation: HeatEquation, low: float, high: float) -> list[Band]:
    """The bands of all the equation's data that reach into the range of φ from `low` to `high`."""
    found = (
        band
        for function, face in equation.functions()
        for band in bands_of(function, equation.geometry, face, low, high)
    )
    return list(dict.fromkeys(found))


def bands_of(
    function: Function, geometry: Geometry, face: str | None, low: float, high: float
) -> list[Band]:
    """The bands of one function, inside the domain or on one face, in rising order of φ."""
    if "phi" not in function.variables or not np.isfinite(high - low):
        return []
    # A uniform φ still needs a range to be searched in.
    span = max(high - low, 1e-6 * max(abs(low), abs(high))) or 1.0
    unit = _ROUNDING * 2 ** np.floor(np.log2(span))
    first, last = unit * (np.ceil(low / unit) - 1), unit * (np.floor(high / unit) + 1)
    found = [
        band
        for band in _search(function, geometry, face, float(first), float(last))
        if low <= band.value + _reach(band) and band.value - _reach(band) <= high
    ]
    return sorted(found, key=lambda band: band.value)


def is_sharp(band: Band, span: float, bounds: tuple[float, float]) -> bool:
    """Whether Newton's method needs help with the band, where φ covers a range of this `span`.

    It needs none with a bend beside one of the `bounds` at which the formulas lose their values,
    such as that of 1 + φ^2.5, since its steps are short there anyway.
    """
    room = min(span, 2 * (band.value - bounds[0]), 2 * (bounds[1] - band.value))
    return band.kind == "jump" or band.width < NARROW * room


def expected_range(formulation: Formulation, stretch: float = 1.0) -> tuple[float, float]:
    """The least and the greatest φ that the walls, the start and the heating lead one to expect.

    The range is `stretch` times as wide as that, as far as the formulas have values.
    """
    scales, state = formulation.scales, formulation.equation.state
    ends = scales.offset + scales.temperature * np.array([-stretch, stretch])
    low, high = (ends.clip(*state.bounds) if state else ends).tolist()
    return low, high


def may_have_bands(formulation: Formulation) -> bool:
    """Whether the data have any band, even far beyond the expected range of φ."""
    parts = (each for each in formulation.equation.parts if isinstance(each, Composite))
    # Samples over so wide a range would show nothing.
    if any("phi" in each.variables and not isinstance(each.outer, Formula) for each in parts):
        return True
    return bool(find_bands(formulation.equation, *expected_range(formulation, _STRETCHES[-1])))


def sharp_bands_of(
    formulation: Formulation, function: Function | None, face: str | None = None
) -> list[tuple[Band, float]]:
    """The function's sharp bands, however far from the expected range of φ.

    With each comes the range that φ would cover if it went so far.
    """
    state, found = formulation.equation.state, {}
    if not (function and state and "phi" in function.variables):
        return []
    low, high = expected_range(formulation)
    for stretch in _STRETCHES:
        ends = expected_range(formulation, stretch)
        for band in bands_of(function, formulation.geometry, face, *ends):
            span = max(high, band.value) - min(low, band.value)
            if is_sharp(band, span, state.bounds):
                found[band] = span
    return list(found.items())


def range_of(temperature: Temperature) -> tuple[float, float]:
    """The least and the greatest φ at scattered points, inside and on the walls, over the run."""
    geometry, end = temperature.geometry, temperature.formulation.equation.end
    sites = [scattered(geometry, PROBES // 16, face=face) for face in geometry.faces]
    sites.append(scattered(geometry, PROBES // 2))
    phi = np.concatenate([temperature.phi_at(each.over(end)) for each in sites])
    return float(phi.min()), float(phi.max())


def require_no_jump_crossed(temperature: Temperature, formulation: Formulation) -> None:
    """Refuse derivatives of a solution that crosses a jump in φ, or a latent heat.

    A change in any parameter moves the contour on which the jump lies, and the linearised equation
    has no term for that. The tangents of a step in time do not settle across a latent heat.
    """
    equation = formulation.equation
    if not (equation.is_nonlinear and may_have_bands(formulation)):
        return
    assert equation.state
    low, high = range_of(temperature)
    for band in find_bands(equation, low, high):
        is_stored = bool(
            equation.end and equation.capacity and band.label == equation.capacity.label
        )
        if band.kind == "jump" or (is_stored and is_sharp(band, high - low, equation.state.bounds)):
            what = "jumps" if band.kind == "jump" else "has a narrow feature"
            raise InputError(
                f"{band.label}: it {what} at phi = {band.value:.4g}, which the solution crosses, "
                "and derivatives in the parameters would be wrong there; write it smoothly, over "
                f"at least {2 * NARROW * (high - low):.2g} in phi"
            )


def _reach(band: Band) -> float:
    """How far from its value a band changes the function quickly."""
    return band.width if band.kind == "steep" else 0.0


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _search(
    function: Function, geometry: Geometry, face: str | None, low: float, high: float
) -> tuple[Band, ...]:
    assert isinstance(function, Composite)
    survey = _BandSurvey(function, geometry, face, low, high)
    # Inner parts come first, since they add the values of φ at which the outer ones are sampled.
    parts = [each for each in reversed(function.parts()) if isinstance(each, Composite)]
    return tuple(band for part in parts if "phi" in part.variables for band in survey.bands(part))


class _BandSurvey:
    """One function over a range of φ, at scattered points and times."""

    def __init__(
        self, function: Composite, geometry: Geometry, face: str | None, low: float, high: float
    ) -> None:
        self._face, self._span, self._bounds = face, high - low, geometry.bounds
        self._points = scattered(geometry, PROBES // 8, face=face).points
        count = len(self._points)
        ends = [each.end for each in function.parts() if isinstance(each, Clock)]
        # The angle at which the field meets a wall is taken over all that it can be.
        self._known = {"b_n": spread_times(count, 1.0)[::-1]}
        self._known[TIME] = spread_times(count, max(ends, default=0.0))
        self._phis = np.linspace(low, high, 65)

    def bands(self, part: Composite) -> Iterator[Band]:
        """Those that the part's own outer function makes."""
        outer = part.outer
        if isinstance(outer, Formula):
            held = {k: e.value for k, e in enumerate(part.inputs) if type(e) is Parameter}
            ridges = outer.structure(held)
        else:
            ridges = [each for each in outer.structure() if isinstance(each, Ridge)]
        for ridge in ridges:
            if any("phi" in part.inputs[k].variables for k in ridge.axes):
                yield from self._of_ridge(part, ridge)
        if not isinstance(outer, Formula) and not (ridges and ridges[0].is_factor):
            yield from self._sampled(part)

    def _of_ridge(self, part: Composite, ridge: Ridge) -> Iterator[Band]:
        level = partial(_level, part, ridge)
        rows = np.arange(len(self._points))
        moves = np.any(np.ptp(self._on_grid(level, rows, self._phis[[1, 30, -2]]), axis=0) > 0)
        rows, phis = rows if moves else rows[:1], self._phis
        levels = self._on_grid(level, rows, phis)
        finite = levels[np.isfinite(levels)]
        if not (len(finite) and finite.max() > finite.min()):
            return
        low, high = float(finite.min()), float(finite.max())
        if moves:
            low, high = self._widened(part, ridge, low, high)
        for division in _divisions(ridge, low, high):
            if division.kind == "steep" and _is_power_law(ridge.profile, division):
                continue
            values, widths = self._crossings(level, rows, phis, levels, division)
            locus = partial(_beyond, level, division.place) if moves else None
            if moves and len(values) > _PLACES:
                order = np.argsort(values)[np.linspace(0, len(values) - 1, _PLACES).astype(int)]
                values, widths = values[order], widths[order]
            for value, width in zip(values.tolist(), widths.tolist(), strict=True):
                if division.kind != "steep" or width < NARROW * self._span:
                    self._phis = np.union1d(self._phis, [value])
                    yield Band(part.label, self._face, division.kind, value, width, locus)

    def _widened(
        self, part: Composite, ridge: Ridge, low: float, high: float
    ) -> tuple[float, float]:
        """A sampled range of g, widened since scattered points never quite meet its extremes."""
        others = [
            self._phis[[0, -1]] if each.label == "phi" else each.limits or (-np.inf, np.inf)
            for each in part.inputs[self._bounds.shape[1] :]
        ]
        least, most = ridge.span(np.column_stack([self._bounds, *others]))
        margin = (high - low) / 20
        return float(np.fmax(least, low - margin)), float(np.fmin(most, high + margin))

    def _crossings(
        self, level: Level, rows: Indices, phis: Array, levels: Array, division: Division
    ) -> tuple[Array, Array]:
        """Each φ at which g has the division's value at one of the points, and the width there."""
        gaps = levels - division.place
        row, column = np.nonzero(np.diff(gaps > 0, axis=1) & np.isfinite(np.diff(gaps, axis=1)))
        first, last = phis[column], phis[column + 1]
        before, after = gaps[row, column], gaps[row, column + 1]
        narrower = min(division.place - division.before, division.after - division.place)
        if not len(row):
            return self._nearest(phis, gaps, narrower)
        points, known = self._points[rows[row]], {k: e[rows[row]] for k, e in self._known.items()}
        values = sign_changes(
            lambda phi: level(points, known | {"phi": phi}) - division.place, first, last
        )
        return values, np.minimum(narrower * (last - first) / np.abs(after - before), self._span)

    def _nearest(self, phis: Array, gaps: Array, narrower: float) -> tuple[Array, Array]:
        """For a spot in φ and position together, which lies between the points: where g turns."""
        nearest = np.nan_to_num(np.abs(gaps), nan=np.inf).argmin()
        row, column = divmod(int(nearest), len(phis))
        if not 0 < column < len(phis) - 1:
            return np.empty(0), np.empty(0)
        around = slice(column - 1, column + 2)
        shares = (phis[around] - phis[column]) / self._span
        curvature, slope, _ = np.polyfit(shares, np.nan_to_num(gaps[row, around]), 2)
        if not curvature:
            return np.empty(0), np.empty(0)
        value = phis[column] - self._span * slope / (2 * curvature)
        return np.array([value]), np.array([self._span * np.sqrt(narrower / abs(curvature))])

    def _sampled(self, part: Composite) -> Iterator[Band]:
        """For a callable, or a table over φ and something else, at a few of the points."""
        low, high = self._phis[[0, -1]]
        phis = np.union1d(np.linspace(low, high, _SAMPLES), self._phis)
        for grid in part.outer.structure():
            if isinstance(grid, GridValues):
                for axis, nodes in zip(grid.axes, grid.nodes, strict=True):
                    if part.inputs[axis].label == "phi":
                        phis = np.union1d(phis, nodes.clip(low, high))
        found: list[Band] = []
        for row in range(_PLACES):
            section = _Sampled(partial(self._section, part, row), phis)
            for division in _divisions(section, low, high):
                place, kind, before, after = division
                width = min(place - before, after - place)
                is_new = not any(
                    each.kind == kind and abs(each.value - place) < min(width, each.width) / 1e3
                    for each in found
                )
                is_broad = width > NARROW * self._span or _is_power_law(section.profile, division)
                if is_new and not (kind == "steep" and is_broad):
                    found.append(Band(part.label, self._face, kind, float(place), float(width)))
        self._phis = np.union1d(self._phis, [each.value for each in found])
        yield from found

    def _section(self, part: Composite, row: int, phis: Array) -> Array:
        def values(points: Array, known: Known) -> Array:
            return part.unchecked(points, known=known)

        return np.asarray(self._on_grid(values, np.array([row]), phis)[0])

    def _on_grid(self, level: Level, rows: Indices, phis: Array) -> Array:
        """Its values at each of those points and each φ; shape (rows, phis)."""
        repeated = rows.repeat(len(phis))
        known = {name: each[repeated] for name, each in self._known.items()}
        values = level(self._points[repeated], known | {"phi": np.tile(phis, len(rows))})
        return values.reshape(len(rows), len(phis))


def sign_changes(function: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Where a function changes sign between `first` and `last`, for many such pairs at once."""
    before, after = function(first), function(last)
    found = first
    for count in range(60):
        # The secant is exact for a linear function, and halving closes in on any other.
        share = np.nan_to_num(before / (before - after), nan=0.5).clip(0, 1)
        found = first + (0.5 if count % 2 else share) * (last - first)
        gap = function(found)
        if not np.any(np.abs(gap) * (last - first) > 1e-15 * np.abs((after - before) * found)):
            break
        is_before = (gap > 0) == (before > 0)
        first, before = np.where(is_before, found, first), np.where(is_before, gap, before)
        last, after = np.where(is_before, last, found), np.where(is_before, after, gap)
    return found


def _level(part: Composite, ridge: Ridge, points: Array, known: Known) -> Array:
    """The g of a ridge of the part's outer function."""
    arguments = np.zeros((len(points), len(part.inputs)))
    for k in ridge.axes:
        arguments[:, k] = part.inputs[k].unchecked(points, known=known)
    return ridge.level(arguments)


def _beyond(level: Level, place: float, points: Array, known: Known) -> Array:
    with np.errstate(all="ignore"):
        return level(points, known) - place


def _divisions(ridge: Ridge, low: float, high: float) -> list[Division]:
    """Those of the profile, and of its reciprocal where a deep dip makes that the sharper."""
    found = divide(ridge, low, high, False)
    if len(found) > 2 and np.min(ridge.profile(np.array([each.place for each in found]))) > 0:
        for each in divide(ridge, low, high, True):
            around = (old for old in found if old.before <= each.place <= old.after)
            if all(3 * (each.after - each.before) < old.after - old.before for old in around):
                found.append(each)
    return found


def _is_power_law(profile: Callable[[Array], Array], division: Division) -> bool:
    """Whether the profile is a power of g there, as φ^2.5 is, and so has no width of its own."""
    place, _, before, after = division
    if max(place - before, after - place) < abs(place) / 4:
        return False
    steps = np.diff(profile(place * 1.3 ** np.arange(-2.0, 4)))
    ratios = steps[1:] / steps[:-1]
    return bool(np.ptp(ratios) < 0.1 * ratios.min())


class _Sampled(Ridge):
    """A function of φ that is known only by its values. Samples crowd where it changes quickly."""

    def __init__(self, profile: Callable[[Array], Array], phis: Array) -> None:
        self._profile, values = profile, profile(phis)
        finite = values[np.isfinite(values)]
        allowed = _VARIATION * np.ptp(finite) + 1e-9 * np.abs(finite).max() if len(finite) else 0
        least = 1e-14 * np.abs(phis).max()
        while True:
            is_steep = np.abs(np.diff(values)) > allowed
            wide = np.flatnonzero(is_steep & (np.diff(phis) > 8 * least))
            if not len(wide) or len(phis) > _MOST_SAMPLES:
                break
            inner = (phis[wide, None] + np.diff(phis)[wide, None] * np.arange(1, 8) / 8).ravel()
            phis, order = np.unique(np.append(phis, inner), return_index=True)
            values = np.append(values, profile(inner))[order]
        self._nodes = phis
        jumps = (phis[1:] + phis[:-1])[is_steep] / 2 if not len(wide) else np.empty(0)
        self.switches: Sequence[Callable[[Array], Array]] = [
            partial(np.subtract, place) for place in jumps
        ]

    def level(self, points: Array) -> Array:
        return points[:, -1]

    def profile(self, levels: Array) -> Array:
        return self._profile(levels)

    def span(self, bounds: Array) -> tuple[float, float]:
        return float(self._nodes[0]), float(self._nodes[-1])

    def nodes(self, low: float, high: float) -> Array:
        return np.unique(self._nodes.clip(low, high))
