"""The PyTorch plugin. PyTorch itself is imported only when it is asked for."""

from importlib import import_module

from apfos_core.hooks import BackendOffer, hookimpl


@hookimpl
def apfos_backend() -> BackendOffer:
    return BackendOffer(
        name="torch",
        devices=lambda: import_module(f"{__name__}.backend").devices(),
        create=lambda device: import_module(f"{__name__}.backend").TorchBackend(device),
        install='pip install "apfos[torch]", or pip install ".[torch]" in a clone',
        autodiff=True,
    )
