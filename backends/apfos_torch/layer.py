"""A tanh layer with its derivatives, as one node of autograd's graph."""

from typing import Any

import torch


class TanhLayer(torch.autograd.Function):
    """y = tanh z for z = x W + b. With s = 1 − y², y′ = s z′ and y″ = s (z″ − 2 y Σ z′z′).

    `products` says which z′z′ enter each channel. Training waits on memory, and as separate
    operations this would keep several times the arrays. They are stored column by column, which
    makes the narrow matrix products faster.
    """

    @staticmethod
    def forward(
        context: Any, products: list[list[tuple[int, int]]], *arguments: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        matrix, bias, *jet = arguments
        # tanh z = 2 sigmoid 2z − 1, which in float64 is twice as fast.
        doubled = torch.addmm(bias[:, None], matrix.T, jet[0].T, beta=2, alpha=2).T
        value = doubled.sigmoid_().mul_(2).sub_(1)
        slope = torch.addcmul(value.new_ones(()), value, value, value=-1)
        inner = {place: (matrix.T @ jet[place].T).T for place in range(1, len(jet))}
        factors = {i: inner[i] for pairs in products for pair in pairs for i in pair}
        squares = {
            place: _sum_of_products([(inner[i], inner[j]) for i, j in pairs])
            for place, pairs in enumerate(products)
            if pairs
        }
        for place, square in squares.items():
            inner[place].addcmul_(value, square, value=-2)
        slopes = [z * slope if place in factors else z.mul_(slope) for place, z in inner.items()]
        context.save_for_backward(matrix, slope, *jet, value, *slopes)
        context.products, context.factors, context.squares = products, factors, squares
        return value, *slopes

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        matrix, slope, *saved = context.saved_tensors
        jet, (value, *derivatives) = saved[: len(cotangents)], saved[len(cotangents) :]
        through = _sum_of_products(list(zip(cotangents[1:], derivatives, strict=True)))
        pulled = [through.mul_(value).mul_(-2).addcmul_(cotangents[0], slope)]
        pulled += [each * slope for each in cotangents[1:]]
        for place, square in context.squares.items():
            pulled[0].addcmul_(pulled[place] * square, slope, value=-2)
            bent = pulled[place] * value
            for i, j in context.products[place]:
                for own, other in {(i, j), (j, i)}:
                    pulled[own].addcmul_(bent, context.factors[other], value=-4 if i == j else -2)
        on_matrix = torch.zeros_like(matrix)
        for each, its in zip(jet, pulled, strict=True):
            on_matrix.addmm_(each.T, its)
        needs = zip(pulled, context.needs_input_grad[3:], strict=True)
        on_jet = [(matrix @ its.T).T if is_needed else None for its, is_needed in needs]
        return None, on_matrix, pulled[0].sum(0), *on_jet


def _sum_of_products(pairs: list[tuple[torch.Tensor, torch.Tensor]]) -> torch.Tensor:
    total = torch.mul(*pairs[0])
    for pair in pairs[1:]:
        total.addcmul_(*pair)
    return total
