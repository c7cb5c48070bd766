"""Lists the backends."""

from typing import Any

from apfos_core.registry import offers


def backends() -> dict[str, dict[str, Any]]:
    """By name: whether it is `installed`, its `devices`, and how to `install` it."""
    listing = {}
    for name, offer in offers().items():
        try:
            devices = offer.devices()
        except ImportError:
            devices = []
        listing[name] = {"installed": bool(devices), "devices": devices, "install": offer.install}
    return listing
