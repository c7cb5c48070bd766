"""Opens a saved result."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apfos._results import folder
from apfos._results.solution import Solution
from apfos._spec.build import build
from apfos._spec.problem import PATH_KEYS, Problem, anchor_paths
from apfos_core.errors import InputError, blaming
from apfos_core.residuals.flux_form import FluxForm
from apfos_core.residuals.formulation import Formulation
from apfos_core.residuals.two_field import TwoField
from apfos_core.scales import Scales
from apfos_core.spectral.expansion import Expansion
from apfos_core.temperature import Temperature

_SCHEMES = {scheme.form: scheme for scheme in (TwoField, FluxForm)}
_MODELS = {"spectral": Expansion.from_arrays}


def load_result(directory: str | os.PathLike[str]) -> Solution:
    """The solution in a folder that `--out` or `save` wrote. It needs no particular backend."""
    directory = Path(directory)
    with blaming(directory):
        manifest, arrays = folder.read_archive(directory)
        try:
            tables, summary = anchor_paths(manifest["problem"], directory), manifest["summary"]
            for table, key in PATH_KEYS:
                if path := tables.get(table, {}).get(key):
                    _require_unchanged(path, table)
            problem = Problem(**tables)
            with _warnings_withheld():
                built = build(problem).problem
            scheme, scales = _SCHEMES[manifest["form"]](), Scales(**manifest["scales"])
            model = _MODELS[summary["model"]](arrays, built.geometry)
            temperature = Temperature(
                Formulation(built, scales, scheme),
                manifest["epsilon"],
                model,
                manifest["conductivity_factor"],
            )
        except (KeyError, TypeError) as error:
            raise InputError(f"its {folder.RESULT} is damaged ({error!r}); solve again") from None
    return Solution(problem, temperature, summary)


def _require_unchanged(path: Path, table: str) -> None:
    if not path.is_file() or folder.input_name(table, path.read_bytes(), path.suffix) != path.name:
        raise InputError(f"its copy of an input, {path.name}, is missing or changed; restore it")


@contextmanager
def _warnings_withheld() -> Iterator[None]:
    """The inputs' warnings were given when the result was made, and stand in its summary."""
    log = logging.getLogger("apfos")
    log.disabled, before = True, log.disabled
    try:
        yield
    finally:
        log.disabled = before
