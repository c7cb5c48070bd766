"""Solve strongly anisotropic heat conduction, and recover the anisotropy from measurements."""

from apfos_core.support import deferred as _deferred

# The public names are listed in `__init__.pyi`. Each is imported on first use, so that
# `apfos --help` does not wait for NumPy.
__getattr__, __dir__, __all__ = _deferred.names_in_stub(__name__, __file__)
