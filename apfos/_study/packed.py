"""What travels to a worker that shares no disk, and perhaps no GPU, with the user."""

import copy
import hashlib
import json
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

from apfos._job import for_linear_algebra
from apfos._spec.files import anchor_paths, pack_files
from apfos._spec.problem import Problem
from apfos._spec.section import as_tables
from apfos_core.backend import Backend
from apfos_core.registry import open_backend
from apfos_core.support.messages import InputError


class PackedProblem:
    """It holds no `study` table, so a run does not depend on the others in its sweep."""

    def __init__(self, problem: Problem) -> None:
        self._tables = as_tables(problem.updated({"study": None}))
        try:
            self._files = pack_files(self._tables)
        except OSError as error:
            raise InputError(
                f"{error.filename}: cannot read it: {error.strerror}; check the path"
            ) from None
        # A callable's code cannot be compared with an earlier run's, so it never matches.
        self._text = json.dumps(self._tables, sort_keys=True, default=lambda _: uuid.uuid4().hex)

    def key(self, *more: Any) -> str:
        """It changes with the problem, its files' contents, `more`, and the version of apfos."""
        return hashlib.sha256(json.dumps([self._text, _version(), more]).encode()).hexdigest()[:32]

    @contextmanager
    def opened(self) -> Iterator[Problem]:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in self._files.items():
                (Path(folder) / name).write_bytes(content)
            try:
                yield Problem(**anchor_paths(copy.deepcopy(self._tables), Path(folder)))
            except InputError as error:
                raise InputError(str(error).replace(str(Path(folder) / "_")[:-1], "")) from None


@cache
def _version() -> str:
    return version("apfos")


def travelling_backend(name: str, device: str) -> Backend:
    """Each copy chooses its device on first use, or all would keep the first worker's GPU.

    Whatever holds it must keep no tensors, and train no network.
    """
    return cast(Backend, _Travelling(name, device))


class _Travelling:
    def __init__(self, name: str, device: str) -> None:
        self._wanted = name, device

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._wanted

    @cached_property
    def _opened(self) -> Backend:
        return for_linear_algebra(open_backend(*self._wanted))

    def __getattr__(self, name: str) -> Any:
        # Pickle and Dask probe for special names, outside any run.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._opened, name)
