"""Turns the misfit between a datum and an engine's rendering of it into an error of φ̂."""

from functools import reduce

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.data import Audited
from apfos_core.audit.marks import ROW, Marks
from apfos_core.audit.sites import Site
from apfos_core.geometries.polynomials import axis_functions
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.geometries.tensors import plain_axes

# A misfit below this share of the datum is round-off in the rendering.
_ROUND_OFF = 1e-12
# The smooth part of a misfit is sought up to this degree on each axis, which is two waves round an
# angle. It counts once it is so many standard errors from zero, which chance hardly ever gives.
_SMOOTH_DEGREE, _SIGNIFICANT = 4, 5.0
# What is left of a row of values once its mean and its slope are taken away.
_DETRENDING = np.eye(len(ROW)) - 1 / len(ROW) - np.outer(ROW, ROW) / (ROW @ ROW)


class Misfit:
    """Of one `audited` datum at a `site`, where the engine made those `rendered` values of it.

    `harms` has each probe's share in the last error that was asked for.
    """

    def __init__(self, audited: Audited, site: Site, rendered: Array) -> None:
        self.audited, self.site, self._true = audited, site, audited.read(site.at)
        gaps, noise = self._true - rendered, _ROUND_OFF * np.abs(self._true).max()
        self.gaps: Array = gaps - gaps.clip(-noise, noise)
        self.harms: Array = np.hypot.reduce(self.gaps)

    def at_random(self, negligible: float) -> float:
        """The error of φ̂ that it shows at random probes. One below `negligible` may be too high."""
        if not self.gaps.any():
            return 0.0
        audited, site, norm = self.audited, self.site, self.site.probes.norm
        sizes = audited.size(np.hypot.reduce(self.gaps), site)
        self.harms = sizes * audited.fine(site)
        error = norm(self.harms)
        if audited.is_load and error > negligible:
            error = min(error, norm(sizes * audited.broad(site)))
        error += audited.second_order(sizes, site)
        if smooth := _smooth_part(self.gaps, site.probes):
            uniform = audited.size(np.full(len(sizes), smooth), site)
            error += norm(uniform * audited.broad(site))
        return error

    def at_marks(self, marks: Marks, size: float) -> float:
        """The error of a φ̂ of that size, from what the engine misses across the marked features.

        A quadrature errs by about the square of the share that its functions miss. The heat or the
        resistance in the whole feature bounds the harm, but near a point it overstates it, and the
        size of φ̂ is then the better measure.
        """
        missed, whole = (_contrast(each) for each in (self.gaps, self._true))
        if not missed.any():
            return 0.0
        audited, site = self.audited, self.site
        share = min(np.linalg.norm(missed) / (np.linalg.norm(whole) or np.inf), 1)
        widths, missed = (each.repeat(len(ROW)) for each in (marks.widths, missed))
        sizes = audited.size(missed, site)
        if audited.name == "field":
            # Heat crosses a thin turn of B only across the field, as it would a barrier.
            sizes = sizes * (1 + sizes * np.abs(site.excess))
        # Field lines may carry a wall's feature right across the domain.
        self.harms = sizes * audited.broad(site) * (np.sqrt(widths) if audited.face else widths)
        bound = share * float(np.sqrt(np.mean(self.harms**2)))
        return float(min(bound, size * share**2 / (1 - 2 * share)) if share < 1 / 2 else bound)


def _contrast(values: Array) -> Array:
    """How far each mark's row of values (k, P) is from a straight line."""
    rows = values.reshape(len(values), -1, len(ROW)) @ _DETRENDING
    return np.asarray(np.sqrt((rows**2).sum(axis=(0, 2))))


def _smooth_part(gaps: Array, probes: Quadrature) -> float:
    """The amplitude of the longest waves in the gaps (k, P), each over its wavenumber squared.

    Aliasing puts a short wave there, and a datum that was dropped lies there too.
    """
    geometry, count = probes.geometry, gaps.shape[1]
    pairs = zip(plain_axes(geometry), probes.reference.T, strict=True)
    tables = [axis_functions(axis, _SMOOTH_DEGREE, at, 0) for axis, at in pairs]
    functions = reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(count, -1), tables)
    functions = functions / np.sqrt((functions**2).mean(axis=0)).clip(1e-300)
    waves = reduce(np.add.outer, [((np.arange(_SMOOTH_DEGREE + 1) + 1) // 2) ** 2] * len(tables))
    unit = np.abs(gaps).max()
    means = gaps / unit @ functions / count
    variances = ((gaps / unit) ** 2 @ functions**2 / count - means**2) / count
    is_real = means**2 > _SIGNIFICANT**2 * variances
    return float(unit * (np.abs(means) * is_real / (1 + waves.ravel())).max())
