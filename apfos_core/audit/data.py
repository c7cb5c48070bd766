"""Each datum of the equation that an engine must resolve, and the harm that a misfit in it does.

A harm is the change in φ̂ for each unit of misfit. It is `fine` where the misfit is made of waves
that are too short for the engine, and `broad` where it is smooth, as aliasing leaves it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from apfos_core.arrays import Array
from apfos_core.audit.sites import Site, Subject
from apfos_core.engines.base import Datum
from apfos_core.functions.base import Function
from apfos_core.physics.coefficients import Coefficients
from apfos_core.physics.equation import Dirichlet, Free
from apfos_core.physics.expression import PHI

# A contrast beyond e to this power is total, and its exponential must not overflow.
_MOST_LOG = 50.0
_PHI_PER_GRADIENT = 0.3  # The size of a smooth change in φ̂, for a unit change in its gradient.


class Audited(ABC):
    """One datum, inside or on a `face`. It is made from `functions`, whose keys name it."""

    name: str
    #: Whether it drives φ, so that the subject's response to a uniform datum bounds its harm.
    is_load = False

    def __init__(
        self, subject: Subject, functions: Iterable[Function | None], face: str | None = None
    ) -> None:
        self.subject, self.face = subject, face
        self.labels = [each.label for each in functions if each]

    @property
    def datum(self) -> Datum:
        """As an engine is asked for it."""
        return Datum(self.name, self.face, self.read)

    @property
    def label(self) -> str:
        """What to call it in a message."""
        return self.labels[0] if self.labels else self.name

    @abstractmethod
    def read(self, at: Coefficients) -> Array:
        """Its components at the points; shape (k, N)."""

    def size(self, misfit: Array, site: Site) -> Array:
        """The misfit in the unit that the harms take, from the length of its components."""
        return misfit

    @abstractmethod
    def fine(self, site: Site) -> Array:
        """The harm at each point, for the waves that the engine leaves out there."""

    @abstractmethod
    def broad(self, site: Site) -> Array | float:
        """The harm at each point, for a misfit that is the same all over the domain."""

    def second_order(self, sizes: Array, site: Site) -> float:
        """The error of φ̂ from the mean square of a misfit, however short its waves are."""
        return 0.0

    def _phi(self, at: Coefficients) -> Array:
        return self.subject.system.temperature.model.values([PHI], at)[0]


class Heating(Audited):
    """The source less the reaction. In a transient that takes in the heat that is being stored."""

    name, is_load = "heating", True

    def read(self, at: Coefficients) -> Array:
        reacted = at.reaction * self._phi(at) if np.any(at.reaction) else 0.0
        return np.asarray(at.source - reacted)[None]

    def fine(self, site: Site) -> Array:
        conducted = site.at.conductivity * site.wavenumber**2
        return np.asarray(1 / (conducted + np.maximum(site.at.reaction, 0)))

    def broad(self, site: Site) -> float:
        return self.subject.response(None)


class _InTheLaw(Audited):
    """A coefficient of the conduction law. A relative misfit in it is the same misfit in ∇φ."""

    def fine(self, site: Site) -> Array:
        return np.asarray(self.broad(site) / site.wavenumber)

    def broad(self, site: Site) -> Array:
        return site.steepness

    def second_order(self, sizes: Array, site: Site) -> float:
        """Fine layers conduct by the mean of κ along them, but by that of 1/κ across them.

        The two differ by the variance, and an engine that cannot follow the layers may take either.
        """
        variance = np.average(np.minimum(sizes, 1) ** 2, weights=site.probes.measure)
        return float(variance * site.probes.norm(self.broad(site)) * _PHI_PER_GRADIENT)


class _Logarithmic(_InTheLaw):
    """It is read as a logarithm, since heat meets a dip in κ as a peak in 1/κ."""

    def size(self, misfit: Array, site: Site) -> Array:
        return np.asarray(np.expm1(misfit.clip(max=_MOST_LOG)))


class Conductivity(_Logarithmic):
    """κ⊥, which acts on the gradient across B."""

    name = "conductivity"

    def read(self, at: Coefficients) -> Array:
        return np.asarray(np.log(at.conductivity))[None]

    def broad(self, site: Site) -> Array:
        return np.asarray(np.hypot.reduce(site.gradient - site.at.direction * site.along))


class ParallelResistance(_Logarithmic):
    """1/κ∥, which acts on the gradient along B. With a guide field, it is taken times |B|²."""

    name = "epsilon"

    def read(self, at: Coefficients) -> Array:
        strength = at.strength_squared if self.subject.has_guide else 1.0
        resistance = np.maximum(at.epsilon * strength, np.finfo(float).tiny)
        return np.asarray(np.log(resistance) - np.log(at.conductivity))[None]

    def broad(self, site: Site) -> Array:
        return np.abs(site.along)


class FieldVector(_InTheLaw):
    """B in the plane of the domain, which unlike its direction is smooth at a null."""

    name = "field"

    def read(self, at: Coefficients) -> Array:
        return at.field

    def size(self, misfit: Array, site: Site) -> Array:
        turn = misfit / (np.sqrt(site.at.in_plane_squared) + misfit).clip(1e-300)
        # Where conduction is nearly isotropic, the direction of B hardly matters.
        return np.asarray(turn * np.minimum(np.abs(site.excess), 1))


class DerivedFlux(Audited):
    """The heat flux of an engine that solves for φ alone, scaled so that its square is the energy.

    It holds the products of φ's harmonics with those of B and of κ. An island makes those of its
    own accord, and no given datum shows them.
    """

    name = "flux"

    def read(self, at: Coefficients) -> Array:
        temperature = self.subject.system.temperature
        flux = np.stack(temperature.model.values(temperature.formulation.scheme.flux(at), at))
        along = at.direction * (at.direction * flux).sum(axis=0)
        resistance = np.maximum(at.resistance, self.subject.system.least_resistance)
        return np.asarray((flux - along + np.sqrt(resistance) * along) / np.sqrt(at.conductivity))

    def fine(self, site: Site) -> Array:
        return np.asarray(self.broad(site) / site.wavenumber)

    def broad(self, site: Site) -> Array:
        return np.asarray(1 / np.sqrt(site.at.conductivity))


class WallValue(Audited):
    """The value of φ that a wall holds."""

    name = "value"

    def read(self, at: Coefficients) -> Array:
        assert at.wall
        return np.asarray(at.wall.value)[None]

    def fine(self, site: Site) -> Array:
        return np.asarray(np.sqrt(site.depth / 2))

    def broad(self, site: Site) -> float:
        return 1.0


class WallInflow(Audited):
    """The heat that a wall's condition lets in, at the computed φ."""

    name, is_load = "inflow", True

    def read(self, at: Coefficients) -> Array:
        assert at.wall
        lost = at.wall.transfer * self._phi(at) if np.any(at.wall.transfer) else 0.0
        return np.asarray(at.wall.inflow - lost)[None]

    def fine(self, site: Site) -> Array:
        assert site.at.wall
        # Heat that a line carries right across the domain must then leave that line sideways.
        conductance = site.at.conductivity * site.conductance_to_wall / site.depth
        conductance = np.minimum(conductance, site.at.conductivity * site.wavenumber**2)
        return np.asarray(np.sqrt(site.depth / 2) / (conductance + np.abs(site.at.wall.transfer)))

    def broad(self, site: Site) -> float:
        return self.subject.response(self.face)


def audited_data(subject: Subject) -> Iterator[Audited]:
    """All the data of the subject's equation."""
    equation = subject.formulation.equation
    heats = [equation.source, equation.reaction, equation.capacity, equation.initial]
    yield Heating(subject, [equation.modulation, *heats] if equation.is_wave else heats)
    yield Conductivity(subject, [equation.conductivity])
    yield FieldVector(subject, equation.field.functions)
    along = [*equation.conductivities[::-1], *(equation.field.functions * subject.has_guide)]
    yield ParallelResistance(subject, along)
    if subject.system.temperature.formulation.outputs == 1:
        yield DerivedFlux(subject, [])
    for face, condition in equation.boundary.items():
        if not isinstance(condition, Free):
            kind = WallValue if isinstance(condition, Dirichlet) else WallInflow
            yield kind(subject, vars(condition).values(), face)
