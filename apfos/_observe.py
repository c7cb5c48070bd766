"""Gets the observations for a fit: from files, from Python, or drawn from the solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from apfos._points import require_inside, require_within
from apfos._readers.arrays import take_columns
from apfos._readers.table import Columns, read_columns
from apfos._spec.jobs import Observations
from apfos._spec.problem import Problem
from apfos_core.arrays import Array, Indices, Mask
from apfos_core.diagnostics.separatrix import flux_coordinate, on_outer_midplane
from apfos_core.geometries.base import Geometry
from apfos_core.geometries.quadrature import nearest_on_walls
from apfos_core.physics.equation import HeatEquation
from apfos_core.support.messages import InputError, blaming, suggestion, warn
from apfos_inverse.duplicates import repeats
from apfos_inverse.observations import Measurements, as_wave, require_in_range

# A camera's pixel may miss the wall by this share of the domain.
_NEAR_WALL = 0.01
_MOST_RADIANS = 20.0  # A wave that has come so far has died away.
_QUANTITIES = "phi", "load", "amplitude"
_Reader = Callable[[Sequence[str], Sequence[str]], Columns]


@dataclass(frozen=True)
class Observed:
    """One table's usable rows, their numbers, and how many were left out and why."""

    observations: Measurements
    rows: Indices
    missing: int = 0
    outside: int = 0
    repeated: int = 0

    def name_rows(self, which: Mask) -> str:
        """The user's rows that these values came from. A wave has two values for each."""
        rows = np.unique(self.rows[which])
        return Columns({}, rows).name_rows(np.ones(len(rows), dtype=bool))


def read_observations(problem: Problem, equation: HeatEquation, given: Any) -> list[Observed]:
    """Those `given` from Python stand in for the problem's own."""
    table = problem.observations or Observations()
    if given is not None:
        names = _column_names(table.columns, equation)
        with blaming("observations"):
            return [
                _usable(_take(partial(take_columns, given), names, table.columns), equation, table)
            ]
    if not table.tables:
        raise InputError("observations: a fit needs some; give observations.file or .synthetic")
    found = []
    for each in table.tables:
        names = _column_names(each.columns, equation)
        columns = _take(partial(read_columns, Path(each.file)), names, each.columns)
        with blaming(each.file):
            own = _usable(columns, equation, table)
        found.append(
            replace(own, observations=replace(own.observations, calibration=each.calibration))
        )
    return found


def measured_observations(problem: Problem, equation: HeatEquation, given: Any) -> list[Observed]:
    """As `read_observations`, for tables whose values are fitted and not replaced by draws."""
    table, sets = (
        problem.observations or Observations(),
        read_observations(problem, equation, given),
    )
    sources = ["observations"] if given is not None else [each.file for each in table.tables]
    for source, each in zip(sources, sets, strict=True):
        with blaming(source):
            require_in_range(each.observations, each.name_rows)
    return sets if table.keep_repeats else _without_repeats(sets, sources)


def _without_repeats(sets: list[Observed], sources: Sequence[str | Path]) -> list[Observed]:
    """A copy of a row is no new evidence, but a fit would narrow its intervals as if it were."""
    kept: list[Observed] = []
    masks = repeats([each.observations for each in sets])
    for each, is_repeat, source in zip(sets, masks, sources, strict=True):
        if count := len(np.unique(each.rows[is_repeat])):
            warn(
                f"{Path(source).name}: {each.name_rows(is_repeat)} dropped for repeating an "
                "earlier row whole; if they are separate measurements, set "
                "observations.keep_repeats = true"
            )
        if is_repeat.all():
            # The first table is never a repeat, and keeps the counts of any that is dropped whole.
            kept[0] = replace(
                kept[0],
                missing=kept[0].missing + each.missing,
                outside=kept[0].outside + each.outside,
                repeated=kept[0].repeated + count,
            )
        else:
            rest, rows = each.observations.some(~is_repeat), each.rows[~is_repeat]
            kept.append(replace(each, observations=rest, rows=rows, repeated=count))
    return kept


def joined(sets: list[Observed]) -> Observed:
    """As one, for a fit of ε alone."""
    parts = [each.observations for each in sets]
    stated = [each.errors for each in parts if each.errors is not None]
    if any(each.calibration or each.quantity != "phi" for each in parts) or 0 < len(stated) < len(
        parts
    ):
        raise InputError(
            "observations: wall loads, calibrations and files of which only some have errors need "
            "fit.unknowns; add it, as in epsilon = { guess = 1e-3 }"
        )
    points, values = (
        np.concatenate([getattr(each, key) for each in parts]) for key in ("points", "values")
    )
    return Observed(
        Measurements(points, values, np.concatenate(stated) if stated else None),
        np.concatenate([each.rows for each in sets]),
        sum(each.missing for each in sets),
        sum(each.outside for each in sets),
        sum(each.repeated for each in sets),
    )


def _column_names(renamed: dict[str, str], equation: HeatEquation) -> dict[str, str]:
    """By role, with the coordinates first."""
    geometry = equation.geometry
    waves = ("amplitude", "phase", "phase_error") if equation.frequency else ()
    timed = ("t", *waves) if equation.span else ()
    roles = dict.fromkeys((*geometry.coordinates, "psi_n", "phi", "load", "error", *timed))
    for role in renamed:
        if role not in roles:
            raise InputError(f"observations.columns.{role}: unknown key; {suggestion(role, roles)}")
    names = {role: renamed.get(role, role) for role in roles}
    unsaid = [
        role for role in ("psi_n", *_QUANTITIES) if role not in (*renamed, *geometry.coordinates)
    ]
    # A role gives up its own name to one that the user has pointed there.
    names = {
        role: name
        for role, name in names.items()
        if not (role in unsaid and name in renamed.values())
    }
    if len(set(names.values())) < len(names):
        raise InputError("observations.columns: two keys name the same column; mend one")
    return names


def _take(read: _Reader, names: dict[str, str], renamed: dict[str, str]) -> Columns:
    """By role. The first layout that the table has is taken, or else the first one's fault told."""
    roles_before_error = list(names)[: list(names).index("error")]
    coordinates = [role for role in roles_before_error if role not in ("psi_n", "phi", "load")]
    later = set(names) - set(roles_before_error)
    quantities = [each for each in _QUANTITIES if each in names and each not in coordinates]
    quantities = [each for each in quantities if each in renamed] or quantities
    faults = []
    for quantity, place in product(quantities, (coordinates, ["psi_n"] * ("psi_n" in names))):
        when = ["phase"] if quantity == "amplitude" else ["t"] * ("t" in later)
        errors = ["error", *["phase_error"] * (quantity == "amplitude")]
        required = [*(place or coordinates), quantity, *when, *(e for e in errors if e in renamed)]
        roles = [
            *required,
            *(each for each in (*errors, "psi_n") if each in names and each not in required),
        ]
        try:
            wanted = [names[each] for each in roles]
            columns = read(
                wanted[: len(required)],
                [names[each] for each in roles[len(required) :] if each in errors],
            )
            # Unless a row needs it, a column called psi_n may hold anything.
            if "psi_n" in roles[len(required) :] and np.isnan(columns.values[wanted[0]]).any():
                columns = read(wanted[: len(required)], wanted[len(required) :])
        except InputError as fault:
            faults.append(fault)
            continue
        return Columns(
            {role: columns.values[names[role]] for role in roles if names[role] in columns.values},
            columns.rows,
        )
    raise next((each for each in faults if "column" not in str(each)), faults[0])


def _usable(columns: Columns, equation: HeatEquation, table: Observations) -> Observed:
    geometry = equation.geometry
    quantity = next(
        each
        for each in _QUANTITIES
        if each in columns.values and each not in equation.geometry.coordinates
    )
    values, errors = columns.values[quantity], columns.values.get("error")
    points = _places(columns, equation)
    if errors is not None and np.isnan(errors).all():
        errors = None
    when = (
        columns.values["phase" if quantity == "amplitude" else "t"] if equation.span else 0 * values
    )
    needed = np.column_stack([points, values, when, *([] if errors is None else [errors])])
    whole = np.isfinite(needed).all(axis=1)
    if errors is not None and (bad := whole & (errors <= 0)).any():
        raise InputError(
            f"{columns.name_rows(bad)}: 'error' is a standard deviation, so it must be above "
            "zero; mend it, or remove the column to have the noise estimated"
        )
    if not whole.all():
        warn(f"{columns.name_rows(~whole)} dropped for a missing value")
    kept = whole.copy()
    if quantity == "load":
        kept[whole] = _near_wall(geometry, points[whole])
        if (whole & ~kept).any() and not table.drop_outside:
            raise InputError(
                f"{columns.name_rows(whole & ~kept)}: a load must lie on a wall; check the units, "
                "or set observations.drop_outside = true"
            )
    elif table.drop_outside:
        kept[whole] = geometry.contains(points[whole])
    if (whole & ~kept).any():
        warn(f"{columns.name_rows(whole & ~kept)} dropped as outside the domain")
    if not kept.any():
        raise InputError("no row is both complete and inside the domain; check the units")
    left = Columns({}, columns.rows[kept])
    if quantity != "load":
        require_inside(
            geometry, points[kept], left.name_rows, "set observations.drop_outside = true"
        )
    counts = int((~whole).sum()), int((whole & ~kept).sum())
    if quantity == "amplitude":
        usable = Columns({role: each[kept] for role, each in columns.values.items()}, left.rows)
        return Observed(_wave(usable, points[kept], equation), np.tile(left.rows, 2), *counts)
    if equation.span:
        require_within(when[kept], equation.end, left.name_rows)
        points = np.column_stack([points, when])
    observations = Measurements(
        points[kept], values[kept], None if errors is None else errors[kept], quantity
    )
    return Observed(observations, left.rows, *counts)


def _wave(columns: Columns, points: Array, equation: HeatEquation) -> Measurements:
    """Noise on a trace gives the phase an error of the amplitude's over the amplitude."""
    assert equation.frequency
    amplitude, phase = columns.values["amplitude"], columns.values["phase"]
    if (bad := amplitude <= 0).any():
        raise InputError(f"{columns.name_rows(bad)}: an amplitude must be above zero; mend it")
    if np.abs(phase).max() > _MOST_RADIANS:
        warn(f"the phases reach {np.abs(phase).max():.3g}, and are taken as radians, not degrees")
    blank = np.full(len(phase), np.nan)
    error, own = (columns.values.get(key, blank) for key in ("error", "phase_error"))
    if (bad := (own <= 0) | (np.isnan(error) & np.isfinite(own))).any():
        raise InputError(
            f"{columns.name_rows(bad)}: 'phase_error' must be above zero, and needs the "
            "amplitude's 'error' too"
        )
    errors = (
        None if np.isnan(error).all() else (error, np.where(np.isnan(own), error / amplitude, own))
    )
    return as_wave(points, amplitude, phase, errors, equation.frequency)


def _places(columns: Columns, equation: HeatEquation) -> Array:
    """A row with no coordinates lies on the outer midplane, at its `psi_n`."""
    blank = np.full(len(columns.rows), np.nan)
    points = np.stack(
        [columns.values.get(name, blank) for name in equation.geometry.coordinates], 1
    )
    levels = columns.values.get("psi_n", blank)
    if (by_flux := np.isnan(points).all(axis=1) & np.isfinite(levels)).any():
        if (flux := flux_coordinate(equation.field, equation.geometry)) is None:
            raise InputError(
                "psi_n places a row only in a field with closed lines; give coordinates"
            )
        if (below := by_flux & (levels < 0)).any():
            raise InputError(f"{columns.name_rows(below)}: psi_n is never below 0; mend it")
        points[by_flux] = on_outer_midplane(flux, equation.geometry, levels[by_flux])
    return points


def _near_wall(geometry: Geometry, points: Array) -> Mask:
    if geometry.dimension != 2:
        raise InputError("a wall's load can be observed only in a 2D domain")
    gaps = np.zeros(len(points))
    for rows, wall in nearest_on_walls(geometry, points):
        gaps[rows] = np.abs((wall.points - points[rows]) / geometry.extent).max(axis=1)
    return gaps <= _NEAR_WALL
