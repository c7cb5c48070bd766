"""Runs one of the paper's tables."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client
from distributed.deploy.cluster import Cluster as DaskCluster

from apfos._examples import example
from apfos._identify import identify
from apfos._job import training_backend
from apfos._solve import solve
from apfos._spec.build import build
from apfos._spec.solver import Solver
from apfos._study.packed import PackedProblem
from apfos._study.result import Study
from apfos._study.study import as_frame, open_journal, report_failures
from apfos_core.registry import UnavailableError, devices_of, offers
from apfos_core.support.messages import quietly
from apfos_core.support.outcome import Progress, silent
from apfos_inverse.result import Identified
from apfos_studies.cluster import Cluster
from apfos_studies.journal import Row
from apfos_studies.paper import Experiment, experiments
from apfos_studies.plot import plot_experiments
from apfos_studies.running import Task, run_tasks

_CURVE_POINTS = 101  # Smooth at the size of a panel.
_RUN_COLUMNS = ("status", "iterations", "seconds", "reason")


def reproduce(
    table: str,
    *,
    quick: bool = False,
    iterations: int | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Client | DaskCluster | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Study:
    """Run a table of Li and Yang's paper. It needs PyTorch or TensorFlow.

    The arguments from `out` on are those of `study`.

    Args:
        table: `"2d"`, `"3d"`, `"identification"` or `"architecture"`.
        quick: Run only a few rows, and briefly.
        iterations: The most iterations of L-BFGS.
        settings: Dotted keys to set over the paper's recipe.

    Returns:
        A `Study` whose rows have the published figure, ours by the recipe, and ours by default.
    """
    chosen, cluster = experiments(table, quick, iterations), Cluster(client, scheduler, workers)
    journal, settings = open_journal(out), dict(settings or {})
    solver = Solver(model="mlp", backend=settings.get("solver.backend") or _any_framework())
    if client is None and scheduler is None:
        training_backend(solver)  # Its error comes now, and not after the default runs.
    settings["solver.backend"] = solver.backend
    pairs = [_tasks(each, settings) for each in chosen]
    reused = run_tasks([task for pair in pairs for task in pair], journal, cluster, progress)

    found = [
        (each, [journal.rows[task.key] for task in pair])
        for each, pair in zip(chosen, pairs, strict=True)
    ]
    report_failures([row for _, both in found for row in both])
    summary = pd.DataFrame([row for each, both in found for row in each.rows(*both)])
    summary = summary.drop(columns=[] if summary["reason"].any() else ["reason"])
    runs = [
        each.labels | {"method": method} | {name: row.get(name) for name in _RUN_COLUMNS}
        for each, both in found
        for method, row in zip(("recipe", "default"), both, strict=True)
    ]
    frame = as_frame(runs, [*chosen[0].labels, "method"])
    plot = partial(plot_experiments, [(each, both[0]) for each, both in found])
    result = Study(frame, summary, reused, plot)
    if out is not None:
        result.save(out)
    return result


def _any_framework() -> str:
    """The last in the alphabet that is installed, which is PyTorch before TensorFlow."""
    for name, offer in reversed(offers().items()):
        with suppress(UnavailableError):
            if offer.autodiff and devices_of(offer):
                return name
    return Solver().backend


def _tasks(experiment: Experiment, settings: Mapping[str, Any]) -> tuple[Task, Task]:
    """By the paper's recipe, and with the defaults."""
    problem = example(experiment.example).updated(experiment.problem_settings)
    trained = problem.updated(experiment.recipe_settings).updated(settings)
    run = _fit if experiment.identifies else _forward
    recipe, default = PackedProblem(trained), PackedProblem(problem)
    return (
        Task(
            recipe.key("reproduce", experiment.iterations),
            partial(run, recipe, experiment.iterations),
        ),
        Task(default.key("reproduce"), partial(run, default, [])),
    )


def _forward(packed: PackedProblem, iterations: list[int]) -> Row:
    with packed.opened() as problem, quietly(), tempfile.TemporaryDirectory() as scratch:
        solutions = [] if iterations else [solve(problem)]
        for count in iterations:
            limited = problem.updated({"solver.max_iterations": count})
            checkpoint = Path(scratch) / "checkpoint.npz"
            solutions.append(solve(limited, checkpoint=checkpoint, resume=bool(solutions)))
        exact, last = build(problem).exact, solutions[-1]
    assert exact is not None
    cut = np.full((_CURVE_POINTS, len(last.coordinates)), 0.5)
    cut[:, 0] = np.linspace(0, 1, _CURVE_POINTS)
    return {name: last.summary.get(name) for name in _RUN_COLUMNS} | {
        "seconds": sum(each.summary["seconds"] for each in solutions),
        "looks": [each.summary["errors"] for each in solutions],
        "curve": [cut[:, 0].tolist(), last(cut).tolist()],
        "exact": exact(cut).tolist(),
    }


def _fit(packed: PackedProblem, iterations: list[int]) -> Row:
    with packed.opened() as problem, quietly():
        fit = identify(problem)
    assert isinstance(fit._found, Identified)
    summary, path = fit.summary, np.concatenate(fit._found.stages)
    steps = np.unique(np.linspace(0, len(path) - 1, 3 * _CURVE_POINTS).astype(int))
    estimate = summary["trained_epsilon"] if iterations else fit.epsilon
    return {name: summary.get(name) for name in _RUN_COLUMNS} | {
        "looks": [summary["errors"] | {"estimate": estimate}],
        "upper_bound": fit.interval[1] if fit.verdict == "upper_bound" else None,
        "curve": [steps.tolist(), path[steps].tolist()],
    }
