"""What a forward solve gives back."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from apfos_core.heat import HeatBalance
from apfos_core.outcome import Status
from apfos_core.temperature import Temperature

#: Named columns, with a row for each iteration of training.
History: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Solved:
    """`error_estimate` is relative, in L2. `details` are the model's own figures, fit for JSON."""

    temperature: Temperature
    status: Status
    error_estimate: float
    heat_balance: HeatBalance
    details: dict[str, Any]
    history: History | None = None
