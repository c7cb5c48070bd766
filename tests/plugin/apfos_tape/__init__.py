"""A plugin with no framework behind it: NumPy, and reverse-mode differentiation of its own."""

from apfos_core.hooks import BackendOffer, hookimpl
from apfos_tape.backend import TapeBackend


@hookimpl
def apfos_backend() -> BackendOffer:
    return BackendOffer(
        name="tape",
        devices=lambda: ["cpu"],
        create=lambda _: TapeBackend(),
        install="pip install apfos-tape",
        autodiff=True,
    )
