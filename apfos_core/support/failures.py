"""What is raised when a matrix cannot be factored, whichever library tried."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from apfos_core.support.messages import InputError, NumericalError

_MEND = "look for extreme values in the field or the conductivity"


class SingularError(NumericalError):
    """A matrix is singular to working precision, or holds numbers that are not finite."""

    def __init__(self, message: str = f"a matrix of the equations is singular; {_MEND}") -> None:
        super().__init__(message)


class OverflowingError(NumericalError, InputError):
    """A matrix that must be definite has no factor, which only extreme input can cause."""

    def __init__(self, message: str = f"the equations overflow; {_MEND}") -> None:
        super().__init__(message)


@contextmanager
def factoring(*failures: type[Exception]) -> Iterator[None]:
    """Raise SingularError in place of NumPy's and SciPy's LinAlgError, and of any of `failures`."""
    caught: tuple[type[Exception], ...] = (np.linalg.LinAlgError, *failures)
    try:
        yield
    except caught as error:
        raise SingularError from error
