"""The audit of one solve: every check, and the doubt that weighs most."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from apfos_core.audit.balance import balance_error
from apfos_core.audit.band_marks import marks_on_bands
from apfos_core.audit.data import Audited, audited_data
from apfos_core.audit.floor import floor_error
from apfos_core.audit.harmonics import demand_of
from apfos_core.audit.marks import Marks, marks_on_layers
from apfos_core.audit.misfits import Misfit
from apfos_core.audit.sites import Site, Subject
from apfos_core.audit.topology import island_error, spiral_error
from apfos_core.diagnostics.layers import find_layers
from apfos_core.engines.base import Demand, LinearSystem
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import Quadrature, spread_over
from apfos_core.residuals.scheme import Formulation
from apfos_core.support.outcome import Status

# Random probes inside, and on each face for each of its dimensions. They give the size of a misfit
# to about a tenth.
_INSIDE, _ON_FACE = 256, 48
_SEED = 20210412  # Any would do. It is fixed so that a run can be repeated.


@dataclass(frozen=True)
class Doubt:
    """An `error` of φ̂, as a root mean square, that the audit cannot rule out, and its `cause`.

    `status` is what the run reports if the doubt cannot be removed.
    """

    error: float = 0.0
    cause: str = ""
    status: Status = Status.UNRESOLVED
    misfit: Misfit | None = None

    def demand(self, error: float) -> Demand | None:
        """What would bring it down to that error, if it lies in a datum."""
        return demand_of(self.misfit, error / self.error) if self.misfit else None


class Audit:
    """Examines any engine's solves of one `formulation`, or of others with the same features."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    def examine(
        self, system: LinearSystem, negligible: float, formulation: Formulation | None = None
    ) -> Doubt:
        """The gravest doubt about the system's φ̂. One below `negligible` may be overstated.

        Args:
            system: A solved system, whose factor is still at hand.
            negligible: An error of φ̂ that is too small to be worth a closer look.
            formulation: What the system was asked to solve, if that is not the audit's own.
        """
        asked = formulation or self._formulation
        # Of the engine's own formulation, only the state that it was linearised about is taken.
        state = system.temperature.formulation.equation.state
        asked = replace(asked, equation=replace(asked.equation, state=state))
        subject = Subject(asked, system, _random_probes(asked.geometry, None))
        with np.errstate(all="ignore"):
            doubts = list(self._doubts(subject, negligible))
        # A figure that is not a number is no reassurance.
        doubts = [each if each.error >= 0 else replace(each, error=np.inf) for each in doubts]
        return max(doubts, key=lambda each: each.error)

    @cached_property
    def _marks(self) -> list[Marks]:
        return marks_on_layers(self._formulation.geometry, find_layers(self._formulation))

    def _doubts(self, subject: Subject, negligible: float) -> Iterator[Doubt]:
        data, geometry = list(audited_data(subject)), subject.formulation.geometry
        sites = {
            face: Site(subject, _random_probes(geometry, face))
            for face in dict.fromkeys(each.face for each in data)
        }
        for site in sites.values():
            for misfit in _misfits(data, site):
                cause = f"{misfit.audited.label} varies more quickly than the solver could follow"
                yield Doubt(misfit.at_random(negligible), cause, misfit=misfit)
        for marks in self._marks + marks_on_bands(subject):
            size = subject.inside.norm(subject.system.temperature.scaled_phi(subject.inside))
            own = [each for each in data if marks.label in each.labels]
            for misfit in _misfits(own, Site(subject, marks.probes)):
                yield Doubt(misfit.at_marks(marks, size), marks.cause, misfit=misfit)
        cause = f"this engine takes epsilon as {subject.system.least_resistance:.0e} at the least"
        yield Doubt(floor_error(sites[None], negligible), cause, Status.MIN_EPSILON)
        cause = "the field crosses its surfaces at a slight angle, which is not resolved"
        yield Doubt(spiral_error(sites[None]), cause)
        yield Doubt(island_error(sites[None]), "the field has a thin island, which is not resolved")
        yield Doubt(balance_error(subject), "the heat does not balance")


def _misfits(data: Sequence[Audited], site: Site) -> list[Misfit]:
    """Of those data that lie where the site does."""
    if not (own := [each for each in data if each.face == site.probes.face]):
        return []
    rendered = site.subject.system.rendered([each.datum for each in own], site.probes)
    return [Misfit(each, site, values) for each, values in zip(own, rendered, strict=True)]


# The points remember the data and the chart there, which every solve of a run asks for again.
@lru_cache(maxsize=16)
def _random_probes(geometry: Geometry, face: str | None) -> Quadrature:
    count = _ON_FACE * (geometry.dimension - 1) if face else _INSIDE
    even = np.random.default_rng(_SEED).random((count, geometry.dimension))
    return spread_over(geometry, even, face)
