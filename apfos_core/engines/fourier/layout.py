"""Which modes each shell has, and how the indicators change that."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from apfos_core.arrays import Array, Indices, Mask
from apfos_core.engines.fourier.discretisation import FourierSystem
from apfos_core.engines.fourier.grid import SizedHarmonics
from apfos_core.engines.fourier.indicators import ShellGains
from apfos_core.engines.fourier.modes import union

# A pass takes the modes and the cuts that hold this share of the gain. Where the gains tell the
# error directly it takes only what is needed, but no less than the second share.
_BULK, _LEAST_BULK = 0.99, 0.8
# A cut doubles an element's unknowns, so its gain counts for this much less than a mode's.
_PRICE_OF_CUT = 0.3
_FAINTEST = 1e-10  # Of all the gains; a shell with less is not raised in full, as it may be noise.
_THINNEST = 1e-7  # In the radius; round-off leaves no room for a cut.
# Round a resonance, the first cuts are so many widths of its layer away, and the next ones this
# many times further.
_FIRST_CUT, _GRADING = 3.0, 5.0
# A φ̂ that varies by one has a gradient of at least about this, in scaled units.
_LEAST_STEEPNESS = 3.0


@dataclass(frozen=True)
class Layout:
    """Between each pair of `edges`: the `chosen` modes, and the `sizes` that they have or may have.

    A size is that of a mode's gradient, against the least gradient that the whole of φ̂ could have.
    """

    edges: Array
    chosen: list[Indices]
    sizes: list[SizedHarmonics]

    @classmethod
    def of_solution(cls, system: FourierSystem, size: float) -> Self:
        """That of a solved system, whose φ̂ varies by this `size`."""
        on, unit = system.on, _LEAST_STEEPNESS * size
        sizes = [
            SizedHarmonics.of((modes, data.steepness(modes, series) / unit))
            for modes, data, series in zip(on.modes, system.data, system.model.series, strict=True)
        ]
        return cls(on.edges, on.chosen, sizes)

    def marked(
        self, system: FourierSystem, size: float, error: float, shares: Array | float = 0.0
    ) -> "Layout":
        """With the modes and the cuts that gain most towards that `error`, in the same system.

        Each shell's gains are raised by its share of all of them, if it has `shares` in a goal.
        """
        indicators = system.indicators
        found, bulk = _emphasised(indicators.shells, shares), _BULK
        if indicators.direct:
            bulk = float(
                np.clip(1 - (error / (indicators.error or error)) ** 2, _LEAST_BULK, _BULK)
            )
        prices = 1 + _PRICE_OF_CUT * np.array(list(map(len, self.chosen)))
        cuts = np.array([each.cut for each in found]) * (np.diff(self.edges) > _THINNEST)
        gains, worths = (
            np.concatenate([first, *(each.gains for each in found)])
            for first in (cuts, cuts / prices)
        )
        order = np.argsort(-worths)
        least = worths[order[np.searchsorted(np.cumsum(gains[order]), bulk * gains.sum())]]
        chosen, sizes = [], []
        for own, known, each in zip(self.chosen, self.sizes, found, strict=True):
            is_taken = each.gains >= least
            taken, steepness = each.candidates[is_taken], each.steepness[is_taken]
            chosen.append(union(own, taken))
            sizes.append(SizedHarmonics.of(known, (taken, steepness / (_LEAST_STEEPNESS * size))))
        is_cut = (cuts / prices >= least) & (cuts > 0)
        parts = zip(pairwise(self.edges), found, is_cut, strict=True)
        radii = [_cuts(*ends, each.layer) for ends, each, cut in parts if cut]
        return Layout(self.edges, chosen, sizes).cut_at(np.concatenate([np.zeros(0), *radii]))

    def halved(self, is_cut: Mask) -> "Layout":
        """With those shells cut in two."""
        return self.cut_at((self.edges[:-1] + np.diff(self.edges) / 2)[is_cut])

    def cut_at(self, radii: Array) -> "Layout":
        """With edges at these radii too, unless there is one as good as there already."""
        is_new = np.abs(radii[:, None] - self.edges).min(axis=1) > _THINNEST / 4
        edges = np.union1d(self.edges, radii[is_new])
        parents = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        return Layout(edges, [self.chosen[k] for k in parents], [self.sizes[k] for k in parents])


def _emphasised(found: list[ShellGains], shares: Array | float) -> list[ShellGains]:
    totals = np.array([each.cut + each.gains.sum() for each in found])
    factors = 1 + shares * totals.sum() / np.maximum(totals, _FAINTEST * totals.sum() or 1)
    pairs = zip(found, factors, strict=True)
    return [each._replace(gains=k * each.gains, cut=k * each.cut) for each, k in pairs]


def _cuts(low: float, high: float, layer: Array) -> Array:
    """Where to cut one shell: round the radius of any `layer`, or else in the middle."""
    for radius, width in layer:
        count = np.log((high - low) / width) / np.log(_GRADING)
        steps = _FIRST_CUT * width * _GRADING ** np.arange(count)
        radii, room = radius + np.append(-steps, steps), np.append(steps, steps) / 2
        if len(radii := radii[(low + room < radii) & (radii < high - room)]):
            return np.asarray(radii)
    return np.array([(low + high) / 2])
