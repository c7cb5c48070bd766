"""The integral over φ of a datum at each of some points, however narrow its features in φ are."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.diagnostics.bands import Band, bands_of, sign_changes
from apfos_core.functions.antiderivative import Antiderivative
from apfos_core.functions.base import Function, Known
from apfos_core.functions.factors import is_separable
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature, scattered

# The relative error of the datum in a table that all points share, and in one for each point.
_SHARED_PRECISION, _OWN_PRECISION = 1e-12, 1e-8
# A table starts from so many even pieces, besides those that the bands mark out.
_EVEN_PIECES = 8


@dataclass(frozen=True)
class Integral:
    """∫ f dφ at N points, which is the `table` times a `factor` for each point."""

    table: Antiderivative
    factor: Array | float = 1.0

    def __call__(self, phi: Array) -> Array:
        return self.factor * self.table(phi)

    def integrand(self, phi: Array) -> Array:
        return self.factor * self.table.with_slope(phi)[1]

    def inverse(self, values: Array, tilt: Array) -> Array:
        """The φ at which the integral plus `tilt` φ has these values, for a positive f."""
        return self.table.inverse(values / self.factor, tilt / self.factor)


def integral_over_phi(
    function: Function, points: Quadrature, known: Known, low: float, high: float
) -> Integral:
    """Tabulate the integral from `low` to `high`. Beyond those, f keeps its last value.

    Args:
        function: The datum f, which depends on φ.
        points: Where it is wanted, inside the domain or on a face.
        known: Any variable other than φ that f needs at those points.
        low: The least φ at which f is evaluated.
        high: The greatest.
    """
    geometry, face = points.geometry, points.face
    if is_separable(function) and not (function.variables - {"phi"}):
        table, phi, value = _shared_table(function, geometry, face, low, high)
        if value:
            return Integral(table, function(points.points, known={**known, "phi": phi}) / value)
    found = bands_of(function, geometry, face, low, high)
    fixed = _fixed_cuts([each for each in found if not each.locus], low, high)
    moving = {each.locus: each for each in found if each.locus}.values()
    columns = [np.tile(fixed, (len(points.weights), 1))]
    columns += [_places(band, points.points, known, fixed) for band in moving]
    cuts = np.sort(np.hstack(columns), axis=1)
    # Every piece needs some width, even where two bands cross.
    cuts += 1e-14 * max(abs(low), abs(high)) * np.arange(cuts.shape[1])
    values = partial(_in_rows, function, points.points, known)
    return Integral(Antiderivative.of(values, cuts, _OWN_PRECISION, (low + high) / 2))


@lru_cache(maxsize=16)
def _shared_table(
    function: Function, geometry: Geometry, face: str | None, low: float, high: float
) -> tuple[Antiderivative, float, float]:
    """The table at one point, with a φ at which f is well away from zero there, and that f."""
    cuts = _fixed_cuts(bands_of(function, geometry, face, low, high), low, high)
    values = partial(_in_rows, function, scattered(geometry, 1, face=face).points, {})
    table = Antiderivative.of(values, cuts[None], _SHARED_PRECISION, (low + high) / 2)
    middles = table.cuts[:, :-1] + np.diff(table.cuts) / 2
    found = values(middles)[0]
    best = int(np.abs(found).argmax())
    return table, float(middles[0, best]), float(found[best])


def _fixed_cuts(bands: list[Band], low: float, high: float) -> Array:
    even = np.linspace(low, high, _EVEN_PIECES + 1)
    return np.unique(np.append(even, [each.value for each in bands]).clip(low, high))


def _places(band: Band, points: Array, known: Known, phis: Array) -> Array:
    """The first and the last φ at which each point meets a band that moves; shape (N, 1 or 2).

    A point that does not meet it is given the least of the `phis`.
    """

    def side(phi: Array) -> Array:
        return band.side(points, {**known, "phi": phi})

    changes = np.diff([side(np.full(len(points), each)) > 0 for each in phis], axis=0)
    first, last = changes.argmax(axis=0), len(changes) - 1 - changes[::-1].argmax(axis=0)
    meets = changes.any(axis=0)
    with np.errstate(all="ignore"):
        found = [
            np.where(
                meets, sign_changes(side, phis[k], np.where(meets, phis[k + 1], phis[k])), phis[0]
            )
            for k in ([first, last] if (meets & (first != last)).any() else [first])
        ]
    return np.stack(found, axis=1)


def _in_rows(function: Function, points: Array, known: Known, phis: Array) -> Array:
    """The function at each point, for that point's row of values of φ."""
    if len(points) == 1:
        return function(points.repeat(phis.size, axis=0), known={**known, "phi": phis[0]})[None]
    return np.stack([function(points, known={**known, "phi": phi}) for phi in phis.T], axis=1)
