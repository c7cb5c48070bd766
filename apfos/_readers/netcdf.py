"""Opens a NetCDF file, and tells its data from the values that only stand in for data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from apfos._libraries import h5netcdf, h5py, xarray
from apfos._readers.doubts import doubt
from apfos._readers.named_arrays import NamedArrays
from apfos_core.support.messages import InputError

_CDF5, _HDF5 = b"CDF\x05", b"\x89HDF"
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", _CDF5, _HDF5)
UNWRITTEN = "never written (NetCDF's default fill)"
# What the library leaves where nothing was written, from netcdf.h. Any byte may be data.
FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
# A variable's path, its dimensions, itself, and the filters that it needs and we lack.
_Entry = tuple[str, tuple[str, ...], Any, list[int]]


def read_netcdf(path: Path, mark: bytes) -> NamedArrays:
    """A variable that cannot be used is an error only once it is asked for."""
    if mark == _CDF5:
        raise InputError(
            "it is NetCDF in the CDF-5 (64-bit data) format, which apfos cannot read; "
            "convert it with: nccopy -k nc4 OLD.nc NEW.nc"
        )
    arrays: dict[str, Any] = {}
    dimensions = {}
    try:
        with path.open("rb") as file:
            for key, axes, variable, filters in (_hdf5 if mark == _HDF5 else _classic)(file):
                dimensions[key] = axes
                try:
                    arrays[key] = _decoded(_stored(variable, filters), dict(variable.attrs))
                except InputError as fault:
                    arrays[key] = InputError(f"'{key}' {fault}")
                except Exception as error:  # Damage, or attributes that make no sense.
                    arrays[key] = InputError(f"'{key}' cannot be read ({error}); get a sound copy")
    except Exception as error:  # Each engine has its own ways to fail on a damaged file.
        raise InputError(f"it is not a whole NetCDF file ({error}); get a sound copy") from None
    return NamedArrays(arrays, dimensions)


def _classic(file: BinaryIO) -> Iterator[_Entry]:
    with xarray.open_dataset(file, engine="scipy", decode_cf=False) as data:
        for name, variable in data.variables.items():
            yield str(name), tuple(map(str, variable.dims)), variable, []


def _hdf5(file: BinaryIO) -> Iterator[_Entry]:
    with h5py.File(file) as raw, h5netcdf.File(file, "r", phony_dims="sort") as root:
        groups = [root]
        for group in groups:
            groups.extend(group.groups.values())
            for variable in group.variables.values():
                settings = raw[variable.name].id.get_create_plist()
                filters = (settings.get_filter(k)[0] for k in range(settings.get_nfilters()))
                lacking = [each for each in filters if not h5py.h5z.filter_avail(each)]
                yield variable.name.lstrip("/"), variable.dimensions, variable, lacking


def _stored(variable: Any, lacking_filters: list[int]) -> Any:
    try:
        return np.array(variable[...])
    except OSError:
        if not lacking_filters:
            raise
        raise InputError(
            f"is compressed with HDF5 filter {lacking_filters[0]}, which is not installed here; "
            "name that plugin's folder in HDF5_PLUGIN_PATH, or where the file was written, "
            "run: nccopy -F none OLD.nc NEW.nc"
        ) from None


def _decoded(stored: Any, attributes: dict[str, Any]) -> Any:
    """Unpacked, if all are data. xarray knows no default fill and no valid range."""
    if stored.dtype.kind not in "iuf":
        return stored
    packed = xarray.Dataset({"it": ([f"axis{k}" for k in range(stored.ndim)], stored, attributes)})
    decoded = xarray.decode_cf(packed, decode_times=False, decode_coords=False)["it"].to_numpy()
    # A file that was copied by a program which took the fill for data declares another one.
    if stored.dtype.kind == "f":
        _refuse(stored == np.float64(FLOAT_FILL), UNWRITTEN)
    elif "_FillValue" not in attributes and (fill := _INTEGER_FILLS.get(stored.dtype.str[1:])):
        _refuse(stored == fill, UNWRITTEN)
    _refuse(np.isnan(decoded), "marked as missing")
    for name, is_beyond, limit in _limits(attributes):
        values, limit = _comparable(stored, decoded, limit, attributes)
        _refuse(is_beyond(values, limit), f"outside its {name}")
    return decoded


def _limits(attributes: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    sides = {
        "valid_range": (np.less, np.greater),
        "valid_min": (np.less,),
        "valid_max": (np.greater,),
    }
    for name in (name for name in sides if name in attributes):
        limits = np.ravel(attributes[name])
        if limits.dtype.kind in "SUO":  # Some writers spell the numbers out.
            limits = _spelt_numbers(" ".join(limits.astype(str)))
        if len(limits) != len(sides[name]):
            raise InputError(f"has a {name} of {attributes[name]!r:.40}; mend it, or remove it")
        yield from ((name, *each) for each in zip(sides[name], limits, strict=True))


def _spelt_numbers(text: str) -> Any:
    try:
        return np.array(text.strip("[]() ").replace(",", " ").split(), dtype=np.float64)
    except ValueError:
        return np.empty(0)


def _comparable(
    stored: Any, decoded: Any, limit: Any, attributes: dict[str, Any]
) -> tuple[Any, Any]:
    """A limit is on the stored values, unless they are integers and it is not."""
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return stored, limit.astype(stored.dtype)
    if limit.dtype.kind == "f":
        # Packing rounds a value that is at the limit to either side of it.
        step = abs(attributes.get("scale_factor", 0))
        return np.where(np.abs(decoded - limit) <= step / 2, limit, decoded), limit
    if str(attributes.get("_Unsigned")).lower() == "true":
        unsigned = f"u{stored.itemsize}"
        return stored.astype(unsigned), limit.astype(unsigned)
    return stored, limit


def _refuse(bad: Any, cause: str) -> None:
    if bad.any():
        doubt(
            f"has {bad.sum()} of {bad.size} values {cause}, the first at index "
            f"{np.argwhere(bad)[0].tolist()}; fill them in, or cut the grid to where there are data"
        )
