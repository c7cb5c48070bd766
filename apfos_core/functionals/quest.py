"""An output as the user asked for it."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from apfos_core.functions.base import Function, Values
from apfos_core.geometries.quadrature import Quadrature

Kind = Literal["integral", "maximum", "minimum", "value"]


@dataclass(frozen=True)
class Quest:
    """A number that the user came for.

    Attributes:
        name: The user's name for it.
        kind: What is taken of the formula.
        formula: A function of position, and perhaps of `phi`, `load`, `b_n` and the time.
        faces: Where it is taken. None stands for the inside.
        point: For a `value`, the one point.
        tolerance: The relative error that is wanted, if any.
    """

    name: str
    kind: Kind
    formula: Function
    faces: tuple[str | None, ...] = (None,)
    point: Quadrature | None = None
    tolerance: float | None = None

    def with_values(self, values: Values) -> Self:
        """With other values for the parameters that are varied."""
        return replace(self, formula=self.formula.with_values(values, {}))
