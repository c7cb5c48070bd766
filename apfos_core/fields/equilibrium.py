"""Axisymmetric equilibria: ψ, F, and where the plasma is. They are gridded, or Solov'ev's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apfos_core.arrays import Array, Derivative, Mask
from apfos_core.fields.confinement import Confinement
from apfos_core.fields.magnetic import FluxFunctionField
from apfos_core.functions.base import Function
from apfos_core.functions.bspline import ProductSpline
from apfos_core.functions.formula import Formula
from apfos_core.support.messages import InputError


@dataclass(frozen=True)
class Equilibrium:
    """B = (−∂ψ/∂Z, ∂ψ/∂R, F)/R, with ψ in Wb/rad, known inside the box `bounds` (2, 2).

    The coordinates are R and Z in either order. `psi_axis` and `psi_boundary` are where the
    normalised ψ is 0 and 1. `o_point` is the magnetic axis, or None where every field line is open.
    """

    psi: Function
    poloidal_current: Function
    o_point: Array | None
    psi_axis: float
    psi_boundary: float
    bounds: Array
    find_wall: Callable[[], Array] | None = None

    @cached_property
    def wall(self) -> Array | None:
        """The corners (N, 2) of the vessel, if they are known. Few domains need them."""
        return self.find_wall() if self.find_wall else None

    @property
    def magnetic_axis(self) -> Array:
        if self.o_point is None:
            raise InputError(
                "the equilibrium has no magnetic axis, so none of its flux surfaces is closed; "
                "give the domain as a box or a polygon"
            )
        return self.o_point

    @property
    def radius_axis(self) -> int:
        return self.psi.coordinates.index("R")

    @property
    def field(self) -> "EquilibriumField":
        return EquilibriumField(self)

    def psi_at(self, normalised: float) -> float:
        return self.psi_axis + normalised * (self.psi_boundary - self.psi_axis)

    def psi_n(self, points: Array) -> Array:
        """The normalised ψ, never below 0; shape (N,). It is below 1 in the private flux too."""
        return self._confinement.normalised(points).clip(min=0)

    def confined(self, points: Array) -> Mask:
        """Whether each point is on a closed surface round the axis, inside the plasma's edge."""
        return self._confinement.holds(points, self.psi_n(points))

    @cached_property
    def _confinement(self) -> Confinement:
        return Confinement(self.psi, (self.psi_axis, self.psi_boundary), self.o_point, self.bounds)


class EquilibriumField(FluxFunctionField):
    """The field of an `equilibrium`, which also states where its axis and its edge are."""

    def __init__(self, equilibrium: Equilibrium) -> None:
        super().__init__(equilibrium.psi, equilibrium.poloidal_current, equilibrium.radius_axis)
        self.equilibrium = equilibrium


def gridded_equilibrium(
    psi: Function,
    poloidal_current: Array,
    axis: Array | None,
    psi_range: tuple[float, float],
    bounds: Array,
) -> Equilibrium:
    """`poloidal_current` is F at even steps across `psi_range`, from the axis to the boundary."""
    profile = _Profile(Confinement(psi, psi_range, axis, bounds), poloidal_current)
    return Equilibrium(psi, profile, axis, *psi_range, bounds)


class _Profile(Function):
    """A function of ψ, which keeps its last value outside the plasma, in the private flux too."""

    def __init__(self, plasma: Confinement, values: Array) -> None:
        super().__init__("the equilibrium's F", plasma.psi.coordinates)
        self._plasma = plasma
        self._spline = ProductSpline([np.linspace(0, 1, len(values))], values, degree=3)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        plasma = self._plasma
        normalised = plasma.normalised(points)
        clipped = normalised.clip(0, 1)
        if plasma.axis is not None:  # Without an axis the plasma lies on open lines.
            clipped[~plasma.holds(points, normalised)] = 1
        if not derivative:
            return self._spline(clipped[:, None], [0])
        (axis,) = derivative
        slope = self._spline(clipped[:, None], [1]) * (clipped == normalised) / plasma.span
        return np.asarray(slope * plasma.psi(points, (axis,)))


def find_extremum(psi: Function, guesses: list[Array], bounds: Array) -> Array | None:
    """The spline's own O-point, by Newton's method: a stated one is a little way off it."""
    for point in guesses:
        for _ in range(50):
            if not ((bounds[0] < point) & (point < bounds[1])).all():
                break
            hessian = psi.hessian(point[None])[..., 0]
            if np.linalg.det(hessian) <= 0:
                break
            step = np.linalg.solve(hessian, psi.gradient(point[None])[:, 0])
            point = point - step
            if (np.abs(step) <= 1e-10 * (bounds[1] - bounds[0])).all():
                return np.asarray(point)
    return None


def solovev(
    major_radius: float,
    minor_radius: float,
    elongation: float,
    safety_factor: float,
    coordinates: tuple[str, ...] = ("R", "Z"),
) -> Equilibrium:
    """ψ = c (R²Z²/k² + (R² − R₀²)²/4) and F = R₀, which is 1 T on the axis.

    It solves the Grad–Shafranov equation with constant p′ and F. The elongation k and the
    safety factor q are those on the axis, so c = k/(2qR₀²). The plasma's edge crosses the
    midplane at R² = R₀² ± 2aR₀, which needs a < R₀/2.
    """
    strength = elongation / (2 * safety_factor * major_radius**2)
    psi = f"{strength!r} * ((R*Z/{elongation!r})^2 + (R^2 - {major_radius!r}^2)^2/4)"
    anywhere = {"R": (0.0, np.inf), "Z": (-np.inf, np.inf)}
    return Equilibrium(
        psi=Formula(psi, "the Solov'ev flux", coordinates),
        poloidal_current=Formula(repr(major_radius), "the Solov'ev F", coordinates),
        o_point=np.array([major_radius if name == "R" else 0.0 for name in coordinates]),
        psi_axis=0.0,
        psi_boundary=strength * (minor_radius * major_radius) ** 2,
        bounds=np.array([anywhere[name] for name in coordinates]).T,
    )
