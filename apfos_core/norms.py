"""Errors against an exact solution, measured as in the paper."""

import numpy as np

from apfos_core.functions.base import Function
from apfos_core.temperature import Temperature

_NODES = {2: 100, 3: 50}


def error_norms(temperature: Temperature, exact: Function) -> dict[str, float]:
    """Relative errors on those points of a uniform 100² or 50³ grid that lie in the domain.

    They are absolute where the exact solution is zero throughout.
    """
    geometry = temperature.formulation.problem.geometry
    nodes = np.linspace(geometry.bounds[0], geometry.bounds[1], _NODES[geometry.dimension]).T
    points = np.stack(np.meshgrid(*nodes), axis=-1).reshape(-1, geometry.dimension)
    points = points[geometry.contains(points)]
    truth = exact(points)
    unit = np.abs(truth).max() or 1.0
    error = (temperature.phi(points) - truth) / unit
    return {
        name: float(np.linalg.norm(error, order) / (np.linalg.norm(truth / unit, order) or 1))
        for name, order in (("E1", 1), ("E2", 2), ("Einf", np.inf))
    }
