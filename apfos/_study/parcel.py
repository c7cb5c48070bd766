"""A problem packed with its input files, for a worker that shares no disk with the user."""

import copy
import hashlib
import json
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from apfos._spec.files import anchor_paths, pack_files
from apfos._spec.problem import Problem, as_tables
from apfos_core.errors import InputError


class Parcel:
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
