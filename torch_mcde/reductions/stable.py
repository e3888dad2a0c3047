"""Accurate results from any back end: float32 where it is enough, float64 and a shift where it is not."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.reductions.pairs import NOTHING, Backend, Pairs
from torch_mcde.reductions.ranks import total

# Below this sum a point is lonely: back ends may drop terms under 1e-30, and float32 rounds the exponent.
LONELY = 1e-18
# Near the edge of a compact kernel, 1 - t cancels.
EDGE = 1e-3


def _precision(backend: Backend, pairs: Pairs, dtype: torch.dtype) -> tuple[torch.dtype, Tensor]:
    """Return the dtype for most rows, and the mask of rows that lie too far out for it."""
    if dtype != pairs.x.dtype:
        far = torch.linalg.vector_norm(pairs.x, dim=1) >= backend.float32_radius(pairs)
        if int(far.sum()) <= len(far) // 4:
            return dtype, far
    return pairs.x.dtype, torch.zeros_like(pairs.x[:, 0], dtype=torch.bool)


def _lonely(pairs: Pairs, log_sum: Tensor) -> Tensor:
    if pairs.bump.kernel.rate:
        return log_sum < math.log(LONELY)
    return (log_sum < math.log(EDGE)) & (log_sum > -math.inf)


def log_sums(backend: Backend, pairs: Pairs, dtype: torch.dtype, slope: bool) -> Tensor:
    """Return ``log Σ_j w_j K`` for each row and, in a second column if asked, its derivative in ``log h``."""
    dtype, far = _precision(backend, pairs, dtype)
    sums = total(backend.sums(pairs.to(dtype), None, slope)).to(pairs.x.dtype)
    shift = torch.zeros_like(sums[:, 0])
    redo = (far | _lonely(pairs, sums[:, 0].log())).nonzero()[:, 0]
    if len(redo):
        rest = pairs.rows(redo)
        if pairs.bump.kernel.rate:
            shift[redo] = backend.peaks(replace(rest, part=slice(None)))
        again = total(backend.sums(rest, shift[redo], slope))
        if pairs.bump.kernel.rate:  # the peak's own term is one, unless rounding of a huge exponent lost it
            lost = ~((again[:, 0] >= 0.5) & again.isfinite().all(1))
            again[lost] = torch.stack([torch.ones_like(shift), shift], 1)[redo[lost], : 1 + slope]
        sums[redo] = again
    derivative = -pairs.bump.kernel.power * sums[:, 1:] / sums[:, :1].clamp_min(torch.finfo(sums.dtype).tiny)
    return torch.cat([sums[:, :1].log() + shift[:, None], derivative], 1)


def gradients(
    backend: Backend, pairs: Pairs, dtype: torch.dtype, log_sum: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of ``Σ_i grad_i log_sum_i`` in ``x`` and in ``y``."""
    dtype, far = _precision(backend, pairs, dtype)
    empty = log_sum == -math.inf
    careful = (far | _lonely(pairs, log_sum)) & ~empty & (dtype != pairs.x.dtype)
    off = careful | empty
    scale, shift = grad.masked_fill(off, 0).to(dtype), log_sum.masked_fill(off, -NOTHING).to(dtype)
    on_x, on_y = (part.to(pairs.x.dtype) for part in backend.pulls(pairs.to(dtype), scale, shift))
    if len(redo := careful.nonzero()[:, 0]):
        more_x, more_y = backend.pulls(pairs.rows(redo), grad[redo], log_sum[redo])
        on_x[redo] += more_x
        on_y += more_y
    return total(on_x), total(on_y)
