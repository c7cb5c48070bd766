"""What a forward solve gives back."""

from dataclasses import dataclass

from apfos_core.heat import HeatBalance
from apfos_core.outcome import Status
from apfos_core.temperature import Temperature


@dataclass(frozen=True)
class Solved:
    """`error_estimate` is relative, in L2. `details` are the model's own figures, fit for JSON."""

    temperature: Temperature
    status: Status
    error_estimate: float
    heat_balance: HeatBalance
    details: dict[str, object]
