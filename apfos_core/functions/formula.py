"""A function given as text, with exact derivatives."""

import math
from typing import Any

from apfos_core.arrays import Array, Derivative
from apfos_core.errors import blaming
from apfos_core.functions.base import Function
from apfos_core.functions.parser import parse
from apfos_core.functions.vocabulary import NUMERIC


class Formula(Function):
    def __init__(self, text: str, label: str, coordinates: tuple[str, ...]) -> None:
        super().__init__(label, coordinates)
        with blaming(label):
            parsed = parse(text, coordinates)
        self.smooth = parsed.smooth
        self._symbols = list(parsed.symbols.values())
        self._numbers = parsed.numbers
        self._trees: dict[Derivative, Any] = {(): parsed.tree}

    def _evaluate(self, points: Array, derivative: Derivative) -> Any:
        known = self._numbers | dict(zip(self._symbols, points.T, strict=True))
        return _value(self._tree(derivative), known)

    def _tree(self, derivative: Derivative) -> Any:
        if derivative not in self._trees:
            *earlier, last = derivative
            self._trees[derivative] = self._tree(tuple(earlier)).diff(self._symbols[last])
        return self._trees[derivative]


def _value(tree: Any, known: dict[Any, Any]) -> Any:
    """Walk the tree, remembering shared branches in `known`. No code is generated."""
    if tree not in known:
        if tree.is_Atom:
            known[tree] = float(tree) if tree.is_real else math.nan
        else:
            known[tree] = NUMERIC[tree.func](*(_value(branch, known) for branch in tree.args))
    return known[tree]
