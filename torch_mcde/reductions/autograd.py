"""The kernel sum as an autograd function, which saves the points and never the pairs."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import stable
from torch_mcde.reductions.backends.choice import choose
from torch_mcde.reductions.derivatives import first_order
from torch_mcde.reductions.pairs import Pairs


@dataclass
class Memo:
    """The last result of one `Reducer.log_sum`. Its owner vouches that only the bandwidth changes."""

    log_h: list[float] = field(default_factory=list)
    result: stable.LogSums | None = None


@dataclass(frozen=True)
class SumSettings:
    """The arguments of `LogSum` that are not tensors."""

    kernel: RadialKernel
    backend: str
    dtype: torch.dtype
    with_derivative: bool  # whether the forward pass also finds the derivative in a scalar log h
    memo: Memo


class LogSum(torch.autograd.Function):
    """`Reducer.log_sum`. The backward pass visits the pairs again, unless a scalar bandwidth is all it needs."""

    @staticmethod
    def forward(  # type: ignore[override]
        ctx: Any,
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Tensor | None,
        settings: SumSettings,
    ) -> Tensor:
        log_h_values = log_h.reshape(-1).tolist()
        if not all(math.isfinite(value) for value in log_h_values):
            raise ValueError(f"log_bandwidth is not finite ({log_h_values}). Lower the learning rate.")
        max_log_w = log_w.max()
        relative_log_w = log_w - max_log_w

        result = settings.memo.result
        if result is None or settings.memo.log_h != log_h_values:
            pairs = Pairs.from_points(x, y, log_h, relative_log_w, skip, settings.kernel)
            result = _sum_and_remember(pairs, log_h_values, settings, settings.with_derivative)

        ctx.save_for_backward(x, y, log_h, relative_log_w, skip, result.log_sum, result.derivative)
        ctx.settings = settings
        return result.log_sum + max_log_w

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, y, log_h, log_w, skip, log_sum, derivative = ctx.saved_tensors
        settings: SumSettings = ctx.settings
        x_needs_grad, y_needs_grad, *_ = ctx.needs_input_grad
        points_need_grad = x_needs_grad or y_needs_grad
        grad = grad.masked_fill(log_sum == -math.inf, 0)

        if log_h.ndim == 0 and not points_need_grad:
            if derivative is None:  # the memo was filled by a call that needed none
                pairs = Pairs.from_points(x, y, log_h, log_w, skip, settings.kernel)
                derivative = _sum_and_remember(pairs, [log_h.item()], settings, with_derivative=True).derivative
            return _for_inputs(None, None, (grad * derivative).sum())

        pairs = Pairs.from_points(x, y, log_h, log_w, skip, settings.kernel)
        backend = choose(settings.backend, pairs.x, pairs.y, pairs.kernel)
        grad_scaled_x, grad_scaled_y = stable.gradients(backend, pairs, settings.dtype, log_sum, grad)

        if derivative is None:  # by the chain rule through x / h and y / h
            per_dimension = (grad_scaled_x * pairs.x).sum(0) + (grad_scaled_y * pairs.y).sum(0)
            grad_log_h = -per_dimension.sum_to_size(log_h.shape)
        else:
            grad_log_h = (grad * derivative).sum()

        bandwidth = log_h.exp()
        grad_x = grad_scaled_x / bandwidth
        grad_y = grad_scaled_y / bandwidth
        if x is None:  # y stood on both sides
            return _for_inputs(None, grad_x + grad_y, grad_log_h)
        return _for_inputs(grad_x, grad_y, grad_log_h)


def _sum_and_remember(pairs: Pairs, log_h: list[float], settings: SumSettings, with_derivative: bool) -> stable.LogSums:
    backend = choose(settings.backend, pairs.x, pairs.y, pairs.kernel)
    result = stable.log_sums(backend, pairs, settings.dtype, with_derivative)
    settings.memo.log_h = log_h
    settings.memo.result = result
    return result


def _for_inputs(grad_x: Tensor | None, grad_y: Tensor | None, grad_log_h: Tensor) -> tuple[Tensor | None, ...]:
    """Return a gradient for each input of `LogSum.forward`. The weights, `skip` and the settings have none."""
    return grad_x, grad_y, grad_log_h, None, None, None
