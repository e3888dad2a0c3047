"""All work over pairs of points, behind one interface: `Reducer`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import stable
from torch_mcde.reductions.choice import BackendName, choose, fuses
from torch_mcde.reductions.derivatives import first_order
from torch_mcde.reductions.pairs import NOTHING, Pairs
from torch_mcde.reductions.ranks import own_part, shared, total

__all__ = ["BackendName", "Memo", "Reducer", "first_order", "shared"]


@dataclass
class Memo:
    """The last result of one `Reducer.log_sum`. Its owner vouches that only the bandwidth changes."""

    log_h: list[float] = field(default_factory=list)
    result: Tensor | None = None


@dataclass(frozen=True)
class Reducer:
    """Kernel sums and nearest neighbours, in memory linear in the number of points.

    Points come in float64 and near the origin. ``dtype`` is the precision that the caller needs.
    """

    kernel: RadialKernel
    backend: str
    dtype: torch.dtype

    def log_sum(
        self,
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Tensor | None = None,
        memo: Memo | None = None,
    ) -> Tensor:
        """Return ``log Σ_j w_j K(‖(x_i - y_j) / h‖)``, differentiable in ``x``, ``y`` and ``log_h``.

        Row ``i`` leaves out column ``skip[i]``. ``x=None`` stands for ``y`` itself, each row without its
        own term. ``log_h`` is a scalar, or has one entry for each dimension.
        """
        if torch.compiler.is_exporting():
            assert x is not None
            return self._dense_log_sum(x / log_h.exp(), y / log_h.exp(), log_w)
        if x is not None and not len(x):
            return x.sum(1)
        slope = log_h.ndim == 0 and log_h.requires_grad and torch.is_grad_enabled()
        return _LogSum.apply(x, y, log_h, log_w, skip, self, slope, memo or Memo())

    def mean_shift(
        self, x: Tensor, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the step from each ``x`` to the mean of the ``y`` under the terms of `log_sum`, and that sum.

        The kernel must have tails and the metric be Euclidean. No gradient is recorded.
        """
        with torch.no_grad():
            log_sum, top = self.log_sum(x, y, log_h, log_w - log_w.max(), skip), log_w.max()
            pairs = _pairs(x, y, log_h, log_w - top, skip, replace(self.kernel, stepping=True))
            return self._gradients(pairs, log_sum, torch.ones_like(log_sum))[0] * log_h.exp(), log_sum + top

    def nearest(self, x: Tensor, y: Tensor, k: int, skip: Tensor | None = None) -> Tensor:
        """Return the ``(M, k)`` indices of the nearest ``y``, the nearest first, leaving out ``skip``."""
        out, part = torch.zeros(len(x), k, dtype=torch.int64, device=x.device), own_part()
        if len(own := x.detach()[part]):
            backend = choose(self.backend, x, y, self.kernel)
            out[part] = backend.nearest(own, y.detach(), k, self.kernel.metric, None if skip is None else skip[part])
        return total(out)

    def for_subsets(self, y: Tensor) -> "Reducer":
        """Return a reducer that keeps the back end of all of ``y`` when it is given only a part."""
        return replace(self, backend="numba") if self.backend == "auto" and fuses(y, y, self.kernel) else self

    def _log_sums(self, pairs: Pairs, slope: bool) -> Tensor:
        with torch.autocast(pairs.y.device.type, enabled=False):
            return stable.log_sums(choose(self.backend, pairs.x, pairs.y, self.kernel), pairs, self.dtype, slope)

    def _gradients(self, pairs: Pairs, log_sum: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(pairs.y.device.type, enabled=False):
            return stable.gradients(
                choose(self.backend, pairs.x, pairs.y, self.kernel), pairs, self.dtype, log_sum, grad
            )

    def _dense_log_sum(self, x: Tensor, y: Tensor, log_w: Tensor) -> Tensor:
        """The same sum in standard operators on an ``M x N`` matrix, for `torch.export`."""
        if self.kernel.metric.p == 2:
            gauge = (x.square().sum(1, True) + y.square().sum(1) - 2 * x @ y.T).clamp_min(0)
        else:
            gauge = torch.cdist(x, y, self.kernel.metric.p)
        t, kernel = self.kernel.argument(gauge), self.kernel.profile
        return (log_w + (-kernel.rate * t if kernel.rate else kernel.evaluate(t)[0].log())).logsumexp(1)


class _LogSum(torch.autograd.Function):
    """Saves only the points; the backward pass visits the pairs again, unless a scalar ``h`` is all it needs."""

    @staticmethod
    def forward(  # type: ignore[override]
        ctx: Any,
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Tensor | None,
        reducer: Reducer,
        slope: bool,
        memo: Memo,
    ) -> Tensor:
        key, top = log_h.reshape(-1).tolist(), log_w.max()
        if not all(map(math.isfinite, key)):
            raise ValueError(f"log_bandwidth is not finite ({key}). Lower the learning rate.")
        if memo.result is None or memo.log_h != key:
            pairs = _pairs(x, y, log_h, log_w - top, skip, reducer.kernel)
            memo.log_h, memo.result = key, reducer._log_sums(pairs, slope)
        ctx.save_for_backward(x, y, log_h, log_w - top, skip, memo.result)
        ctx.reducer, ctx.memo = reducer, memo
        return memo.result[:, 0] + top

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, y, log_h, log_w, skip, result = ctx.saved_tensors
        grad = grad.masked_fill(result[:, 0] == -math.inf, 0)
        on_x = on_y = None
        if result.shape[1] == 1 and log_h.ndim == 0 and not any(ctx.needs_input_grad[:2]):  # remembered without it
            memo, pairs = ctx.memo, _pairs(x, y, log_h, log_w, skip, ctx.reducer.kernel)
            memo.log_h, memo.result = [log_h.item()], (result := ctx.reducer._log_sums(pairs, True))
        on_h = (grad * result[:, 1]).sum() if result.shape[1] == 2 else None
        if any(ctx.needs_input_grad[:2]) or on_h is None:
            pairs = _pairs(x, y, log_h, log_w, skip, ctx.reducer.kernel)
            on_x, on_y = ctx.reducer._gradients(pairs, result[:, 0], grad)
            if on_h is None:
                on_h = -((on_x * pairs.x).sum(0) + (on_y * pairs.y).sum(0)).sum_to_size(log_h.shape)
            on_x, on_y = on_x / log_h.exp(), on_y / log_h.exp()
            if x is None:
                on_x, on_y = None, on_x + on_y
        return on_x, on_y, on_h, None, None, None, None, None


def _pairs(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None, kernel: RadialKernel
) -> Pairs:
    limit = torch.finfo(y.dtype).max ** 0.22  # keeps every pair nearer than the skipped ones are put
    scaled_y = (y / log_h.exp()).clamp_(-limit, limit).contiguous()
    if x is None:
        scaled_x, skip = scaled_y, torch.arange(len(y), device=y.device)
    else:
        scaled_x = (x / log_h.exp()).clamp_(-limit, limit).contiguous()
    return Pairs(scaled_x, scaled_y, log_w.clamp_min(NOTHING), skip, x is None, kernel, own_part())
