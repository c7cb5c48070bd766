"""A function given as text, with exact derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from apfos_core.arrays import Array, Derivative
from apfos_core.functions.base import Function, Ridge
from apfos_core.functions.parser import Definitions, parse
from apfos_core.functions.ridges import ridges_of
from apfos_core.functions.tree import PRODUCT, Tree, evaluate, fold, symbol
from apfos_core.functions.vocabulary import slope
from apfos_core.support.messages import blaming

_STEPS = "heaviside", "sign"


class Formula(Function):
    def __init__(
        self,
        text: str,
        label: str,
        coordinates: tuple[str, ...],
        definitions: Definitions | None = None,
    ) -> None:
        super().__init__(label, coordinates)
        with blaming(label):
            parsed = parse(text, coordinates, definitions)
        self.smooth = parsed.smooth
        self._symbols = list(map(symbol, range(len(coordinates))))
        self._text, self._definitions = text, definitions
        self._slopes: list[dict[Tree, Tree]] = [{} for _ in coordinates]
        self._trees: dict[Derivative, Tree] = {(): parsed.tree}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """It travels to another process as its text."""
        return Formula, (self._text, self.label, self.coordinates, self._definitions)

    def structure(self, held: Mapping[int, float] | None = None) -> list[Ridge]:
        """`held` gives values to the coordinates that do not vary."""
        return ridges_of(self._trees[()], held or {})

    def rewritten(self, rule: Callable[[Tree], Tree]) -> "Formula":
        """With the tree that the rule makes of its own. In another process it is as stated."""
        if (tree := rule(self._trees[()])) == self._trees[()]:
            return self
        changed = object.__new__(Formula)
        vars(changed).update(vars(self), _trees={(): tree}, _slopes=[{} for _ in self._slopes])
        return changed

    @property
    def factor_axes(self) -> list[frozenset[int]]:
        """The coordinates on which each factor depends. Only a product has more than one factor."""
        tree = self._trees[()]
        return [each.axes for each in (tree.branches if tree.operation is PRODUCT else [tree])]

    def jumps_along(self, axis: int) -> bool:
        def jumps(node: Tree, below: list[bool]) -> bool:
            return any(below) or (node.operation.name in _STEPS and axis in node.axes)

        return fold(self._trees[()], {}, jumps)

    def partials(self, points: Array, axes: Sequence[int]) -> list[Array | float]:
        known = dict(zip(self._symbols, points.T, strict=True))
        return [evaluate(self._tree((axis,)), known) for axis in axes]

    def _evaluate(self, points: Array, derivative: Derivative) -> Any:
        return evaluate(self._tree(derivative), dict(zip(self._symbols, points.T, strict=True)))

    def _tree(self, derivative: Derivative) -> Tree:
        if derivative not in self._trees:
            *earlier, last = derivative
            self._trees[derivative] = slope(self._tree(tuple(earlier)), last, self._slopes[last])
        return self._trees[derivative]
