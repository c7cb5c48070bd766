"""The figures that every result reports."""

import logging
from dataclasses import asdict
from typing import Any

from apfos._spec.solver import SolverTable
from apfos_core.backend import Backend
from apfos_core.functions.base import Function
from apfos_core.norms import error_norms
from apfos_core.solved import Solved

_log = logging.getLogger("apfos")
_POOR_BALANCE = 0.02


def summarise(
    solved: Solved, solver: SolverTable, backend: Backend, seconds: float, exact: Function | None
) -> dict[str, Any]:
    if solved.heat_balance.imbalance > _POOR_BALANCE:
        _log.warning(
            "the heat balance is out by %.0f%%, so the heat flux is no more accurate than that",
            100 * solved.heat_balance.imbalance,
        )
    name, device = solver.backend, backend.device
    if solved.details.get("basis") == "patches" and name != SolverTable().backend:
        name, device = SolverTable().backend, "cpu"
        _log.warning(
            "this problem was solved on patches, whose sparse algebra is SciPy's, and not on %s",
            solver.backend,
        )
    summary: dict[str, Any] = {
        "status": str(solved.status),
        "advice": solved.status.advice,
        "backend": name,
        "device": device,
        "model": solver.model,
        "scheme": solver.scheme,
        "seconds": seconds,
        "tolerance": solver.tolerance,
        "error_estimate": solved.error_estimate,
        "heat_balance": asdict(solved.heat_balance),
        **solved.details,
    }
    if exact is not None:
        summary["errors"] = error_norms(solved.temperature, exact)
    return summary
