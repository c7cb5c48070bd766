"""The inside of a flux surface in three dimensions, in cylindrical coordinates."""

from collections.abc import Sequence

import numpy as np

from apfos_core.arrays import Array
from apfos_core.fields.equilibrium import Equilibrium
from apfos_core.fields.straight import straight_frame
from apfos_core.fields.surfaces import Frame, Harmonics, NestedSurfaces, joined_frames
from apfos_core.fields.toroidal import TOROIDAL
from apfos_core.geometries.base import Axis, Face, Geometry
from apfos_core.geometries.flux_surface import FluxSurface
from apfos_core.support.deferred import interpolate
from apfos_core.support.messages import InputError

# A tokamak's surfaces are traced at so many radii and angles, and keep so many harmonics.
_RADII, _ANGLES, _HARMONICS = 40, 256, 40
# Where θ + λ rises more slowly than this share of θ, an even grid in it leaves wide gaps.
_LEAST_RISE = 0.05


class TorusGeometry(Geometry):
    """ξ is √(s/`level`), θ and ζ, with the angles in turns.

    Derivatives and vectors are along the unit vectors of R, ζ and Z.
    """

    coordinates, axes = TOROIDAL, (Axis.RADIAL, Axis.PERIODIC, Axis.PERIODIC)
    follows_field, cylindrical = True, True

    def __init__(self, surfaces: NestedSurfaces, level: float) -> None:
        self.surfaces, self.level, self.periods = surfaces, level, (1, surfaces.periods)
        self.faces = {"wall": Face(axis=0, side=1)}
        self._units = np.array([np.sqrt(level), 2 * np.pi, 2 * np.pi])
        angles = np.arange(_ANGLES) / _ANGLES
        frame = self.frame_on_grid(
            [np.linspace(0.05, 1, 20), angles, angles[::4] / surfaces.periods]
        )
        if not (frame.jacobian * frame.jacobian[0] > 0).all():
            raise InputError(
                f"the flux surfaces cross inside {surfaces.label} = {level:g}; choose a smaller "
                "value, or a better equilibrium"
            )
        #: Whether θ + λ rises with θ everywhere, so that it can serve as an angle.
        self.has_straight_angle = bool((1 + frame.jets[2, 2] > _LEAST_RISE).all())
        low, high = (each(frame.jets[:2, 0], axis=1) for each in (np.min, np.max))
        margin = 1e-3 * (high - low)  # The samples miss the outermost points by less.
        self.bounds = np.insert([low - margin, high + margin], 1, [0, 2 * np.pi], axis=1)

    def frame_on_grid(self, nodes: Sequence[Array]) -> Frame:
        return self.surfaces.frame_on_grid(
            *(each * unit for each, unit in zip(nodes, self._units, strict=True))
        )

    def straight_grid(self, nodes: Sequence[Array]) -> tuple[Array, Array]:
        """ξ and x, each (N, 3), on the product of nodes in the radius, in θ + λ and in ζ."""
        frame = straight_frame(
            self.surfaces, *(each * unit for each, unit in zip(nodes, self._units, strict=True))
        )
        return frame.places.T / self._units, self.surfaces.points(frame)

    def straight_shift(self, points: Array) -> Array:
        """λ in turns, and then its derivatives in ξ; shape (4, N)."""
        shift = self.surfaces.frame_at(points).jets[2]
        return np.asarray(shift * np.append(1, self._units)[:, None] / (2 * np.pi))

    def to_points(self, reference: Array) -> Array:
        return self.surfaces.points(self.surfaces.frame((reference * self._units).T))

    def grid_points(self, reference: Array, nodes: Sequence[Array]) -> Array:
        return self.surfaces.points(self.frame_on_grid(nodes))

    def to_reference(self, points: Array) -> Array:
        reference = self.surfaces.frame_at(points).places.T / self._units
        return np.column_stack([reference[:, 0], reference[:, 1:] % 1])

    def chart_derivatives(self, reference: Array, points: Array) -> tuple[Array, Array]:
        """No form that serves here needs the second."""
        tangents = self.surfaces.frame_at(points).tangents * self._units[:, None, None]
        # Only the tangent along ζ leaves the plane of R and Z, so a 2 × 2 inverse does.
        (r_rho, _, z_rho), (r_theta, _, z_theta), (r_zeta, around, z_zeta) = tangents
        area, normals = r_rho * z_theta - r_theta * z_rho, np.zeros_like(tangents)
        normals[:2, ::2] = np.array([[z_theta, -r_theta], [-z_rho, r_rho]]) / area
        normals[:2, 1] = -(normals[:2, 0] * r_zeta + normals[:2, 2] * z_zeta) / around
        normals[2, 1] = 1 / around
        return normals, np.full((3, 3, 3, 1), np.nan)

    def adopt(self, points: Array, parts: Sequence[Array]) -> None:
        self.surfaces.remember(points, joined_frames(list(map(self.surfaces.frame_at, parts))))


def surfaces_of(equilibrium: Equilibrium, level: float) -> NestedSurfaces:
    """A tokamak's surfaces, out to that normalised ψ.

    The poloidal field is the equilibrium's own, and the toroidal field has the sign that makes ι
    positive.
    """
    core = FluxSurface(equilibrium, level)
    order = [equilibrium.radius_axis, 1 - equilibrium.radius_axis]
    radii, turns = np.linspace(0, 1, _RADII + 1)[1:], np.arange(_ANGLES) / _ANGLES
    reference = np.stack(np.meshgrid(radii, turns, indexing="ij")).reshape(2, -1).T
    points = core.to_points(reference)
    radial, angular = core.chart_derivatives(reference, points)[0]
    field, radius = equilibrium.field, points[:, order[0]]
    round_torus = np.abs(field.guide(points)) / radius
    round_axis = 2 * np.pi * (field.vector(points) * angular).sum(axis=0)
    pitch = (round_torus / np.abs(round_axis)).reshape(_RADII, -1)
    volumes = radius / np.abs(radial[0] * angular[1] - radial[1] * angular[0]) / (2 * np.pi)
    s, safety, m = level * radii**2, pitch.mean(axis=1), np.arange(_HARMONICS)
    if not safety.min() > 0:
        raise InputError("the equilibrium has no toroidal field, so no helix can resonate with it")
    flux_rate = (volumes * round_torus).reshape(_RADII, -1).mean(axis=1) / (2 * level * radii)

    def harmonics(values: Array) -> Harmonics:
        return Harmonics(
            s, np.fft.rfft(values.reshape(_RADII, -1), norm="forward")[:, m] * np.where(m, 2, 1)
        )

    shift = harmonics(pitch / safety[:, None] - 1).values / (1j * np.maximum(m, 1))
    series = harmonics(points[:, order[0]]), harmonics(points[:, order[1]]), Harmonics(s, shift)
    return NestedSurfaces(
        m,
        0 * m,
        series,
        interpolate.CubicSpline(s, 1 / safety),
        interpolate.CubicSpline(s, np.sign(round_axis[-1]) * flux_rate),
        1,
        "psi_n",
        level,
    )
