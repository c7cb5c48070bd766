"""Makes an equilibrium from a G-EQDSK file, checking what it states against its own grid."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from apfos._readers.doubts import doubt
from apfos._readers.geqdsk_records import Records, split_records
from apfos._readers.text import read_text
from apfos_core.arrays import Array
from apfos_core.fields.equilibrium import Equilibrium, find_extremum, gridded_equilibrium
from apfos_core.functions.base import Function
from apfos_core.functions.spline import GridSpline
from apfos_core.geometries.flux_surface import FluxSurface
from apfos_core.support.deferred import ndimage, shapely
from apfos_core.support.messages import InputError, blaming, warn

# Places among the scalars. The axis and both values of ψ are each written twice.
_AXES = ([5, 6], [13, 15])
_PSI_AXIS, _PSI_BOUNDARY = [7, 11], [8, 17]
_CURRENT = 10  # Its place among the format's scalars.
_PSI_SLACK = 0.05  # Codes differ a little on where the edge is.
_LEAST_OUTLINE = 8  # Fewer points are a placeholder.
_CURRENT_SLACK = 1.6  # Well below the factor 2π that it must detect.
_MU_0 = 4e-7 * np.pi  # In henries per metre, to nine digits.
_MOST_OF_WALL = 0.999  # A limiter that crosses itself may lose only slivers.
_LARGEST = 1e15  # No length, flux or F in SI units comes near this.
_FARTHEST_WALL = 1e3  # In sizes of the grid. A corner beyond that is damage, and not a part of it.


def read_geqdsk(path: Path, coordinates: tuple[str, ...] = ("R", "Z")) -> Equilibrium:
    with blaming(path):
        records = _in_wb_per_radian(_checked(split_records(read_text(path))), path.name)
        order = ["RZ".index(name) for name in coordinates]
        return replace(_equilibrium(records, coordinates), find_wall=partial(_wall, records, order))


def _checked(records: Records) -> Records:
    needed = {
        "the grid's extent": records.scalars[[0, 1, 3, 4]],
        "F": records.poloidal_current,
        "the flux": records.psi,
    }
    for name, values in needed.items():
        if not (np.abs(values) < 1e30).all():
            raise InputError(f"{name} holds values that are not finite; get a sound copy")
        if (largest := np.abs(values).max()) > _LARGEST:
            doubt(f"{name} holds {largest:.3g}, which no machine has in SI units; get a sound copy")
    width, height, _, inner, middle = records.scalars[:5]
    if inner < 0 or min(width, height) <= 1e-6 * max(inner, abs(middle), 1e-6):
        raise InputError("its grid is empty, or reaches negative R; get a sound copy")
    return records


def _equilibrium(records: Records, coordinates: tuple[str, ...]) -> Equilibrium:
    width, height, _, inner, middle = records.scalars[:5]
    order = ["RZ".index(name) for name in coordinates]
    bounds = np.array([[inner, middle - height / 2], [inner + width, middle + height / 2]])
    nodes = [np.linspace(bounds[0, k], bounds[1, k], records.psi.shape[k]) for k in order]
    psi = GridSpline(nodes, records.psi.transpose(order), "the equilibrium's flux", coordinates)
    bounds, outline = bounds[:, order], _outline(records, bounds)[:, order]

    guesses = [records.scalars[places][order] for places in _AXES]
    axis = find_extremum(psi, guesses, bounds)
    # A mirror's flux is flat along R = 0, where round-off can pass for an extremum.
    if axis is not None and axis[order.index(0)] < width / len(records.psi) / 2:
        axis = None
    if axis is None:
        _require_open_lines(records)
        psi_range = _open_psi_range(records)
    else:
        psi_range = _psi_range(records.scalars, psi, axis, outline)
    return gridded_equilibrium(psi, records.poloidal_current, axis, psi_range, bounds)


def _require_open_lines(records: Records) -> None:
    """Refuse a file whose axis is lost, not absent. A mirror's coils make extrema too."""
    states_axis = any(records.scalars[radius] > records.scalars[3] for radius, _ in _AXES)
    may_be_torus = states_axis or records.poloidal_current.any()
    if not np.ptp(records.psi) or (may_be_torus and _has_extremum(records.psi)):
        raise InputError(
            "the flux has no maximum or minimum near the stated magnetic axis; check that the "
            "equilibrium was written whole, with R running fastest. A mirror should state 0 for "
            "the axis's R, and for F"
        )


def _has_extremum(psi: Array) -> bool:
    """A tie with one neighbour counts, as when the axis lies midway between two rows of nodes."""
    for each in (psi, -psi):
        peaks = (each == ndimage.maximum_filter(each, 3)) & (
            each > ndimage.rank_filter(each, -3, 3)
        )
        if peaks[1:-1, 1:-1].any():
            return True
    return False


def _open_psi_range(records: Records) -> tuple[float, float]:
    """The stated ends of F's profile, which no axis can bear out. A constant F needs none."""
    pairs = records.scalars[[_PSI_AXIS, _PSI_BOUNDARY]].T.tolist()
    stated = {(start, end) for start, end in pairs if 0 < abs(end - start) < np.inf}
    if len(stated) == 1:
        return stated.pop()
    if np.ptp(records.poloidal_current):
        raise InputError(
            "it has no magnetic axis, and its header does not state one range of flux for F's "
            "profile; write the same two values, simag and sibry, in both places"
        )
    return float(records.psi.min()), float(records.psi.max())


def _outline(records: Records, bounds: Array) -> Array:
    """The plasma's boundary without any zeros that pad it; empty if there is too little."""
    points = records.boundary
    points = points[
        ((bounds[0] <= points) & (points <= bounds[1])).all(axis=1) & (points[:, 0] > 0)
    ]
    return np.asarray(points if len(np.unique(points, axis=0)) >= _LEAST_OUTLINE else points[:0])


def _wall(records: Records, order: list[int]) -> Array:
    """The limiter as a simple polygon; empty if the file holds none that is whole.

    Writers put zeros before it, declare more points than they write, and double back on it.
    """
    points = records.limiter[: len(records.limiter) // 2 * 2].reshape(-1, 2)
    points = points[(points[:, 0] != 0).argmax() if len(points) else 0 :][: records.limiter_count]
    is_near = (np.abs(points) < _FARTHEST_WALL * records.scalars[:5].max()).all(axis=1)
    points = points[np.cumprod((points[:, 0] > 0) & is_near) > 0]
    if len(points) < 3 or (len(points) < records.limiter_count and (points[0] != points[-1]).any()):
        return points[:0]
    if not (shape := shapely.Polygon(points)).is_valid:
        parts = shapely.get_parts(shapely.make_valid(shape, method="structure"))
        shape = max(parts, key=shapely.area, default=shape)
        if not shape.area > _MOST_OF_WALL * shapely.area(parts).sum():
            return points[:0]
    return np.array(shape.exterior.coords[:-1])[:, order]


def _psi_range(scalars: Array, psi: Function, axis: Array, outline: Array) -> tuple[float, float]:
    """ψ on the axis and on the boundary: those stated values that the grid bears out.

    Writers zero one copy of each, or swap the two.
    """
    stated = scalars[[*_PSI_BOUNDARY, *_PSI_AXIS]]
    stated = stated[np.isfinite(stated)]
    at_axis = float(psi(axis[None])[0])
    if len(outline):
        at_boundary = float(np.median(psi(outline)))
    else:
        # The boundary is then any stated value that is not the axis's, and 0 only as a last resort.
        gaps = np.abs(stated - at_axis)
        others = stated[gaps > _PSI_SLACK * gaps.max(initial=0)]
        at_boundary = float(next((each for each in others if each), 0.0))
    slack = _PSI_SLACK * abs(at_boundary - at_axis)
    nearest = [
        min(stated, key=lambda value: abs(value - seen), default=np.inf)
        for seen in (at_axis, at_boundary)
    ]
    if not np.abs(np.subtract(nearest, (at_axis, at_boundary))).max() < slack:
        raise InputError(
            f"its grid has a flux of {at_axis:.6g} on the axis and {at_boundary:.6g} on the "
            f"boundary, but its header states {scalars[7]:.6g} and {scalars[8]:.6g}; mend it"
        )
    return float(nearest[0]), float(nearest[1])


def _in_wb_per_radian(records: Records, name: str) -> Records:
    """Divide ψ by 2π if Ampère's law gives 2π times the stated current."""
    equilibrium = _equilibrium(records, ("R", "Z"))
    if equilibrium.o_point is None and not records.poloidal_current.any():
        return records  # With no toroidal field, the unit does not change the direction of B.
    stated = abs(records.scalars[_CURRENT])
    ratio = _enclosed_current(records, equilibrium) / stated if stated > 0 else np.nan
    if 1 / _CURRENT_SLACK < ratio / (2 * np.pi) < _CURRENT_SLACK:
        warn(
            f"{name}: Ampère's law gives {ratio:.2f} times the stated current, so the flux is in "
            "Wb; it has been converted to Wb/rad"
        )
        scalars = records.scalars.copy()
        scalars[_PSI_AXIS + _PSI_BOUNDARY] /= 2 * np.pi
        return replace(records, scalars=scalars, psi=records.psi / (2 * np.pi))
    if not 1 / _CURRENT_SLACK < ratio < _CURRENT_SLACK:
        warn(
            f"{name}: Ampère's law does not bear out the stated current of {stated:.3g} A, so the "
            "unit of the flux could not be checked; it is taken as Wb/rad"
        )
    return records


def _enclosed_current(records: Records, equilibrium: Equilibrium) -> float:
    """|∮ B·dl| / μ₀ round the plasma, with ψ read as Wb/rad."""
    if equilibrium.o_point is None:
        return np.nan
    loop = _outline(records, equilibrium.bounds)
    if not len(loop):
        turns = np.arange(128) / 128
        try:
            loop = FluxSurface(equilibrium, 0.9).to_points(np.stack([np.ones(128), turns], axis=1))
        except InputError:
            return np.nan
    steps = np.roll(loop, -1, axis=0) - loop
    return float(abs((equilibrium.field.vector(loop + steps / 2) * steps.T).sum()) / _MU_0)
