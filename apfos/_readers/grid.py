"""Reads quantities on a rectangular grid from a table, an NPZ file or a NetCDF file."""

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from apfos._readers.arrays import take_columns
from apfos._readers.doubts import doubt
from apfos._readers.header import HeaderSearch, find_column
from apfos._readers.named_arrays import NamedArrays, read_npz
from apfos._readers.netcdf import FLOAT_FILL, NETCDF_MARKS, read_netcdf
from apfos._readers.table import Columns, read_columns, read_header
from apfos_core.arrays import Array, Indices
from apfos_core.support.messages import InputError, blaming, describe_point, suggestion

# Nodes closer than this share of their span are one node, printed differently.
_SAME_NODE = 1e-7
_LARGEST = 1e150  # The square of a larger value would overflow.
# NetCDF's fill value survives a conversion to other formats, to five digits or more.
_AS_PRINTED = 1e-5


@dataclass(frozen=True)
class Gridded:
    """Rising `nodes` for some of the coordinates, and arrays over those that have several."""

    nodes: dict[str, Array]
    values: dict[str, Array]


class _AnyOf(HeaderSearch):
    def accepts(self, cells: list[str]) -> bool:
        found = any(find_column(cells, name) is not None for name in self.names)
        return found and len(cells) > 1

    def failure(self) -> InputError:
        return InputError(f"no header row names any of {', '.join(self.names)}; add one")


class GridFile:
    """`coordinates` are those of the domain that the file has, and `others` its other names."""

    def __init__(self, path: Path, coordinates: Sequence[str]) -> None:
        self._path = path
        with blaming(path):
            self._arrays = _named_arrays(path)
            names = self._arrays.names if self._arrays else read_header(path, _AnyOf(coordinates))
            places = {name: find_column(names, name) for name in coordinates}
            self.coordinates = [name for name in coordinates if places[name] is not None]
            if not self.coordinates:
                raise InputError(f"it holds none of {', '.join(coordinates)}; add them")
        taken = places.values()
        self.others = [
            name.strip() for k, name in enumerate(names) if k not in taken and name.strip()
        ]

    def has(self, name: str) -> bool:
        is_path = self._arrays and "/" in name and name.lstrip("/") in self._arrays.arrays
        return bool(is_path) or find_column(self.others, name) is not None

    def default_column(self, usual: str) -> str:
        """`usual` if the file has it, or else its only quantity, or the only one in no group."""
        outer = [name for name in self.others if self._arrays and name in self._arrays.arrays]
        choices = outer or self.others
        return choices[0] if len(choices) == 1 and not self.has(usual) else usual

    def read(self, names: Sequence[str]) -> Gridded:
        with blaming(self._path):
            for name in names:
                if not self.has(name):
                    advice = suggestion(name, self.others) if self.others else "add one"
                    raise InputError(f"there is no column '{name}'; {advice}")
        wanted = [*self.coordinates, *names]
        columns = None if self._arrays else read_columns(self._path, wanted)
        with blaming(self._path):
            if self._arrays:
                columns = take_columns(self._arrays.as_rows(self.coordinates, names), wanted)
            assert columns is not None
            return _on_grid(columns, self.coordinates, names)


def read_quantity(
    path: Path, column: str | None, usual: str, coordinates: Sequence[str], variables: Sequence[str]
) -> tuple[Gridded, str]:
    """One quantity and its column. Its axes are the coordinates, and any variables it needs."""
    variables = [name for name in variables if find_column([column or usual], name) is None]
    widest = GridFile(path, [*coordinates, *variables])
    own = [name for name in widest.coordinates if name in coordinates]
    more = [name for name in widest.coordinates if name not in own]
    failures = []
    for count in range(not own, len(more) + 1):
        for chosen in combinations(more, count):
            file = GridFile(path, [*own, *chosen]) if count < len(more) else widest
            name = column or file.default_column(usual)
            name = name if file.has(name) else column or widest.default_column(usual)
            try:
                return file.read([name]), name
            except InputError as error:
                failures.append(error)
    raise failures[-1]


def _named_arrays(path: Path) -> NamedArrays | None:
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}; check the path") from None
    if mark in NETCDF_MARKS:
        return read_netcdf(path, mark)
    is_npz = path.suffix.lower() == ".npz" or (zipfile.is_zipfile(path) and _holds_npy(path))
    return read_npz(path) if is_npz else None


def _holds_npy(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


def _on_grid(columns: Columns, coordinates: Sequence[str], names: Sequence[str]) -> Gridded:
    for name, column in columns.values.items():
        if (missing := np.isnan(column)).any():
            raise InputError(f"{columns.name_rows(missing)}: '{name}' is missing; fill it in")
        sizes = np.abs(column)
        if (absurd := (sizes > _LARGEST) | (np.abs(sizes / FLOAT_FILL - 1) < _AS_PRINTED)).any():
            doubt(
                f"{columns.name_rows(absurd)}: '{name}' is {column[absurd][0]:.3g}, which marks a "
                "missing value or is too large to use; fill it in, or choose a larger unit"
            )
    nodes, places = {}, []
    for name in coordinates:
        distinct, place = _distinct(columns.values[name])
        # A wall's table may state the coordinate that is constant on it.
        if len(distinct) > 1:
            nodes[name] = distinct
            places.append(place)
    shape = tuple(len(each) for each in nodes.values())
    if not shape or np.prod(shape, dtype=float) > 2 * len(columns.rows):
        raise InputError(
            f"its {len(columns.rows)} points do not form a rectangular grid; give a value for "
            "every combination of the coordinates"
        )
    flat = np.ravel_multi_index(places, shape)
    counts = np.bincount(flat, minlength=int(np.prod(shape)))
    if (counts != 1).any():
        first = int((counts != 1).argmax())
        point = (
            each[k] for each, k in zip(nodes.values(), np.unravel_index(first, shape), strict=True)
        )
        raise InputError(
            f"it has {counts[first]} values at {describe_point(nodes, point)}; a grid needs one "
            "for every combination of the coordinates, and a column for each coordinate"
        )
    order = np.argsort(flat)
    values = {name: columns.values[name][order].reshape(shape) for name in names}
    fixed = {name: columns.values[name][:1] for name in coordinates if name not in nodes}
    return Gridded(nodes | fixed, values)


def _distinct(column: Array) -> tuple[Array, Indices]:
    values, place = np.unique(column, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > _SAME_NODE * (values[-1] / 2 - values[0] / 2)
    return values[is_new], (np.cumsum(is_new) - 1)[place]
