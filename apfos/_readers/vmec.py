"""Reads a VMEC `wout` file.

R and Z stand on `ns` surfaces, evenly spaced in the normalised toroidal flux s from the axis. λ
stands half-way between them, after a first row that is unused. Each is a sum of cosines and sines
of `xm` θ − `xn` ζ, and `xn` already counts the field's periods.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from apfos._readers.doubts import doubt
from apfos._readers.netcdf import NETCDF_MARKS, UNWRITTEN, read_netcdf
from apfos_core.arrays import Array, Indices, Mask
from apfos_core.fields.surfaces import Harmonics, NestedSurfaces
from apfos_core.support.deferred import interpolate
from apfos_core.support.messages import InputError, blaming, warn

_LEAST_SURFACES = 4  # A cubic spline needs them.
# The file's own volume may be this far from that of its last surface.
_VOLUME_SLACK = 1e-2
# VMEC ends with one of these codes when all is well.
_SUCCESS = 0, 11
# A force residual this many times what was asked, and this large, is no equilibrium.
_UNCONVERGED, _LARGE_RESIDUAL = 10.0, 1e-8
# No length, flux, field or transform in SI units comes near this, though a fill value does.
_LARGEST = 1e15
# No count or mode number comes near the first. A stored one is within the second of being whole.
_LARGEST_WHOLE, _WHOLE = 100_000, 1e-3
# In radians. λ shifts the angle θ, by about one radian at most in a real equilibrium.
_LARGEST_SHIFT = 100.0
# A reversed-field pinch, whose lines wind most tightly, has a few hundred at most.
_LARGEST_IOTA = 1e4


def read_vmec(path: Path) -> NestedSurfaces:
    with blaming(path):
        try:
            with path.open("rb") as file:
                mark = file.read(4)
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}; check the path") from None
        if mark not in NETCDF_MARKS:
            raise InputError("it is not NetCDF; give the wout file that VMEC writes as .nc")
        return _surfaces(_Wout(read_netcdf(path, mark).arrays))


class _Wout:
    """The file's variables by name. Each is checked when it is asked for."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self._arrays = {name.lower(): each for name, each in arrays.items()}

    def array(
        self, name: str, *shape: int, unused_rows: int = 0, largest: float = _LARGEST
    ) -> Array:
        """The variable, which must have this shape, without its first `unused_rows`."""
        if name not in self._arrays:
            raise InputError(f"it has no '{name}', so it is not a whole VMEC wout file")
        if isinstance(found := self._arrays[name], InputError):
            raise found
        if np.size(found) != math.prod(shape) or np.shape(found)[: len(shape)] != shape:
            raise InputError(f"'{name}' has shape {np.shape(found)}, not {shape}; get a sound copy")
        if found.dtype.kind not in "biuf":
            raise InputError(f"'{name}' holds something other than numbers; get a sound copy")
        values = np.array(found, dtype=np.float64).reshape(shape)
        values = values[unused_rows:] if unused_rows else values
        _require(np.abs(values) <= largest, values, name, f"a number below {largest:g} in size")
        return values

    def whole(self, name: str, *shape: int) -> Indices:
        """A variable that holds counts or mode numbers."""
        values = self.array(name, *shape)
        is_whole = (np.abs(values - values.round()) < _WHOLE) & (np.abs(values) <= _LARGEST_WHOLE)
        _require(is_whole, values, name, f"a whole number up to {_LARGEST_WHOLE} in size")
        return np.asarray(values.round(), dtype=np.intp)

    def number(self, name: str, default: float) -> float:
        """A scalar that a writer may leave out, or leave unwritten."""
        return float(self.array(name)) if self.is_written(name) else default

    def mean(self, name: str, count: int) -> float:
        """The mean of a cosine series over its angles and surfaces, or 0 if it is not written."""
        if not self.is_written(name):
            return 0.0
        modes = np.shape(self._arrays[name])[-1:]
        return float(self.array(name, count, *modes or (1,), unused_rows=1)[:, :1].sum() / count)

    def is_written(self, name: str) -> bool:
        found = self._arrays.get(name)
        return found is not None and not (isinstance(found, InputError) and UNWRITTEN in str(found))


def _require(is_sound: Mask, values: Array, name: str, wanted: str) -> None:
    if not is_sound.all():
        doubt(f"'{name}' holds {values[~is_sound][0]:g}, where it needs {wanted}; get a sound copy")


def _surfaces(file: _Wout) -> NestedSurfaces:
    _require_converged(file)
    count, modes, periods = (int(file.whole(each)) for each in ("ns", "mnmax", "nfp"))
    if count < _LEAST_SURFACES:
        raise InputError(f"it has only {count} surfaces; run VMEC with {_LEAST_SURFACES} or more")
    if file.number("lrfp__logical__", 0):
        raise InputError("its surfaces go by the poloidal flux (lrfp); run VMEC without that")
    m, n = (file.whole(each, modes) for each in ("xm", "xn"))
    if periods < 1 or (n % periods).any():
        raise InputError("'xn' holds no multiples of 'nfp', as it should; get a sound copy")
    if (m < 0).any() or len(set(zip(m.tolist(), n.tolist(), strict=True))) < modes:
        doubt("'xm' and 'xn' repeat a mode, or have an m below 0; get a sound copy")
    is_symmetric = not file.number("lasym__logical__", file.is_written("rmns"))

    def series(s: Array, cosine: str, sine: str, symmetric: str) -> Harmonics:
        """Under stellarator symmetry, only the part that is named `symmetric` is stored."""
        real, imaginary = (
            file.array(name, count, modes, unused_rows=count - len(s))
            if name == symmetric or not is_symmetric
            else 0.0
            for name in (cosine, sine)
        )
        return Harmonics(s, real - 1j * imaginary)

    s = np.linspace(0, 1, count)
    between = (s[1:] + s[:-1]) / 2
    shape = (
        series(s, "rmnc", "rmns", symmetric="rmnc"),
        series(s, "zmnc", "zmns", symmetric="zmns"),
        series(between, "lmnc", "lmns", symmetric="lmns"),
    )
    iotas = file.array("iotas", count, unused_rows=1, largest=_LARGEST_IOTA)
    iota = interpolate.CubicSpline(between, iotas)
    flux_rate = interpolate.CubicSpline(s, _toroidal_flux(file, count) / (2 * np.pi)).derivative()
    surfaces = NestedSurfaces(m, n, shape, iota, flux_rate, periods, "s", 1.0)
    _require_sound_shape(surfaces, file)
    return surfaces


def _toroidal_flux(file: _Wout, count: int) -> Array:
    """The flux inside each surface, positive if B points towards rising ζ.

    VMEC's `phi` has that sign for either `signgs`. Other writers may differ, so the file's own
    B·∇ζ decides where it is given.
    """
    flux = file.array("phi", count)
    steps = np.diff(flux)
    if not (np.sign(steps[0]) * steps > 1 / _LARGEST).all():
        doubt("'phi' should rise or fall from each surface to the next; get a sound copy")
    return -flux if file.mean("bsupvmnc", count) * steps[0] < 0 else flux


def _require_sound_shape(surfaces: NestedSurfaces, file: _Wout) -> None:
    with np.errstate(all="ignore"):
        major, minor = surfaces.radii
    if not 1 / _LARGEST < minor < major:
        raise InputError(
            "'rmnc' and 'zmns' do not make a torus of its last surface; get a sound copy"
        )
    volume = 2 * np.pi**2 * major * minor**2
    stated = file.number("volume_p", volume)
    if not abs(volume - stated) < _VOLUME_SLACK * stated:
        raise InputError(
            f"its last surface holds {volume:.4g} m³, but it states {stated:.4g}; get a sound copy"
        )
    if (shift := np.abs(surfaces.series[2].values)).max() > _LARGEST_SHIFT:
        doubt(f"'lmns' or 'lmnc' holds {shift.max():.3g}, which is no angle; get a sound copy")


def _require_converged(file: _Wout) -> None:
    if (code := int(file.number("ier_flag", 0))) not in _SUCCESS:
        raise InputError(f"the VMEC run did not converge (ier_flag = {code}); run it again")
    residual = max(file.number(each, 0) for each in ("fsqr", "fsqz", "fsql"))
    wanted = file.number("ftolv", np.inf)
    if residual > max(_UNCONVERGED * wanted, _LARGE_RESIDUAL):
        raise InputError(
            f"the VMEC run did not converge: its force residual is {residual:.1e}, where "
            f"{wanted:.1e} was asked; run it with more iterations"
        )
    if residual > _UNCONVERGED * wanted:
        warn(f"the VMEC run stopped at a force residual of {residual:.1e}, above its {wanted:.1e}")
