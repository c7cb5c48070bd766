"""Marks on the features that the data have in φ, which lie where the computed φ puts them."""

from collections import defaultdict
from functools import partial

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.marks import Contours, Marks, half_widths, marks_on_contours
from apfos_core.audit.sites import Subject
from apfos_core.diagnostics.bands import Band, find_bands
from apfos_core.geometries.quadrature import Quadrature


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
            partial(half_widths, first.kind, np.array([each.width for each in (first, *others)])),
            first.kind,
        )
        for first, *others in families.values()
    ]
    return marks_on_contours(temperature.geometry, contours)


def _beyond(subject: Subject, band: Band, points: Quadrature) -> Array:
    """How far φ is beyond the band, in its own units."""
    known = subject.formulation.at(points).known
    if band.locus is None:
        return known["phi"] - band.value
    side, shifted = (
        band.side(points.points, known | {"phi": known["phi"] + each}) for each in (0, band.width)
    )
    return np.asarray(band.width * side / (shifted - side))
