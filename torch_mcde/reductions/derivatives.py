"""A guard for backward passes that cannot be differentiated in turn."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Backward = Callable[[Any, Tensor], tuple[Tensor | None, ...]]


class _NotDifferentiable(torch.autograd.Function):
    """Passes a value on as a function of `sources`, and raises when asked for its derivative."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *sources: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError("torch_mcde has first derivatives only, so its gradients cannot be differentiated.")


def first_order(backward: Backward) -> Backward:
    """Decorate an autograd function's `backward` so that second derivatives raise.

    With torch's `once_differentiable` they can silently be zero.
    """

    def guarded_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            gradients = backward(ctx, grad)
        if not torch.is_grad_enabled():  # it is enabled under create_graph=True
            return gradients

        def guard(gradient: Tensor | None) -> Tensor | None:
            if gradient is None:
                return None
            return _NotDifferentiable.apply(gradient, grad, *ctx.saved_tensors)

        return tuple(guard(gradient) for gradient in gradients)

    return guarded_backward
