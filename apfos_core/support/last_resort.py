"""Turns any numerical failure that nothing else has explained into a NumericalError.

It imports no library, so that the command can start without them. It knows them by name.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb

from apfos_core.support.messages import InputError, NumericalError, OutOfMemoryError

_NUMERICAL_LIBRARIES = frozenset(
    {"h5netcdf", "h5py", "numpy", "scipy", "shapely", "tensorflow", "torch"}
    | {"contourpy", "matplotlib", "meshio", "pandas", "xarray"}
)
# Compiled code leaves no frame of its own, so only its words show what went wrong.
_NOT_FINITE = re.compile(r"\b(nans?|infs?|infinity|finite|math domain)\b", re.IGNORECASE)


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Raise NumericalError in place of a failure of arithmetic or of a numerical library.

    The original stays as its `__cause__`. An error from the user's own code, such as a callable,
    passes unchanged, since its traceback is what the user needs. This also serves as a decorator.
    """
    try:
        yield
    except (InputError, NumericalError):
        raise
    except Exception as error:
        packages = [_package(frame.f_globals) for frame, _ in walk_tb(error.__traceback__)]
        if isinstance(error, MemoryError):
            raise OutOfMemoryError.on("cpu") from error
        # The first two frames are this one, and the one that holds the `with`.
        if not all(map(_is_known, packages[2:])) or not _is_numerical(error, packages[-1]):
            raise
        said = " ".join(str(error).split())
        raise NumericalError(
            f"the computation failed ({type(error).__name__}: {said:.200}); look for extreme "
            "values in the problem and its files, or for units that make some"
        ) from error


def _package(module_globals: dict[str, object]) -> str:
    return str(module_globals.get("__name__")).partition(".")[0]


def _is_known(package: str) -> bool:
    """Whether it is a part of apfos, of Python or of a numerical library."""
    is_own = package.partition("_")[0] == "apfos"
    return is_own or package in _NUMERICAL_LIBRARIES or package in sys.stdlib_module_names


def _is_numerical(error: Exception, raised_in: str) -> bool:
    defined_in = type(error).__module__.partition(".")[0]
    if isinstance(error, ArithmeticError) or defined_in in _NUMERICAL_LIBRARIES:
        return True
    # apfos raises no plain RuntimeError, but SuperLU, HDF5 and PyTorch do.
    if type(error) is RuntimeError:
        return True
    # A library raises ValueError on numbers that it cannot use. A TypeError is a fault of ours.
    is_refusal = raised_in in _NUMERICAL_LIBRARIES or bool(_NOT_FINITE.search(str(error)))
    return is_refusal and isinstance(error, ValueError)
