"""A guard for backward passes that cannot be differentiated in turn."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Backward = Callable[[Any, Tensor], tuple[Tensor | None, ...]]


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, *sources: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError("torch_mcde has first derivatives only, so its gradients cannot be differentiated.")


def first_order(backward: Backward) -> Backward:
    """Make second derivatives raise. With torch's ``once_differentiable`` they can silently be zero."""

    def guarded(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            results = backward(ctx, grad)
        if not torch.is_grad_enabled():
            return results
        return tuple(None if r is None else _Refusal.apply(r, grad, *ctx.saved_tensors) for r in results)

    return guarded
