"""Solve strongly anisotropic heat conduction, and recover the anisotropy from measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from apfos._backends import backends
    from apfos._examples import example, examples
    from apfos._identify import identify
    from apfos._results.fit import Fit
    from apfos._results.solution import Solution
    from apfos._results.store import load_result
    from apfos._solve import solve
    from apfos._spec.load import load
    from apfos._spec.problem import Problem
    from apfos._study.reproduce import reproduce
    from apfos._study.result import Study
    from apfos._study.study import study
    from apfos_core.errors import InputError

__all__ = [
    "Fit",
    "InputError",
    "Problem",
    "Solution",
    "Study",
    "backends",
    "example",
    "examples",
    "identify",
    "load",
    "load_result",
    "reproduce",
    "solve",
    "study",
]

# Names are imported on first use, so that `apfos --help` waits for neither SciPy nor SymPy.
_HOMES = {
    "Fit": "apfos._results.fit",
    "InputError": "apfos_core.errors",
    "Problem": "apfos._spec.problem",
    "Solution": "apfos._results.solution",
    "Study": "apfos._study.result",
    "backends": "apfos._backends",
    "example": "apfos._examples",
    "examples": "apfos._examples",
    "identify": "apfos._identify",
    "load": "apfos._spec.load",
    "load_result": "apfos._results.store",
    "reproduce": "apfos._study.reproduce",
    "solve": "apfos._solve",
    "study": "apfos._study.study",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'apfos' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
