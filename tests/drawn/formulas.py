"""Formulas that can be evaluated, differentiated, and written into a problem file.

They share no code with the product, so a source that is derived here is independent of it.
"""

import operator
from functools import cached_property, partial

import numpy as np
from scipy import special

_OPERATORS = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
#: How tightly each operator binds. Whatever is not listed never needs brackets.
_BINDING = {"+": 1, "*": 2, "/": 2, "^": 3}
FUNCTIONS = {
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "exp": np.exp,
    "erf": special.erf,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "heaviside": lambda u: 1.0 * (u > 0),
}
#: For an operation, its partial derivative in each of its operands.
_PARTIALS = {
    "+": lambda a, b: (1, 1),
    "*": lambda a, b: (b, a),
    "/": lambda a, b: (1 / b, -a / b**2),
    "^": lambda a, b: (b * a ** (b - 1), None),
    "sin": lambda a: (cos(a),),
    "cos": lambda a: (-sin(a),),
    "tanh": lambda a: (1 - tanh(a) ** 2,),
    "exp": lambda a: (exp(a),),
    "sqrt": lambda a: (0.5 / sqrt(a),),
    "atan2": lambda a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)),
}


class Term:
    """A node of a formula: a `number`, a `symbol`, or an operation on other terms.

    A `parameter` gives its one operand a name in the problem's table of parameters. A `variable`
    is a name that the product defines itself, and its operand says what that name should mean.
    """

    __array_ufunc__ = None  # A NumPy number on the left then leaves the arithmetic to this class.

    def __init__(self, kind, *operands, label=None):
        self.kind, self.operands, self.label = kind, operands, label

    def __add__(self, other):
        return _combine("+", self, other)

    def __radd__(self, other):
        return _combine("+", other, self)

    def __mul__(self, other):
        return _combine("*", self, other)

    def __rmul__(self, other):
        return _combine("*", other, self)

    def __truediv__(self, other):
        return _combine("/", self, other)

    def __rtruediv__(self, other):
        return _combine("/", other, self)

    def __pow__(self, other):
        return _combine("^", self, other)

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return other + -self

    def __call__(self, values):
        """Evaluate the formula, given a dict with an array or a number for each symbol."""
        if self.kind == "number":
            return self.label
        if self.kind == "symbol":
            return values[self.label]
        operands = [each(values) for each in self.operands]
        return operands[0] if self.label else (_OPERATORS | FUNCTIONS)[self.kind](*operands)

    def __str__(self):
        if self.kind == "number":
            return repr(self.label).removesuffix(".0")
        if self.label:
            return self.label
        if self.kind in FUNCTIONS:
            return f"{self.kind}({', '.join(map(str, self.operands))})"
        binding = _BINDING[self.kind]
        left = self.operands[0]._bracketed(binding + (self.kind == "^"))
        right = self.operands[1]._bracketed(binding + (self.kind in "/^"))
        if self.kind == "+":
            return f"{left} - {right[1:]}" if right[0] == "-" else f"{left} + {right}"
        return f"-{right}" if (left, self.kind) == ("-1", "*") else f"{left}{self.kind}{right}"

    def _bracketed(self, binding):
        own = 2 if self.kind == "number" and self.label < 0 else _BINDING.get(self.kind, 4)
        return f"({self})" if own < binding else str(self)

    @cached_property
    def symbols(self):
        """The names of the symbols on which the formula depends."""
        own = {self.label} if self.kind == "symbol" else set()
        return own.union(*(each.symbols for each in self.operands))

    @cached_property
    def parameters(self):
        """The formula of each parameter that is used, by its name."""
        found = {self.label: self.operands[0]} if self.kind == "parameter" else {}
        for each in self.operands:
            found |= each.parameters
        return found

    def slope(self, name):
        """The partial derivative in the symbol of this name."""
        if name not in self.symbols or self.kind == "symbol":
            return term(name in self.symbols)
        if self.label:
            return named(f"{self.label}_{name}", self.operands[0].slope(name))
        partials = zip(_PARTIALS[self.kind](*self.operands), self.operands, strict=True)
        return sum(outer * inner.slope(name) for outer, inner in partials if name in inner.symbols)

    def replaced(self, name, other):
        """The formula with `other` in place of the symbol of this name."""
        if name not in self.symbols:
            return self
        if self.kind == "symbol":
            return term(other)
        operands = [each.replaced(name, other) for each in self.operands]
        return operands[0] if self.label else _combine(self.kind, *operands)


def term(value):
    """A number as a Term. A Term is returned as it is."""
    return value if isinstance(value, Term) else Term("number", label=float(value))


def symbol(name):
    return Term("symbol", label=name)


def named(name, formula):
    """The formula as a parameter, which keeps a derived source short enough to read."""
    formula = term(formula)
    return formula if formula.label is not None else Term("parameter", formula, label=name)


def dot(first, second):
    """The scalar product, over the components that both vectors have."""
    return term(sum(a * b for a, b in zip(first, second, strict=False)))


def _combine(kind, *operands):
    """Apply an operation, and fold away the zeros and ones that derivatives leave behind."""
    operands = [term(each) for each in operands]
    numbers = [each.label if each.kind == "number" else None for each in operands]
    if None not in numbers:
        return term((_OPERATORS | FUNCTIONS)[kind](*numbers))
    if kind in _OPERATORS:
        (left, right), neutral = numbers, 0 if kind == "+" else 1
        if (kind == "*" and 0 in numbers) or (kind == "/" and left == 0):
            return term(0)
        if right == neutral:
            return operands[0]
        if kind in "+*" and left == neutral:
            return operands[1]
        if kind == "*" and right is not None:
            return _combine("*", *operands[::-1])
        if kind == "*" == operands[1].kind and left is not None:
            first, second = operands[1].operands
            if first.kind == "number":
                return left * first.label * second
    return Term(kind, *operands)


sin, cos, tanh, exp, erf, sqrt, absolute, atan2, least, greatest, heaviside = (
    partial(_combine, name) for name in FUNCTIONS
)
PHI, TIME = symbol("phi"), symbol("t")
