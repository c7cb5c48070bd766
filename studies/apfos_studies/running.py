"""Runs tasks through Dask, and stores each row as it arrives."""

import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

from distributed import Client, Future, as_completed
from threadpoolctl import threadpool_limits

from apfos_core.registry import taking_turns
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, NumericalError
from apfos_core.support.outcome import Progress
from apfos_studies.cluster import Cluster, own_place
from apfos_studies.journal import FAILED, Journal, Row

# For the libraries that a task has yet to import.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)


@dataclass(frozen=True)
class Task:
    """`key` changes with all that the row depends on.

    Tasks with the same `prepare` share one call of it, and `run` is given its result.
    """

    key: str
    run: Callable[..., Row]
    prepare: Callable[[], Any] | None = None


def failure(error: BaseException) -> Row:
    is_input = isinstance(error, InputError)
    is_explained = is_input or isinstance(error, NumericalError)
    reason = str(error) if is_explained else f"{type(error).__name__}: {error}"
    return {"status": FAILED, "reason": reason, "bad_input": is_input}


def run_tasks(tasks: Sequence[Task], journal: Journal, cluster: Cluster, progress: Progress) -> int:
    """Put a row for each task in the journal. Returns how many had one already."""
    reused = sum(task.key in journal.rows for task in tasks)
    left = list({task.key: task for task in tasks if task.key not in journal.rows}.values())
    if not left:
        return reused
    with cluster.connected(len(left)) as client:
        progress(f"{reused} of {len(tasks)} runs done; waiting for the workers")
        keys, began = _submit(client, left), time.monotonic()
        alike, stored = Counter(task.key for task in tasks), reused
        try:
            for done, future in enumerate(as_completed(keys, loop=client.loop), start=1):
                journal.add(key := keys.pop(future), _row(future))
                stored += alike[key]
                wait = timedelta(seconds=round((time.monotonic() - began) / done * len(keys)))
                progress(f"{stored} of {len(tasks)} runs done, about {wait} left")
        finally:
            for future in keys:
                future.release()
    return reused


def _submit(client: Client, tasks: list[Task]) -> dict["Future[Row]", str]:
    prepared: dict[object, Future[Any]] = {}
    keys = {}
    for order, task in enumerate(tasks):
        # In order, so that what was prepared for one group is freed before the next is made.
        submit = partial(client.submit, pure=False, priority=-order)
        if task.prepare and task.prepare not in prepared:
            prepared[task.prepare] = submit(partial(_on_own_share, task.prepare))
        shared = [prepared[task.prepare]] if task.prepare else []
        keys[submit(partial(_on_own_share, task.run), *shared)] = task.key
    return keys


def _row(future: "Future[Row]") -> Row:
    if future.status in ("cancelled", "lost"):
        raise InputError("the cluster went away; start it, and run again to carry on")
    try:
        row: Row = future.result()
    except Exception as error:  # One run's failure, or its worker's, must not end the others.
        return failure(error)
    return row


@numerical_failures()
def _on_own_share(work: Callable[..., Any], *shared: Any) -> Any:
    """One thread, and the GPUs in turn.

    Workers then do not compete, and round-off is the same however many there are.
    """
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    with threadpool_limits(1), taking_turns(own_place):
        return work(*shared)
