"""Stores each finished run at once, as a line of JSON."""

import json
import os
from pathlib import Path
from typing import Any

from apfos_core.support.atomic import write_files
from apfos_core.support.messages import InputError

Row = dict[str, Any]
JOURNAL = "journal.jsonl"
FAILED = "failed"
#: A row may bring the files of a result under this key. It is stored with their folder's path.
SOLUTION = "solution"
_FORMAT = 1  # An older one must still open.


class Journal:
    """`rows` are by the key of their run. With no `directory` they are only held in memory.

    It is only ever added to, so rows of a problem that has since changed are not lost either.
    """

    def __init__(self, directory: Path | None) -> None:
        self._path = directory and directory / JOURNAL
        self.rows: dict[str, Row] = {}
        if self._path and self._path.exists():
            self._read(self._path)

    def add(self, key: str, row: Row) -> None:
        if self._path and SOLUTION in row:
            folder = Path("solutions", key)
            try:
                write_files(self._path.parent / folder, row[SOLUTION])
            except OSError as error:
                raise InputError(
                    f"{self._path.parent / folder}: cannot keep a solution: {error}; mend that and "
                    "run again"
                ) from None
            row = row | {SOLUTION: folder.as_posix()}
        # The line break comes first, to end any line that a kill has torn.
        line = "\n" + json.dumps({"apfos_journal": _FORMAT, "key": key, "row": row})
        self.rows[key] = json.loads(line)["row"]
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot store a run: {error.strerror}; mend that and run again"
            ) from None

    def _read(self, path: Path) -> None:
        try:
            lines = path.read_bytes().splitlines()
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        for line in lines:
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            if not isinstance(entry, dict) or entry.get("apfos_journal") != _FORMAT:
                raise InputError(
                    f"{path}: it is no journal of this version of apfos; upgrade, or move it"
                )
            is_done = {"key", "row"} <= entry.keys() and entry["row"].get("status") != FAILED
            # A run whose kept solution has been deleted is done again.
            if is_done and (path.parent / entry["row"].get(SOLUTION, "")).is_dir():
                self.rows[entry["key"]] = entry["row"]
