"""The keys of a problem that name a file."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_FILE_KEY = re.compile(
    r"field\.(geqdsk|vmec)|observations(\.files)?\.file|(field|equation|exact|boundary|outputs)(\..*)?\.table"
    r"|(parameters|initial)\.\w+\.table"
)


def named_files(tables: Any, path: str = "") -> Iterator[tuple[Any, Any, str]]:
    """Each dict or list that holds a file's name, its key or index there, and the table's name."""
    for key in tables if isinstance(tables, dict) else range(len(tables)):
        dotted = f"{path}.{key}".lstrip(".") if isinstance(tables, dict) else path
        dotted = dotted.removeprefix("study.sweep.")
        if isinstance(tables[key], dict | list):
            yield from named_files(tables[key], dotted)
        elif isinstance(tables[key], str | os.PathLike) and _FILE_KEY.fullmatch(dotted):
            yield tables, key, dotted.partition(".")[0]


def anchor_paths(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`tables`, changed in place so that relative paths start from `folder`."""
    for holder, key, _ in named_files(tables):
        holder[key] = folder.absolute() / os.path.expanduser(holder[key])
    return tables


def pack_files(tables: dict[str, Any]) -> dict[str, bytes]:
    """The files' contents, under names that `tables` is changed to use."""
    contents = {}
    for holder, key, table in named_files(tables):
        path = Path(holder[key])
        content = path.read_bytes()
        holder[key] = packed_name(table, content, path.suffix)
        contents[holder[key]] = content
    return contents


def packed_name(table: str, content: bytes, suffix: str) -> str:
    return f"{table}-{hashlib.sha256(content).hexdigest()[:12]}{suffix}"


def fingerprint(tables: dict[str, Any]) -> str:
    """It changes with any key, and with the content of any file. Callables all count the same."""
    with suppress(OSError):  # The reader will name the file.
        pack_files(tables)
    text = json.dumps(tables, sort_keys=True, default=lambda _: None)
    return hashlib.sha256(text.encode()).hexdigest()
