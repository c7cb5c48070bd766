"""The field on nested surfaces, with helical perturbations that break them.

With ψ′ the toroidal flux per radian and unit of ρ, and the Jacobian J of (ρ, θ, ζ),

    |J| B = (∂α/∂θ,  ψ′ (ι − ∂λ/∂ζ) − ∂α/∂ρ,  ψ′ (1 + ∂λ/∂θ))

along those coordinates. So B points towards rising ζ where ψ′ is positive, whichever way θ runs.
The perturbation has no divergence, whatever α is. It is proportional to ψ′, so reversing the field
leaves its lines where they are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apfos_core.arrays import Array, Derivative
from apfos_core.fields.magnetic import MagneticField
from apfos_core.fields.surfaces import Frame, NestedSurfaces
from apfos_core.functions.base import Function
from apfos_core.support.messages import InputError

TOROIDAL = "R", "zeta", "Z"


class Helix(NamedTuple):
    """It moves field lines at dρ/dζ = (R₀/a) amplitude(s) sin(m (θ + λ) − n ζ + phase(s))."""

    m: int
    n: int
    amplitude: Function
    phase: Function


class ToroidalField(MagneticField):
    """Its components are along R, ζ and Z. The `helices` hold functions of s alone."""

    smooth, functions = False, ()

    def __init__(self, surfaces: NestedSurfaces, helices: Sequence[Helix] = ()) -> None:
        self.surfaces, self.helices = surfaces, tuple(helices)

    @property
    def inputs(self) -> tuple[Function, ...]:
        return tuple(each for helix in self.helices for each in helix[2:])

    def vector(self, points: Array) -> Array:
        frame = self.surfaces.frame_at(points)
        return _in_space(frame, self.densities(frame))

    def densities(self, frame: Frame) -> Array:
        """|J| B along ρ, θ and ζ; shape (3, N)."""
        (rho, _, _), (_, _, by_theta, by_zeta) = frame.places, frame.jets[2]
        flux = 2 * rho * self.surfaces.flux_rate(rho**2)
        own = flux * np.array([0 * rho, self.surfaces.iota(rho**2) - by_zeta, 1 + by_theta])
        return np.asarray(own + sum(self._perturbation(frame, each) for each in self.helices))

    def jacobian(self, points: Array) -> Array:
        raise InputError('a torus gives no derivative of B; use solver.form = "flux"')

    def parameter_slope(self, points: Array, name: str) -> tuple[Array, Array]:
        frame = self.surfaces.frame_at(points)
        change = sum(self._perturbation(frame, each, name) for each in self.helices)
        return _in_space(frame, np.asarray(change)), self.guide(points)

    def _made_from(self, functions: Sequence[Function]) -> MagneticField:
        parts = zip(self.helices, functions[::2], functions[1::2], strict=True)
        return ToroidalField(self.surfaces, [Helix(each.m, each.n, *pair) for each, *pair in parts])

    def _perturbation(self, frame: Frame, helix: Helix, name: str | None = None) -> Array:
        """α = −(R₀/a) ψ′ Re(c e^(i(m (θ + λ) − n ζ)))/m, with c = amplitude e^(i phase)."""
        (rho, theta, zeta), (shift, by_rho, by_theta, _) = frame.places, frame.jets[2]
        surfaces, s = self.surfaces, (rho**2).clip(max=self.surfaces.last)

        def part(function: Function, *slopes: int | str) -> Array:
            return function(s[:, None], slopes)

        size, turning = part(helix.amplitude), 1j * part(helix.phase, 0)
        value: Any
        slope: Any
        value, slope = size, part(helix.amplitude, 0) + size * turning
        if name:
            shifting, growing = 1j * part(helix.phase, name), part(helix.amplitude, name)
            own = (
                part(helix.amplitude, 0, name)
                + growing * turning
                + 1j * size * part(helix.phase, 0, name)
            )
            value, slope = growing + value * shifting, own + slope * shifting
        major, minor = surfaces.radii
        wave = (
            -major
            / minor
            / helix.m
            * np.exp(1j * (helix.m * (theta + shift) - helix.n * zeta + part(helix.phase)))
        )
        rate = surfaces.flux_rate(s)
        flux, flux_slope = 2 * rho * rate, 2 * rate + 4 * s * surfaces.flux_rate(s, 1)
        along_rho = (flux_slope + 1j * helix.m * by_rho * flux) * value + 2 * rho * flux * slope
        return np.array(
            [1j * helix.m * (1 + by_theta) * flux * value * wave, -along_rho * wave, 0 * rho]
        ).real


def _in_space(frame: Frame, densities: Array) -> Array:
    return np.asarray((densities[:, None] * frame.tangents).sum(axis=0) / np.abs(frame.jacobian))


class SurfaceLabel(Function):
    def __init__(self, surfaces: NestedSurfaces, level: float) -> None:
        super().__init__(surfaces.label, TOROIDAL)
        self._surfaces, self.limits = surfaces, (0.0, level)

    def _evaluate(self, points: Array, derivative: Derivative) -> Array:
        if derivative:
            raise InputError(
                f"{self.label}: in a torus it has no derivative; leave it out of exact"
            )
        return np.asarray(self._surfaces.frame_at(points).places[0] ** 2)
