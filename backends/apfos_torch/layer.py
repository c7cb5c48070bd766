"""A tanh layer with its first derivatives, as one node of autograd's graph."""

from typing import Any

import torch


class TanhLayer(torch.autograd.Function):
    """y = tanh(x W + b), and (1 − y²) x′W for each derivative x′.

    Training waits on memory, and as separate operations this would keep twice the arrays.
    """

    @staticmethod
    def forward(context: Any, *arguments: torch.Tensor) -> tuple[torch.Tensor, ...]:
        matrix, bias, *jet = arguments
        # tanh z = 2 sigmoid 2z − 1, which in float64 is twice as fast.
        value = torch.addmm(bias, jet[0], matrix, beta=2, alpha=2).sigmoid_().mul_(2).sub_(1)
        slope = torch.addcmul(value.new_ones(()), value, value, value=-1)
        outputs = value, *((each @ matrix).mul_(slope) for each in jet[1:])
        context.save_for_backward(matrix, slope, *jet, *outputs)
        return outputs

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        matrix, slope, *saved = context.saved_tensors
        jet, (value, *derivatives) = saved[: len(cotangents)], saved[len(cotangents) :]
        through = cotangents[1] * derivatives[0]
        for cotangent, derivative in zip(cotangents[2:], derivatives[1:], strict=True):
            through.addcmul_(cotangent, derivative)
        pulled = through.mul_(value).mul_(-2).addcmul_(cotangents[0], slope)
        on_matrix, on_bias, on_jet = torch.zeros_like(matrix), pulled.sum(0), []
        for channel, each in enumerate(jet):
            if channel:
                torch.mul(cotangents[channel], slope, out=pulled)
            on_matrix.addmm_(each.T, pulled)
            on_jet.append(pulled @ matrix.T if context.needs_input_grad[2 + channel] else None)
        return on_matrix, on_bias, *on_jet
