"""Writes a result folder, so that a failure at any moment leaves the earlier result whole.

`result.npz` is the result: a JSON manifest and the model's arrays. Copies of the input files
have their content's hash in their names, so new ones never disturb an earlier result, and
replacing `result.npz` is the one step that commits. The other files are views of it.
"""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import tomli_w

from apfos._spec.files import pack_files
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos._spec.section import as_tables
from apfos._spec.values import LOST_CALLABLE
from apfos_core.arrays import Array
from apfos_core.evolution.models import Periodic, Stepped
from apfos_core.evolution.store import STEP
from apfos_core.optimisers.descent import History
from apfos_core.residuals.catalogue import saved_form
from apfos_core.residuals.potential import FromPotential
from apfos_core.residuals.state import Computed
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.atomic import require_unlocked, write_files
from apfos_core.support.messages import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 3  # Every earlier one must still open.
RESULT = "result.npz"
CHECKPOINT, JOURNAL = "checkpoint.npz", "checkpoint.sqlite"
EVOLUTIONS: dict[type, str] = {Stepped: "steps", Periodic: "periodic"}
HISTORY_FILES = ("history.csv", "history.png")
#: Marks the columns of the history among the arrays in the result.
HISTORY = "history."
_DRAWN_LATER = ("cuts.png", "residual.png", "wall.png", "profiles.png", "traces.png", "wave.png")
_ALWAYS_WRITTEN = (RESULT, "summary.json", "problem.toml", "phi.png")


def save(
    directory: Path,
    problem: Problem,
    temperature: Temperature,
    summary: dict[str, Any],
    extras: dict[str, bytes],
    history: History | None,
    varied: dict[str, Varied],
) -> None:
    try:
        tables = _without_callables(as_tables(problem))
        tables.pop("study", None)
        inputs = pack_files(tables)
        views = extras | {
            "problem.toml": tomli_w.dumps(tables).encode(),
            "summary.json": (json.dumps(summary, indent=2) + "\n").encode(),
        }
        arrays: dict[str, Any] = {HISTORY + name: each for name, each in (history or {}).items()}
        if isinstance(model := temperature.model, FromPotential):
            temperature, arrays = model.theta, arrays | model.potential.arrays()
        state = temperature.formulation.equation.state
        manifest = {
            "apfos_format": FORMAT,
            "problem": tables,
            "summary": summary,
            "epsilon": temperature.epsilon,
            "conductivity_factor": temperature.conductivity_factor,
            "form": saved_form(temperature.formulation.scheme),
            "scales": asdict(temperature.formulation.scales),
            "evolution": EVOLUTIONS.get(type(temperature.model)),
            "phi_bounds": state.bounds if isinstance(state, Computed) else None,
            "varied": {name: (each.values.tolist(), *each[1:]) for name, each in varied.items()},
            "files": [*inputs, *views],
        }
        arrays["manifest"] = np.array(json.dumps(manifest))
        earlier = require_room(directory, tuple(views))
        files = (
            inputs | {RESULT: partial(_write_archive, arrays, temperature.model.arrays())} | views
        )
        write_files(directory, files, stale=sorted(earlier - set(files)))
    except OSError as error:
        raise InputError(f"{directory}: cannot save the result: {error}") from None


def _write_archive(own: Mapping[str, Array], model: Mapping[str, Array], file: BinaryIO) -> None:
    """As `np.savez` does, but with one array in memory at a time."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in chain(own.items(), model.items()):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def require_room(directory: Path, names: tuple[str, ...] = ()) -> set[str]:
    """Refuse a folder where saving would fail, or would overwrite a file of the user's own.

    Returns the files that belong to an earlier result there.
    """
    require_writable(directory)
    earlier: set[str] = set()
    if (directory / RESULT).exists():
        try:
            listed = read_archive(directory)[0]["files"]
        except InputError as error:
            raise InputError(f"{directory}: {error}. Move it away, or save elsewhere") from None
        earlier = {RESULT, *(name for name in listed if Path(name).name == name)}
        earlier |= {name for name in _DRAWN_LATER if _is_own_picture(directory / name)}
    for name in (*_ALWAYS_WRITTEN, *names):
        if name not in earlier and (directory / name).exists():
            raise InputError(
                f"{directory / name}: saving would overwrite it, and it is not part of an "
                "earlier result; move it away, or save elsewhere"
            )
    try:
        for name in sorted(earlier):
            require_unlocked(directory / name)
    except OSError as error:
        raise InputError(f"{directory}: {error}") from None
    return earlier


def require_writable(directory: Path) -> None:
    nearest = next(each for each in (directory, *directory.absolute().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: it is not a folder that can be written to; save elsewhere")


def read_archive(directory: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest, and the model's arrays but for a transient's steps."""
    if not (directory / RESULT).is_file():
        raise InputError(f"there is no {RESULT} in it; name a folder that --out wrote")
    with _opened(directory) as archive:
        arrays = {name: archive[name] for name in archive if not name.startswith(STEP)}
        manifest = json.loads(arrays.pop("manifest").item())
        newer = manifest["apfos_format"] > FORMAT
    if newer:
        raise InputError(
            f"it is in format {manifest['apfos_format']}, from a newer apfos; upgrade to open it"
        )
    return manifest, arrays


def read_steps(directory: Path) -> Iterator[tuple[float, bytes]]:
    """Each with the time at which it ends."""
    with _opened(directory) as archive:
        for k, end in enumerate(archive["ends"].tolist()):
            yield end, bytes(archive[f"{STEP}{k}"])


@contextmanager
def _opened(directory: Path) -> Iterator[Any]:
    try:
        with (directory / RESULT).open("rb") as raw:
            yield np.load(raw, allow_pickle=False)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"its {RESULT} is damaged, or was not written by apfos") from None


def png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": "apfos"})
    return picture.getvalue()


def save_pictures(directory: Path, figures: dict[str, "Figure"]) -> list[Path]:
    pictures = {f"{name}.png": png(figure) for name, figure in figures.items()}
    try:
        for path in (directory / name for name in pictures):
            if path.exists() and not _is_own_picture(path):
                raise InputError(f"{path}: apfos did not draw it; move it away, or give --out")
        write_files(directory, pictures)
    except OSError as error:
        raise InputError(f"{directory}: cannot save the pictures: {error}") from None
    return [directory / name for name in pictures]


def _is_own_picture(path: Path) -> bool:
    return path.is_file() and b"Software\0apfos" in path.read_bytes()[:1024]


def _without_callables(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_callables(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_callables(each) for each in value]
    return LOST_CALLABLE if callable(value) else value
