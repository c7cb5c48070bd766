"""Modules that are imported on first use, since importing them all takes longer than a solve.

The libraries named here are used as `from apfos_core.support.deferred import ndimage`.
"""

import ast
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that inspect or copy an object ask for such names.
            raise AttributeError(name)
        return getattr(import_module(self.__module), name)


def deferred(module: str) -> Any:
    """Stands for the module, and imports it when one of its public names is first asked for."""
    return _Deferred(module)


def names_in_stub(
    package: str, file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for a package, from the .pyi beside its `file`.

    The stub holds one `from module import name as name` for each name, as in Scientific Python's
    SPEC 1. A name's module is imported when the name is first asked for.
    """
    stub = ast.parse(Path(file).with_suffix(".pyi").read_bytes())
    homes = {
        alias.name: str(statement.module)
        for statement in stub.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return find, lambda: sorted(homes), sorted(homes)


csgraph = deferred("scipy.sparse.csgraph")
fft = deferred("scipy.fft")
interpolate = deferred("scipy.interpolate")
linalg = deferred("scipy.linalg")
ndimage = deferred("scipy.ndimage")
optimize = deferred("scipy.optimize")
shapely = deferred("shapely")
sparse = deferred("scipy.sparse")
sparse_linalg = deferred("scipy.sparse.linalg")
spatial = deferred("scipy.spatial")
special = deferred("scipy.special")
