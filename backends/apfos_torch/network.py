"""A tanh network with its derivatives, as one node of autograd's graph.

Training waits on memory. One node owns its arrays, so it can work in place, and can hold them as
(width, points), which makes the narrow matrix products faster.
"""

from typing import Any

import torch
from torch import Tensor

#: For each channel, the places of the first derivatives that its chain rule multiplies.
Products = list[list[tuple[int, int]]]


class TanhNetwork(torch.autograd.Function):
    """The arguments are the jet, which gets no gradient, and then each layer's matrix and bias."""

    @staticmethod
    def forward(context: Any, products: Products, *arguments: Tensor) -> tuple[Tensor, ...]:
        inputs, weights = arguments[: len(products)], arguments[len(products) :]
        jets, activations = [[each.T for each in inputs]], []
        for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            activations.append(_Tanh(_affine(jets[-1], matrix, bias, 2), products))
            jets.append(activations[-1].jet)
        context.save_for_backward(*weights[::2])
        context.jets, context.activations = jets, activations
        return tuple(each.T for each in _affine(jets[-1], weights[-2], weights[-1], 1))

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pulled, gradients = [each.T.contiguous() for each in cotangents], []
        for depth, matrix in reversed(list(enumerate(context.saved_tensors))):
            (value, *derivatives), (on_value, *on_derivatives) = context.jets[depth], pulled
            on_matrix = torch.mm(on_value, value.T)
            for each, its in zip(derivatives, on_derivatives, strict=True):
                on_matrix.addmm_(its, each.T)
            gradients += [on_value.sum(1), on_matrix.T]
            if depth:
                pulled = [torch.mm(matrix, each) for each in pulled]
                context.activations[depth - 1].pull_back(pulled)
        return None, *[None] * len(cotangents), *reversed(gradients)


class _Tanh:
    """y = tanh z. With s = 1 − y², y′ = s z′ and y″ = s (z″ − 2 y Σ z′z′).

    `inner` holds 2z and then the derivatives of z, and is overwritten.
    """

    def __init__(self, inner: list[Tensor], products: Products) -> None:
        # tanh z = 2 sigmoid 2z − 1, which in float64 is twice as fast.
        one, value = inner[0].new_ones(()), inner[0].sigmoid_()
        torch.add(-one, value, alpha=2, out=value)
        self._products, self._slope = products, torch.addcmul(one, value, value, value=-1)
        self._factors = {i: inner[i] for pairs in products for pair in pairs for i in pair}
        self._squares = {
            place: _sum_of_products([(inner[i], inner[j]) for i, j in pairs])
            for place, pairs in enumerate(products)
            if pairs
        }
        for place, square in self._squares.items():
            inner[place].addcmul_(value, square, value=-2)
        self.jet = [value] + [
            z * self._slope if place in self._factors else z.mul_(self._slope)
            for place, z in enumerate(inner[1:], start=1)
        ]

    def pull_back(self, pulled: list[Tensor]) -> None:
        """From the cotangents of y to those of z, in place."""
        value, slope = self.jet[0], self._slope
        through = _sum_of_products(list(zip(pulled[1:], self.jet[1:], strict=True)))
        for each in pulled:
            each.mul_(slope)
        pulled[0].addcmul_(through, value, value=-2)
        for place, square in self._squares.items():
            pulled[0].addcmul_(torch.mul(pulled[place], square, out=through), slope, value=-2)
            bent = torch.mul(pulled[place], value, out=through)
            for i, j in self._products[place]:
                for own, other in {(i, j), (j, i)}:
                    pulled[own].addcmul_(bent, self._factors[other], value=-4 if i == j else -2)


def _affine(jet: list[Tensor], matrix: Tensor, bias: Tensor, on_value: int) -> list[Tensor]:
    """The value alone is multiplied by `on_value`."""
    matrix = matrix.T
    value = torch.addmm(bias[:, None], matrix, jet[0], beta=on_value, alpha=on_value)
    return [value, *(torch.mm(matrix, each) for each in jet[1:])]


def _sum_of_products(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    total = torch.mul(*pairs[0])
    for pair in pairs[1:]:
        total.addcmul_(*pair)
    return total
