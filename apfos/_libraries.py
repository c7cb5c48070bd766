"""Libraries that only some jobs use. Each is imported when it is first used.

This module imports nothing from `apfos`, so that any other may import it without a cycle.
"""

from typing import TYPE_CHECKING

from apfos_core.support.deferred import deferred

if TYPE_CHECKING:
    import pandas as pandas
    import xarray as xarray
else:
    pandas = deferred("pandas")
    xarray = deferred("xarray")

# These have no types to check.
h5netcdf = deferred("h5netcdf")
h5py = deferred("h5py")
openpyxl = deferred("openpyxl")
