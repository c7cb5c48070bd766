"""The study job."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from distributed import Client
from distributed.deploy.cluster import Cluster as DaskCluster

from apfos._spec.jobs import StudySettings
from apfos._spec.load import load
from apfos._spec.problem import Problem
from apfos._spec.section import BadKeyError, as_tables
from apfos._study import runs
from apfos._study.packed import PackedProblem
from apfos._study.result import Study, require_study_room
from apfos_core.support.messages import InputError, warn
from apfos_core.support.outcome import Progress, silent
from apfos_studies.cluster import Cluster
from apfos_studies.estimates import accuracy_columns, accuracy_table, estimates_table
from apfos_studies.journal import FAILED, SOLUTION, Journal, Row
from apfos_studies.outputs import output_columns, strike_points_table
from apfos_studies.plot import plot_outputs, plot_study
from apfos_studies.running import Task, failure, run_tasks
from apfos_studies.summary import summarise
from apfos_studies.sweep import Combination, combinations

_MOST_RUNS = 10**6  # More is a slip, and would exhaust memory.
_NOISE_SEED = "observations.synthetic.seed"
_TEXT_COLUMNS = ("status", "verdict", "warnings", "reason", SOLUTION)
# These keys of a row hold no single figure, and so are no columns as they stand.
_COMPOUND = ["bad_input", "estimates", "outputs", "strike_points"]


def study(
    problem: Problem | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    client: Client | DaskCluster | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Study:
    """Run the sweep in the problem's `study` table.

    Args:
        problem: A `Problem`, or the path of a problem file.
        out: A folder that stores each run as it ends. A later call does only what is missing.
        client: A Dask client or cluster to run on, in place of this machine.
        scheduler: The address of a Dask scheduler, for the same purpose.
        workers: The number of processes on this machine. By default there is one for each core.
        progress: Called with a line of text at each step, as `print` can be.

    Returns:
        A `Study`. A run that fails is a row in it, and raises nothing.
    """
    problem = problem if isinstance(problem, Problem) else load(problem)
    table, cluster = _checked(problem.study), Cluster(client, scheduler, workers)
    if table.keep_solutions and out is None:
        advice = "it needs a folder to keep them in; give --out DIR, or out="
        raise BadKeyError(advice, "study", "keep_solutions")
    journal = open_journal(out)
    synthetic = problem.observations.synthetic if problem.observations else None
    own_seed = synthetic.seed if synthetic else problem.solver.seed
    seed = own_seed if table.seed is None else table.seed

    planned: list[tuple[Row, Task | Row]] = []
    for combination in combinations(table.sweep, table.repeats, seed):
        labels = {key: _cell(value) for key, value in combination.settings.items()}
        try:
            work: Sequence[Task | Row] = _tasks(problem, table, combination)
        except InputError as error:
            work = [failure(error)] * table.repeats
        for repeat, (seed, each) in enumerate(zip(combination.seeds, work, strict=True)):
            planned.append((labels | {"repeat": repeat, "seed": seed}, each))
    reused = run_tasks(
        [each for _, each in planned if isinstance(each, Task)], journal, cluster, progress
    )

    rows = [
        labels | (journal.rows[each.key] if isinstance(each, Task) else each)
        for labels, each in planned
    ]
    report_failures(rows)
    frame, keys = as_frame(rows, [*table.sweep, "repeat", "seed"]), list(table.sweep)
    estimates = estimates_table(rows, keys)
    accuracy = accuracy_table(estimates, keys)
    summary = summarise(frame, keys).join(accuracy_columns(accuracy))
    estimates, accuracy = (each.drop(columns="combination") for each in (estimates, accuracy))
    outputs, names = output_columns(rows, [*frame, *summary])
    means = outputs.groupby((frame["repeat"] == 0).cumsum() - 1).mean()
    frame, summary = _inserted(frame, outputs, "status"), _inserted(summary, means, "failed")
    plot = (
        partial(plot_outputs, summary, keys, names) if names else partial(plot_study, summary, keys)
    )
    strikes = strike_points_table(rows, keys)
    result = Study(frame, summary, reused, plot, estimates, accuracy, strikes)
    if out is not None:
        result.save(out)
    return result


def open_journal(out: str | os.PathLike[str] | None) -> Journal:
    if out is None:
        return Journal(None)
    require_study_room(Path(out))
    return Journal(Path(out))


def report_failures(rows: list[Row]) -> None:
    """Bad input that spoils every run is an error. Any other failure is only a row."""
    failed = [row for row in rows if row["status"] == FAILED]
    if all(row.get("bad_input") for row in rows):
        raise InputError(failed[0]["reason"])
    if failed:
        warn(f"{len(failed)} of {len(rows)} runs failed, the first so: {failed[0]['reason']}")


def as_frame(rows: list[Row], labels: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows).drop(columns=_COMPOUND, errors="ignore")
    figures = [name for name in frame.columns if name not in (*labels, *_TEXT_COLUMNS)]
    texts = [name for name in _TEXT_COLUMNS if name in frame]
    frame[figures] = frame[figures].apply(pd.to_numeric)
    first = [name for name in texts if name in _TEXT_COLUMNS[:2]]
    return frame[[*labels, *first, *figures, *texts[len(first) :]]]


def _inserted(table: pd.DataFrame, columns: pd.DataFrame, after: str) -> pd.DataFrame:
    place = list(table).index(after) + 1
    return pd.concat([table.iloc[:, :place], columns, table.iloc[:, place:]], axis=1)


def _checked(table: StudySettings | None) -> StudySettings:
    if table is None:
        example = 'sweep = { "equation.epsilon" = [1e-2, 1e-10] }'
        raise BadKeyError(f"it is missing; add a [study] table, with such as {example}", "study")
    count = table.repeats * math.prod(len(values) for values in table.sweep.values())
    if count > _MOST_RUNS:
        raise BadKeyError(f"it has {count} runs, and {_MOST_RUNS} are the most; split it", "study")
    return table


def _tasks(base: Problem, table: StudySettings, combination: Combination) -> list[Task]:
    problem = base.updated({"study": None, **combination.settings})
    packed, observations = PackedProblem(problem), problem.observations
    job, keep = table.job or ("identify" if observations else "solve"), table.keep_solutions
    draws = job == "identify" and observations is not None and observations.synthetic is not None
    seeded = ("solver.seed", _NOISE_SEED) if draws else ("solver.seed",)
    keys = tuple(key for key in seeded if key not in combination.settings)
    seeds = [runs.Seeds(seed, keys) for seed in combination.seeds]
    if not draws:
        run = runs.solve_run if job == "solve" else runs.identify_run
        kept = ["kept"] * keep
        return [
            Task(packed.key(job, each.seed, keys, *kept), partial(run, packed, each, keep))
            for each in seeds
        ]
    if keep:
        advice = "fits of synthetic data share their solves, and have none to keep; remove it"
        raise BadKeyError(advice, "study", "keep_solutions")
    if problem.outputs:
        warn("a study of synthetic data has no columns for the outputs")
    prepare = partial(
        runs.UnknownsRepeats if problem.fit.unknowns or problem.time else runs.Repeats,
        packed,
        seeds[0],
    )
    return [
        Task(
            packed.key(job, each.seed, keys, seeds[0].seed), partial(runs.repeat_run, each), prepare
        )
        for each in seeds
    ]


def _cell(value: Any) -> Any:
    """A swept value as a cell of a table."""
    if isinstance(value, Path):
        return str(value)
    if callable(value):
        return getattr(value, "__name__", "callable")
    is_compound = isinstance(value, Mapping | list | tuple)
    return json.dumps(as_tables(value), default=_cell, ensure_ascii=False) if is_compound else value
