"""The least-squares functional of a problem under a scheme, at fixed sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array
from apfos_core.boundary import Inflow, Transfer, Value
from apfos_core.errors import InputError
from apfos_core.residuals.expression import Coefficient, Expression, dot
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.scheme import PHI
from apfos_core.residuals.weights import INFLOW, Balance
from apfos_core.sites import Sites

_GRAZING = 1e-8


@dataclass(frozen=True)
class Term:
    """One scalar residual. It adds Σ (weight · residual)² over its sites to the functional."""

    name: str
    sites: Sites
    residual: Expression
    weight: Array

    def without_phi(self) -> "Term":
        """The term's part in the other outputs, which are renumbered from 0."""
        kept = {
            (slot._replace(output=slot.output - 1), power): coefficient
            for (slot, power), coefficient in self.residual.coefficients.items()
            if slot and slot.output
        }
        return replace(self, residual=Expression(dict(kept.items())))


class Functional:
    """The residuals at `sites`: the inside first, then each face."""

    def __init__(self, formulation: Formulation, sites: Sequence[Sites]) -> None:
        self.problem, self.scales = formulation.problem, formulation.scales
        self.scheme = formulation.scheme
        self.inside, *self.faces = sites
        self.medium = formulation.medium(self.inside.points)
        self._wall_media = {each.face: formulation.medium(each.points) for each in self.faces}
        self._residuals = self.scheme.residuals(self.medium)
        self._volume = self.inside.measure.sum()

    def terms(self, balance: Balance) -> list[Term]:
        weights = self.scheme.weights(self.medium, balance)
        share = np.sqrt(self.inside.measure / self._volume)
        inside = [
            Term(name, self.inside, component, share * weights[name])
            for name, components in self._residuals.items()
            for component in components
        ]
        walls = (self._wall_term(sites, balance) for sites in self.faces)
        return inside + [term for term in walls if term]

    @cached_property
    def anchored(self) -> bool:
        """Whether some field lines end on a wall that holds φ."""
        for sites in self.faces:
            if isinstance(self.problem.boundary[str(sites.face)], Value | Transfer):
                field = self._wall_media[sites.face].field
                if np.abs((field * sites.normal).sum(axis=0)).max() > _GRAZING:
                    return True
        return False

    def inflow(self, sites: Sites) -> Expression:
        """u·n on a face."""
        return dot(sites.normal, self.scheme.flux(self._wall_media[sites.face]))

    def _wall_term(self, sites: Sites, balance: Balance) -> Term | None:
        assert sites.face is not None
        points, scales = sites.points, self.scales
        conductivity = self._wall_media[sites.face].conductivity
        weight: Coefficient
        match self.problem.boundary[sites.face]:
            case Value(value):
                residual = PHI - (value(points) - scales.offset) / scales.temperature
                name, weight = "value", balance.value
            case Inflow(inflow):
                residual = self.inflow(sites) - inflow(points) / scales.flux
                name, weight = "inflow", INFLOW / conductivity
            case Transfer(transfer, ambient):
                rate = transfer(points) * (scales.length / scales.conductivity)
                if rate.min() < 0:
                    raise InputError(f"{transfer.label}: it must not be negative")
                gap = (ambient(points) - scales.offset) / scales.temperature - PHI
                residual = self.inflow(sites) - rate * gap
                # As the rate grows, this turns from an inflow into a value.
                name, weight = "transfer", 1 / (conductivity / INFLOW + rate / balance.value)
            case _:
                return None
        share = np.sqrt(sites.measure * scales.length / self._volume)
        return Term(name, sites, residual, share * weight)
