"""One seeded generator of problems with independent answers, for the tests and the benchmark.

A family is a function that takes Dice and returns a Case. No answer comes from the product, and
each states its own accuracy. There are four places in which to add something:

- A domain goes in `shapes`, a field in `fields`, and a course in time in `signals`.
- A feature of the data goes in `separable` or in `manufactured`, which cross it with all those.
- A law in φ goes in `kirchhoff`.
- A new way to find an answer is a new file, with a line in `FAMILIES`.
"""

import hashlib
import itertools
import math
from dataclasses import replace

from drawn import bands, helical, kirchhoff, layers, manufactured, separable, solid_spots
from drawn.dice import Dice

#: Each family, and how often it is drawn in proportion to the others.
FAMILIES = {
    "harmonic": (separable.harmonics, 12),
    "wall-harmonic": (separable.wall_harmonics, 5),
    "field-ripple": (helical.field_ripples, 4),
    "conductivity-ripple": (helical.conductivity_ripples, 3),
    "island": (helical.islands, 5),
    "spot": (separable.spots, 6),
    "solid-spot": (solid_spots.solid_spots, 2),
    "stratum": (separable.strata, 5),
    "step": (layers.steps, 2),
    "barrier": (layers.barriers, 2),
    "spike": (layers.spikes, 2),
    "beam": (layers.beams, 2),
    "manufactured": (manufactured.linear, 12),
    "manufactured-nonlinear": (manufactured.nonlinear, 5),
    "manufactured-transient": (manufactured.transient, 3),
    "smooth-law": (kirchhoff.smooth_laws, 5),
    "conductivity-band": (kirchhoff.conductivity_bands, 4),
    "source-band": (bands.source_bands, 3),
    "latent-heat": (bands.latent_heats, 2),
    "front": (bands.fronts, 1),
    "transient": (separable.transients, 6),
    "nonlinear-transient": (kirchhoff.nonlinear_transients, 2),
    "wave": (separable.waves, 5),
    "nonlinear-wave": (kirchhoff.nonlinear_waves, 2),
}
#: So often an engine is forced, if any suits the problem.
_FORCED = 0.35
#: A problem with this tolerance or a looser one is quick.
_QUICK = 1e-3


def family_of(seed):
    """The family of a seed, by a race in which each family has a time of its own.

    A new family takes the seeds at which it wins, and every other seed keeps its problem.
    """

    def time(name):
        digest = hashlib.sha256(f"{name} {seed}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6]) + 0.5) / 2**48) / FAMILIES[name][1]

    return min(FAMILIES, key=time)


def draw(seed):
    """The Case of this seed."""
    dice = Dice(seed)
    case = FAMILIES[family_of(seed)][0](dice)
    basis = dice.pick(*case.engines) if case.engines and dice.chance(_FORCED) else "auto"
    return replace(case, tables=case.tables | {"solver": case.tables["solver"] | {"basis": basis}})


def quick_seeds(family):
    """The family's seeds, in order, that are quick enough for a test.

    The rule reads only the problem, and never how a solve of it went.
    """
    for seed in itertools.count():
        if family_of(seed) == family:
            case = draw(seed)
            if case.tables["solver"]["tolerance"] >= _QUICK and not case.is_costly:
                yield seed
