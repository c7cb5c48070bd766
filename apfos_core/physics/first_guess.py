"""Where an iteration on φ starts, and the range that it must keep to."""

from dataclasses import dataclass

import numpy as np

from apfos_core.arrays import Array
from apfos_core.functions.base import Function
from apfos_core.geometries.quadrature import PROBES, Quadrature, scattered
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import Anisotropy, Dirichlet, HeatEquation, Neumann, Robin, State
from apfos_core.physics.scales import Scales
from apfos_core.support.messages import InputError

# Uniform values of φ are tried a factor of two apart. They reach so many octaves beyond the walls'
# level, the initial one, and one itself. The last serves for any unit from kelvin to joules.
_OCTAVES = 70
# If none of those balances, they reach so far.
_MOST_OCTAVES = 200


@dataclass(frozen=True, eq=False)
class Guess(State):
    """φ = `level`, or the user's `function`. From `low` to `high`, every formula has a value."""

    level: float
    low: float = -np.inf
    high: float = np.inf
    function: Function | None = None

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return self.low, self.high

    def phi(self, quadrature: Quadrature) -> Array:
        if self.function is None:
            return np.full(len(quadrature.weights), self.level)
        least, most = (self.level + 0.999 * (end - self.level) for end in (self.low, self.high))
        return self.function(quadrature.points).clip(least, most)


def first_guess(equation: HeatEquation, initial: Function | None = None) -> Guess:
    """The least uniform φ at which the domain as a whole loses the heat that it gains."""
    lumped = _Lumped(equation)
    start = initial(lumped.inside.points) if initial else np.zeros(1)
    known = np.log2([each for each in (abs(lumped.wall_level), np.abs(start).max(), 1) if each])
    for reach in (_OCTAVES, _MOST_OCTAVES):
        ladder = np.exp2(np.arange(np.round(known.min()) - reach, known.max() + reach + 0.5))
        levels = np.concatenate([[start.mean()] * bool(initial), ladder, -ladder[::-1]])
        gains = lumped.gains(levels)
        stable = np.flatnonzero((gains[:-1] > 0) & (gains[1:] <= 0) & (np.diff(levels) > 0))
        if len(stable) or len(known) > 1:
            break
    valid = np.isfinite(gains)
    if not valid.any():
        lumped.explain()
    # If nothing balances, a start at the walls' level, or well below the nearest miss, is safest.
    misses = np.where(valid & (levels > 0), np.abs(gains), np.inf)
    best = int((misses / levels.clip(ladder[0])).argmin())
    # A gain that levels off is least against φ at the far end, which says nothing.
    nearest = levels[best if np.isfinite(misses[best + 1 :][:1]).any() else misses.argmin()]
    usual = abs(lumped.wall_level) or (nearest / 8 if ladder[0] < nearest < ladder[-1] else 1)
    distance = np.abs(np.log(np.abs(levels).clip(ladder[0]) / usual)) + 1e3 * (levels < 0)
    chosen = int(np.where(valid, distance, np.inf).argmin())
    if initial and valid[0]:
        chosen = 0
    elif len(stable) and abs(levels[stable[0]]) > ladder[0]:
        chosen = stable[0] + 1
    level = float(levels[chosen])
    low, high = (lumped.edge(level, levels[~valid], side) for side in (-1, 1))
    return Guess(level, low, high, initial)


class _Lumped:
    """The heat balance of a uniform φ. A wall of fixed φ draws heat as across a slab."""

    def __init__(self, equation: HeatEquation) -> None:
        self._equation, geometry = equation, equation.geometry
        self.inside = scattered(geometry, PROBES // 8)
        self._walls = [scattered(geometry, PROBES // 32, face=face) for face in geometry.faces]
        given = [
            each.value(wall.points, known=equation.known_at(wall)).mean()
            for wall in self._walls
            if isinstance(each := equation.boundary[str(wall.face)], Dirichlet)
        ]
        self._has_fixed, self.wall_level = bool(given), float(np.mean(given or [0]))

    @np.errstate(all="ignore")
    def gains(self, levels: Array) -> Array:
        """NaN where a formula has no value, or a conductivity is not positive."""
        equation, inside = self._equation, self.inside

        def on(points: Quadrature, function: Function) -> Array:
            count = len(levels) if "phi" in function.variables else 1
            known = {name: np.tile(each, count) for name, each in equation.known_at(points).items()}
            known["phi"] = levels[:count].repeat(len(points.weights))
            tiled = np.concatenate([points.points] * count)
            equation.geometry.adopt(tiled, [points.points] * count)
            return function.unchecked(tiled, known=known).reshape(count, -1)

        gains = on(inside, equation.source) @ inside.physical_measure + 0 * levels
        along = [equation.epsilon.along] if isinstance(equation.epsilon, Anisotropy) else []
        for each in (*equation.conductivities, *along, *filter(None, [equation.capacity])):
            values = on(inside, each)
            is_valid = np.isfinite(values) & (
                values >= 0 if each is equation.epsilon else values > 0
            )
            gains += np.where(is_valid.all(axis=1), 0, np.nan)
        if self._has_fixed:
            conductance = 8 * on(inside, equation.conductivity) @ inside.physical_measure
            gains -= conductance * (levels - self.wall_level) / equation.geometry.extent.min() ** 2
        for wall in self._walls:
            match equation.boundary[str(wall.face)]:
                case Neumann(inflow):
                    gains += on(wall, inflow) @ wall.physical_measure
                case Robin(transfer, ambient):
                    rate = on(wall, transfer)
                    rate = np.where(rate < 0, np.nan, rate)
                    gains += rate * (on(wall, ambient) - levels[:, None]) @ wall.physical_measure
        return np.asarray(gains)

    def edge(self, level: float, invalid: Array, side: int) -> float:
        """Where the formulas stop having values, on that side of the level."""
        beyond = invalid[side * (invalid - level) > 0]
        if not len(beyond):
            return side * np.inf
        good, bad = level, float(beyond[np.abs(beyond - level).argmin()])
        for _ in range(4):
            trials = np.linspace(good, bad, 33)
            first = max(int(np.isfinite(self.gains(trials)).argmin()), 1)
            good, bad = trials[first - 1 : first + 1].tolist()
        return 0.0 if abs(bad) < 1e-5 * abs(level) else good

    def explain(self) -> None:
        """Raise the error of the formula that is at fault."""
        equation = self._equation.linearise(Guess(self.wall_level or 1.0))
        for points in (self.inside, *self._walls):
            at = Coefficients(equation, Scales(1, 1, 1, 1, 0), points)
            _ = at.wall if points.face else (at.conductivity, at.epsilon, at.source)
            _ = at.capacity if equation.capacity and not points.face else None
        raise InputError("equation: its formulas have no value together for any uniform phi")
