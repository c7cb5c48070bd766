"""Opens a saved result."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from apfos._readers.doubts import doubts_noted
from apfos._results import folder
from apfos._results.solution import Solution
from apfos._spec.build import build
from apfos._spec.files import anchor_paths, named_files, packed_name
from apfos._spec.functions import Varied
from apfos._spec.problem import Problem
from apfos_core.arrays import Array
from apfos_core.engines import engine_with
from apfos_core.evolution.models import Periodic
from apfos_core.evolution.packing import unpacked
from apfos_core.evolution.periodic import periodic
from apfos_core.evolution.store import StepSpool
from apfos_core.evolution.transient import stepped
from apfos_core.physics.equation import HeatEquation
from apfos_core.physics.kirchhoff import Potential
from apfos_core.physics.scales import Scales
from apfos_core.residuals.catalogue import FORMS, saved_form
from apfos_core.residuals.potential import from_potential
from apfos_core.residuals.scheme import Formulation, Scheme
from apfos_core.residuals.state import at_own_phi
from apfos_core.residuals.temperature import Temperature
from apfos_core.support.last_resort import numerical_failures
from apfos_core.support.messages import InputError, blaming, quietly, warn


@numerical_failures()
def load_result(directory: str | os.PathLike[str], *, scheme: Scheme | None = None) -> Solution:
    """Open a saved `Solution`. It needs no particular backend.

    Args:
        directory: A folder that `--out` or `Solution.save` wrote.
        scheme: The scheme that was used, if it was your own and has its own `flux`.
    """
    directory = Path(directory)
    with blaming(directory):
        manifest, arrays = folder.read_archive(directory)
        try:
            tables, summary = anchor_paths(manifest["problem"], directory), manifest["summary"]
            for holder, key, table in named_files(tables):
                _require_unchanged(holder[key], table)
            problem = Problem(**tables)
            varied = {
                name: Varied(np.array(values), over, positive, span and tuple(span))
                for name, (values, over, positive, span) in manifest.get("varied", {}).items()
            }
            with quietly(), doubts_noted() as doubts:  # The inputs' warnings are in the summary.
                built = build(problem, varied).equation
            scheme, scales = _scheme(manifest["form"], scheme), Scales(**manifest["scales"])
            if manifest["epsilon"] is not None:
                built = replace(built, epsilon=manifest["epsilon"])
            stated, potential = built, Potential.from_arrays(arrays)
            built = potential.transformed(built) if potential else built
            formulation, bounds = Formulation(built, scales, scheme), manifest.get("phi_bounds")
            if manifest.get("evolution") == folder.EVOLUTIONS[Periodic]:
                temperature = _periodic(arrays, built)
            elif manifest.get("evolution"):
                temperature = stepped(
                    formulation, StepSpool(built, folder.read_steps(directory)), bounds
                )
            else:
                model = engine_with(summary["model"], summary.get("basis")).load(
                    arrays, built.geometry
                )
                temperature = Temperature(formulation, model, manifest["conductivity_factor"])
                temperature = at_own_phi(temperature, bounds)
            if potential:
                temperature = from_potential(temperature, potential, stated)
        except (KeyError, TypeError) as error:
            raise InputError(f"its {folder.RESULT} is damaged ({error!r}); solve again") from None
    for cause in dict.fromkeys(doubts):
        warn(f"{directory}: the result cannot be trusted, since in one of its inputs: {cause}")
    columns = (name for name in arrays if name.startswith(folder.HISTORY))
    history = {name.removeprefix(folder.HISTORY): arrays[name] for name in columns}
    return Solution(problem, temperature, summary, history or None, varied)


def _periodic(arrays: dict[str, Array], equation: HeatEquation) -> Temperature:
    (steady,), first = unpacked(arrays["steady"], equation)
    parts, second = unpacked(arrays["wave"], replace(steady.formulation.equation, is_wave=True))
    return periodic(steady, parts, (first, second))


def _scheme(form: str, given: Scheme | None) -> Scheme:
    if given is None and form in FORMS:
        return FORMS[form]()
    # A class that was defined in a script has another module once it is imported.
    if given is None or saved_form(given).rpartition(".")[2] != form.rpartition(".")[2]:
        raise InputError(
            f"it was solved with the scheme {form}; open it in Python, "
            "with apfos.load_result(directory, scheme=...) and that scheme"
        )
    return given


def _require_unchanged(path: Path, table: str) -> None:
    if not path.is_file() or packed_name(table, path.read_bytes(), path.suffix) != path.name:
        raise InputError(f"its copy of an input, {path.name}, is missing or changed; restore it")
