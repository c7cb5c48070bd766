"""Opens NPZ and NetCDF files, and lays their arrays out as the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apfos._readers.header import find_column
from apfos_core.errors import InputError


@dataclass(frozen=True)
class NamedArrays:
    """`dimensions` names each array's axes, where the file does."""

    arrays: dict[str, Any]
    dimensions: dict[str, tuple[str, ...]] | None = None

    @property
    def names(self) -> list[str]:
        return list(self.arrays)

    def as_rows(self, coordinates: Sequence[str], quantities: Sequence[str]) -> dict[str, Any]:
        """A coordinate is a list of nodes, or has a value for every point."""
        own = {
            name: self.names[find_column(self.names, name) or 0]
            for name in (*coordinates, *quantities)
        }
        arrays = {name: self.arrays[key] for name, key in own.items()}
        if self.dimensions:
            axes = {name: self.dimensions[key] for name, key in own.items()}
        elif len({each.shape for each in arrays.values()}) == 1:
            return {name: each.reshape(-1) for name, each in arrays.items()}
        else:
            axes = {name: (name,) if name in coordinates else tuple(coordinates) for name in own}
        sizes: dict[str, int] = {}
        for name in coordinates:
            sizes |= dict(zip(axes[name], arrays[name].shape, strict=False))
        rows = {}
        for name, array in arrays.items():
            # An axis of length one, such as a single time, changes nothing.
            kept = [axis for axis in axes[name] if axis in sizes]
            shape = tuple(sizes[axis] for axis in kept)
            if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
                raise InputError(
                    f"'{own[name]}' has shape {array.shape}; it should be {shape}, "
                    f"along {', '.join(kept)} in that order"
                )
            order = sorted(range(len(kept)), key=lambda k: list(sizes).index(kept[k]))
            spread = [size if axis in kept else 1 for axis, size in sizes.items()]
            array = array.reshape(shape).transpose(order).reshape(spread)
            rows[name] = np.broadcast_to(array, tuple(sizes.values())).reshape(-1)
        return rows


def read_npz(path: Path) -> NamedArrays:
    try:
        with path.open("rb") as file:
            archive = np.load(file, allow_pickle=False)
            return NamedArrays({name: np.asarray(archive[name]) for name in archive.files})
    except Exception as error:  # A damaged archive fails in zipfile, zlib or NumPy's parser.
        raise InputError(
            f"it is not a whole NPZ file of numbers ({error}); save it again"
        ) from None


def read_netcdf(path: Path) -> NamedArrays:
    import xarray  # noqa: PLC0415 - it is slow to import

    try:
        with path.open("rb") as file, xarray.open_dataset(file, decode_times=False) as data:
            variables = {str(name): each for name, each in data.variables.items()}
            return NamedArrays(
                {name: np.array(each) for name, each in variables.items()},
                {name: tuple(map(str, each.dims)) for name, each in variables.items()},
            )
    except Exception as error:  # Each engine has its own ways to fail on a damaged file.
        raise InputError(f"it is not a whole NetCDF file ({error}); get a sound copy") from None
