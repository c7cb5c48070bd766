"""Where a transient's steps are kept: in memory for a fit, and otherwise in SQLite on the disk."""

import json
import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from apfos_core.arrays import Array
from apfos_core.evolution.models import Step
from apfos_core.evolution.packing import packed, unpacked
from apfos_core.physics.equation import HeatEquation
from apfos_core.support.messages import InputError, warn
from apfos_core.support.resuming import require_resumable

#: Marks the steps among a result's arrays.
STEP = "step."
#: The name of a solve of the equation as it is stated.
STATED = "stated"
_FORMAT = 1  # Of the checkpoint; an older one must still open.
_TABLES = (
    "CREATE TABLE IF NOT EXISTS steps (number INTEGER PRIMARY KEY, finish REAL, packet BLOB);"
    "CREATE TABLE IF NOT EXISTS run (number INTEGER PRIMARY KEY, record TEXT);"
)


class StepList:
    def __init__(self, steps: Iterable[Step] = ()) -> None:
        self._steps = list(steps)
        self.ends = [each.end for each in self._steps]

    def __getitem__(self, index: int) -> Step:
        return self._steps[index]

    def append(self, step: Step) -> None:
        self._steps.append(step)
        self.ends.append(step.end)

    def packet(self, index: int) -> Array:
        return packed(self[index].stages, self[index].basis)

    def arrays(self) -> Mapping[str, Array]:
        return _Packets(self)


class StepSpool(StepList):
    """In a temporary database, of which only the last step that was read is in memory."""

    def __init__(self, equation: HeatEquation, packets: Iterable[tuple[float, bytes]] = ()) -> None:
        super().__init__()
        self._equation, self._read = equation, dict[int, Step]()
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(_TABLES)
        weakref.finalize(self, self._database.close)
        for end, packet in packets:
            self._add(end, packet)

    def __reduce__(self) -> tuple[Any, ...]:
        return StepSpool, (
            self._equation,
            [(end, bytes(self.packet(k))) for k, end in enumerate(self.ends)],
        )

    def __getitem__(self, index: int) -> Step:
        index %= len(self.ends)
        if (step := self._read.get(index)) is None:
            start = self.ends[index - 1] if index else 0.0
            step = Step(start, self.ends[index], *unpacked(self.packet(index), self._equation))
            self._read = {index: step}
        return step

    def append(self, step: Step) -> None:
        self._add(step.end, bytes(packed(step.stages, step.basis)))

    def packet(self, index: int) -> Array:
        (blob,) = self._database.execute(
            "SELECT packet FROM steps WHERE number = ?", [index]
        ).fetchone()
        return cast(Array, np.frombuffer(blob, np.uint8))

    def _add(self, end: float, packet: bytes) -> None:
        with self._database:
            self._database.execute(
                "INSERT INTO steps VALUES (?, ?, ?)", (len(self.ends), end, packet)
            )
        self.ends.append(end)


class _Packets(Mapping[str, Array]):
    """Read one at a time."""

    def __init__(self, steps: StepList) -> None:
        self._steps = steps

    def __getitem__(self, name: str) -> Array:
        if name == "ends":
            return np.array(self._steps.ends)
        return self._steps.packet(int(name.removeprefix(STEP)))

    def __iter__(self) -> Iterator[str]:
        return iter(["ends", *(f"{STEP}{k}" for k in range(len(self._steps.ends)))])

    def __len__(self) -> int:
        return len(self._steps.ends) + 1


@dataclass(frozen=True)
class StepJournal:
    """The checkpoint at `path`, for the problem with this `mark`. Each step is one transaction."""

    path: Path
    mark: str
    resume: bool = False
    #: Which of a run's solves the steps belong to, where a band in φ calls for several.
    solve: str = STATED

    def for_solve(self, solve: str) -> "StepJournal | None":
        """For one of a run's solves. Those that lead up to the saved one are made again unsaved."""
        saved = self.record() if self.resume else None
        if saved and not saved["finished"] and saved.get("solve", STATED) != solve:
            return None
        return replace(self, resume=bool(saved and not saved["finished"]), solve=solve)

    def require_usable(self) -> None:
        record = self.record() if self.path.exists() else None
        require_resumable(self.path, self.resume, bool(record["finished"]) if record else None)
        if self.resume and record and record["mark"] != self.mark:
            raise InputError(
                f"{self.path}: it was saved for another problem; resume with the settings of that "
                "run, or delete it to start afresh"
            )

    def record(self) -> dict[str, Any] | None:
        """None if it was killed before its first step."""
        try:
            with closing(sqlite3.connect(self.path)) as database:
                names = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
                rows = (
                    database.execute("SELECT record FROM run").fetchall()
                    if names - {"steps"}
                    else []
                )
            found: dict[str, Any] | None = json.loads(rows[0][0]) if rows else None
            if found is None or found["apfos_checkpoint"] == _FORMAT:
                return found
        except (sqlite3.Error, ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self.path}: it is damaged, or is not a checkpoint of a transient from this version "
            "of apfos; move it away to start afresh"
        )

    def packets(self) -> Iterator[tuple[float, bytes]]:
        with closing(sqlite3.connect(self.path)) as database:
            yield from database.execute("SELECT finish, packet FROM steps ORDER BY number")

    def save(self, steps: StepList, record: dict[str, Any], finished: bool) -> None:
        """Its last step, in place of any later ones. A failure only warns, and the run goes on."""
        number = len(steps.ends) - 1
        record = record | {"apfos_checkpoint": _FORMAT, "mark": self.mark, "finished": finished}
        record["solve"] = self.solve
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path)) as database, database:
                database.executescript(_TABLES)
                (count,) = database.execute("SELECT count(*) FROM steps").fetchone()
                database.execute("DELETE FROM steps WHERE number >= ?", [number])
                rows = (
                    (k, steps.ends[k], bytes(steps.packet(k)))
                    for k in range(min(count, number), number + 1)
                )
                database.executemany("INSERT INTO steps VALUES (?, ?, ?)", rows)
                database.execute("REPLACE INTO run VALUES (0, ?)", [json.dumps(record)])
        except (OSError, sqlite3.Error) as error:
            warn(f"{self.path}: the checkpoint could not be saved: {error}")
