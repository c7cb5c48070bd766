"""A whole problem, as a file or a Python call states it."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field

from apfos._spec.boundary import BoundaryTable
from apfos._spec.domain import DomainTable
from apfos._spec.field import FieldTable
from apfos._spec.formula import Formula
from apfos._spec.observations import FitTable, ObservationsTable
from apfos._spec.solver import SolverTable
from apfos._spec.study import StudyTable
from apfos._spec.table import BadKeyError, Table
from apfos._spec.values import NotNegative

_SWEEP = "study.sweep."


class EquationTable(Table):
    epsilon: Annotated[NotNegative, Field(le=1e100)] | None = None
    source: Formula | None = None
    conductivity: Formula = 1.0


class ExactTable(Table):
    limit: Formula = 0.0
    correction: Formula = 0.0


class Problem(Table):
    """The tables of a problem file, each given as a dict. A formula may be a NumPy callable.

    Problem(
        domain={"box": {"x": [0, 1], "z": [0, 1]}},
        field={"psi": "sin(pi*x)*sin(pi*z)"},
        equation={"epsilon": 1e-10, "source": lambda x, z: x * z},
        boundary={"default": {"value": 0}},
    )
    """

    domain: DomainTable
    field: FieldTable
    equation: EquationTable = EquationTable()
    exact: ExactTable | None = None
    boundary: BoundaryTable
    solver: SolverTable = SolverTable()
    observations: ObservationsTable | None = None
    fit: FitTable = FitTable()
    study: StudyTable | None = None

    def updated(self, settings: Mapping[str, Any]) -> Self:
        """A copy with dotted keys set, as in `updated({"equation.epsilon": 0})`."""
        return type(self)(**with_settings(as_tables(self), settings))


def as_tables(value: Any) -> Any:
    """A table as nested dicts and lists, with only the keys that were given."""
    if isinstance(value, Table):
        value = {key: each for key, each in value if key in value.model_fields_set}
    if isinstance(value, dict):
        return {key: as_tables(each) for key, each in value.items() if each is not None}
    return [as_tables(each) for each in value] if isinstance(value, tuple | list) else value


def with_settings(tables: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """`tables`, changed in place. A value of None removes its key."""
    for dotted, value in settings.items():
        *path, last = dotted.split(".")
        if dotted.startswith(_SWEEP):  # Its keys have dots of their own.
            path, last = ["study", "sweep"], dotted.removeprefix(_SWEEP).strip("\"'")
        table = tables
        for depth, key in enumerate(path, start=1):
            table = table.setdefault(key, {})
            if not isinstance(table, dict):
                raise BadKeyError(f"it is not a table, so {dotted} cannot be set", *path[:depth])
        if value is None:
            table.pop(last, None)
        else:
            table[last] = as_tables(value)
    return tables
