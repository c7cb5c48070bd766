"""Solve strongly anisotropic heat conduction, and recover the anisotropy from measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from apfos._backends import backends
    from apfos._differentiable import differentiable
    from apfos._examples import example, examples
    from apfos._identify import identify
    from apfos._results.fit import Fit
    from apfos._results.solution import Solution
    from apfos._results.store import load_result
    from apfos._solve import solve
    from apfos._spec.boundary import Wall
    from apfos._spec.domain import Annulus, Disc, Domain, Polygon
    from apfos._spec.field import Field, Perturbation, Solovev
    from apfos._spec.jobs import (
        FitSettings,
        FitUnknown,
        ObservationFile,
        Observations,
        StudySettings,
        Synthetic,
    )
    from apfos._spec.load import load
    from apfos._spec.problem import Equation, Exact, Initial, Problem, Time
    from apfos._spec.solver import Solver, Stage
    from apfos._spec.values import Table
    from apfos._study.reproduce import reproduce
    from apfos._study.result import Study
    from apfos._study.study import study
    from apfos_core.support.messages import InputError, NumericalError

__all__ = [
    "Annulus",
    "Disc",
    "Domain",
    "Equation",
    "Exact",
    "Field",
    "Fit",
    "FitSettings",
    "FitUnknown",
    "Initial",
    "InputError",
    "NumericalError",
    "ObservationFile",
    "Observations",
    "Perturbation",
    "Polygon",
    "Problem",
    "Solovev",
    "Solution",
    "Solver",
    "Stage",
    "Study",
    "StudySettings",
    "Synthetic",
    "Table",
    "Time",
    "Wall",
    "backends",
    "differentiable",
    "example",
    "examples",
    "identify",
    "load",
    "load_result",
    "reproduce",
    "solve",
    "study",
]

# Names are imported on first use, so that `apfos --help` does not wait for NumPy.
_HOMES = {
    "apfos._backends": "backends",
    "apfos._differentiable": "differentiable",
    "apfos._examples": "example examples",
    "apfos._identify": "identify",
    "apfos._results.fit": "Fit",
    "apfos._results.solution": "Solution",
    "apfos._results.store": "load_result",
    "apfos._solve": "solve",
    "apfos._spec.boundary": "Wall",
    "apfos._spec.domain": "Annulus Disc Domain Polygon",
    "apfos._spec.field": "Field Perturbation Solovev",
    "apfos._spec.jobs": (
        "FitSettings FitUnknown ObservationFile Observations StudySettings Synthetic"
    ),
    "apfos._spec.load": "load",
    "apfos._spec.problem": "Equation Exact Initial Problem Time",
    "apfos._spec.solver": "Solver Stage",
    "apfos._spec.values": "Table",
    "apfos._study.reproduce": "reproduce",
    "apfos._study.result": "Study",
    "apfos._study.study": "study",
    "apfos_core.support.messages": "InputError NumericalError",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'apfos' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
