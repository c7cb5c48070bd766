"""The `solver` table."""

from typing import Annotated, ClassVar

from pydantic import Field

from apfos._spec.table import Table
from apfos._spec.values import Positive, Seed, one_of
from apfos_core.outcome import Goal


class SolverTable(Table):
    reserved: ClassVar = ("recipe",)

    backend: str = "numpy"
    device: str = "auto"
    model: Annotated[str, one_of("spectral")] = "spectral"
    scheme: Annotated[str, one_of("apfos")] = "apfos"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-6
    max_seconds: Positive = 300.0
    max_memory_gb: Positive = 4.0
    seed: Seed = 0

    @property
    def goal(self) -> Goal:
        return Goal(self.tolerance, self.max_seconds, 1e9 * self.max_memory_gb)
