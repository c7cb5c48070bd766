"""The TensorFlow plugin. TensorFlow itself is imported only when it is asked for."""

from importlib import import_module

from apfos_core.hooks import BackendOffer, hookimpl


@hookimpl
def apfos_backend() -> BackendOffer:
    return BackendOffer(
        name="tensorflow",
        devices=lambda: import_module(f"{__name__}.backend").devices(),
        create=lambda device: import_module(f"{__name__}.backend").TensorFlowBackend(device),
        install='pip install "apfos[tensorflow]", or pip install ".[tensorflow]" in a clone',
        autodiff=True,
    )
