"""The equation to solve."""

from dataclasses import dataclass

from apfos_core.boundary import Condition
from apfos_core.fields.base import Field
from apfos_core.functions.base import Function
from apfos_core.geometries.base import Geometry


@dataclass(frozen=True)
class Problem:
    """−∇·u = source with u = conductivity (∇⊥φ + ∇∥φ/ε), in the user's units.

    ε is not part of it, because a fit varies ε and keeps the rest. Nor is any exact solution,
    which must not reach a solver. `boundary` has a condition for each face of the geometry.
    """

    geometry: Geometry
    field: Field
    conductivity: Function
    source: Function
    boundary: dict[str, Condition]
