"""The `observations` table."""

from pathlib import Path

from pydantic import Field

from apfos._spec.table import Table


class ObservationsTable(Table):
    file: Path | None = None
    columns: dict[str, str] = Field(default_factory=dict)
