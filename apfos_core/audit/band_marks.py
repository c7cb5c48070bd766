"""Marks on the features that the data have in φ, which lie where the computed φ puts them."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.audit.marks import Contours, Marks, half_widths, marks_on_contours
from apfos_core.audit.sites import Subject
from apfos_core.diagnostics.bands import Band, find_bands
from apfos_core.diagnostics.layers import BROAD
from apfos_core.geometries.quadrature import Quadrature

# Over one piece of a smooth peak, a datum is about this many times its distance from a line.
_OVER_CONTRAST = 4


def marks_on_bands(subject: Subject) -> list[Marks]:
    """For every band in the range that the subject's φ crosses."""
    equation, temperature = subject.formulation.equation, subject.system.temperature
    if not equation.is_nonlinear:
        return []
    # The engine's points reach the extremes of φ more nearly than random ones would.
    sites = map(subject.formulation.at, subject.system.quadratures)
    phi = np.concatenate([at.known.get("phi", []) for at in sites])
    if not len(phi) or not np.isfinite(phi).all():
        return []
    families = defaultdict[tuple[object, ...], list[Band]](list)
    for band in find_bands(equation, float(phi.min()), float(phi.max())):
        families[band.label, band.face, band.kind, band.locus].append(band)
    contours = [
        Contours(
            first.label,
            first.face,
            partial(_beyond, subject, first),
            np.array([0 if each.locus else each.value - first.value for each in (first, *others)]),
            partial(_half_widths, first.kind, np.array([each.width for each in (first, *others)])),
            first.kind,
        )
        for first, *others in families.values()
    ]
    # A smooth peak is listed as several bands, and a mark spans only a piece of it. If the engine
    # has missed the peak, it has missed all the pieces, so each mark stands for their whole width.
    steep = [band for own in families.values() for band in own if band.kind == "steep"]
    pieces = Counter(label for label, _ in {(e.label, e.locus or e.value) for e in steep})
    return [
        replace(each, widths=each.widths * max(_OVER_CONTRAST * pieces[each.label], 1))
        for each in marks_on_contours(temperature.geometry, contours)
    ]


def _beyond(subject: Subject, band: Band, points: Quadrature) -> Array:
    """How far φ is beyond the band, in its own units."""
    known = subject.formulation.at(points).known
    if band.locus is None:
        return known["phi"] - band.value
    side, shifted = (
        band.side(points.points, known | {"phi": known["phi"] + each}) for each in (0, band.width)
    )
    return np.asarray(band.width * side / (shifted - side))


def _half_widths(kind: str, widths: Array, which: Indices, steepness: Array) -> Array:
    """From the bands' widths in φ. Where φ is nearly flat, a band is no narrow feature."""
    return half_widths(kind, np.minimum(widths[which] / steepness, BROAD))
