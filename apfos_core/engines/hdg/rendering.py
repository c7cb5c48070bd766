"""What the elements' polynomials make of a datum, at points that are not their own."""

from functools import partial

import numpy as np
from numpy.polynomial import legendre

from apfos_core.arrays import Array, Indices
from apfos_core.engines.hdg.basis import Basis, monomials
from apfos_core.geometries.quadrature import Quadrature
from apfos_core.linalg.blocks import times

# An element spans about 3.5 units of y, so the first degree that it lacks has this wavenumber.
_WAVENUMBER = 4.0


def rendered_inside(basis: Basis, values: Array, probes: Quadrature) -> Array:
    """From values (k, N) at the basis's points to their projection at the probes (k, P)."""
    elements, charts = _elements(basis, probes), basis.shapes.charts
    local = charts.to_local(probes.reference[:, None], elements)[:, 0]
    functions = times(basis.series[elements].swapaxes(1, 2), monomials(local, basis.degree + 1))
    series = (basis.project(each.reshape(basis.weights.shape)) for each in values)
    return np.array([(each[elements] * functions).sum(axis=1) for each in series])


def rendered_on_wall(basis: Basis, wall: Quadrature, values: Array, probes: Quadrature) -> Array:
    """The same on a face, whose own points lie in equal runs along straight sides in ξ."""
    nodes, weights = basis.rule
    runs = wall.reference.reshape(-1, len(nodes), 2)
    chords = (runs[:, -1] - runs[:, 0]) / (nodes[-1] - nodes[0])
    offsets = probes.reference[:, None] - (runs[:, 0] - nodes[0] * chords)
    shares = ((offsets * chords).sum(axis=2) / (chords**2).sum(axis=1)).clip(0, 1)
    sides = ((offsets - shares[..., None] * chords) ** 2).sum(axis=2).argmin(axis=1)
    series = (values.reshape(len(values), len(runs), -1) * weights) @ basis.modes
    table = legendre.legvander(2 * shares[np.arange(len(sides)), sides] - 1, basis.degree)
    return np.asarray((series[:, sides] * table * np.sqrt(2 * np.arange(len(table.T)) + 1)).sum(2))


def wavevectors(basis: Basis, probes: Quadrature) -> Array:
    """The longest waves that each probe's element lacks, as rows in ξ; shape (P, 2, 2).

    A misfit in a thin element is confined to it, and its heat escapes through the long sides. So
    the wave along it counts as the geometric mean of the element's length and width.
    """
    frames = basis.shapes.charts.frames[_elements(basis, probes)]
    directions, lengths, _ = np.linalg.svd(frames)
    lengths[:, 0] = np.sqrt(lengths.prod(axis=1))
    return np.asarray(_WAVENUMBER * directions.swapaxes(1, 2) / lengths[..., None])


def _elements(basis: Basis, probes: Quadrature) -> Indices:
    charts = basis.shapes.charts
    locate = partial(charts.locate, probes.reference)
    return probes.remembered(f"elements of {len(charts)}", charts, locate)
