"""The NumPy plugin. It needs no further install, and has no automatic differentiation."""

from apfos_core.hooks import BackendOffer, hookimpl
from apfos_numpy.backend import NumpyBackend


@hookimpl
def apfos_backend() -> BackendOffer:
    return BackendOffer("numpy", lambda: ["cpu"], lambda _: NumpyBackend(), "pip install numpy")
