"""Writes files so that a failure leaves the earlier ones whole."""

import os
import tempfile
from pathlib import Path


def write_files(directory: Path, files: dict[str, bytes]) -> None:
    """Get every file safely onto the disk, and only then move each into place, in order."""
    directory.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=directory, prefix=".saving-") as staging:
        for name, content in files.items():
            with (Path(staging) / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for name in files:
            (Path(staging) / name).replace(directory / name)
