"""Accurate results from any back end: float32 where it is enough, float64 and a shift where it is not."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.reductions.pairs import NOTHING, Backend, Pairs, headroom
from torch_mcde.reductions.ranks import total

LONELY = 1e-18  # below this sum, the terms that a back end may drop could matter
EDGE = 1e-3  # below this sum of a compact kernel, the cancellation in 1 - t could matter
DEEP = -300.0  # below this log sum, float32 rounds the exponents too much for a gradient


def _precision(backend: Backend, pairs: Pairs, dtype: torch.dtype) -> tuple[torch.dtype, Tensor]:
    """Return the dtype for most rows, and the mask of rows that lie too far out for it."""
    if dtype != pairs.x.dtype:
        far = torch.linalg.vector_norm(pairs.x, dim=1) >= backend.float32_radius(pairs)
        if int(far.sum()) <= len(far) // 4:
            return dtype, far
    return pairs.x.dtype, torch.zeros_like(pairs.x[:, 0], dtype=torch.bool)


def _shifted_sums(backend: Backend, pairs: Pairs, moment: bool) -> tuple[Tensor, Tensor]:
    """Return the sums relative to each row's largest term, and the log of that term."""
    if not pairs.kernel.profile.rate:
        return total(backend.sums(pairs, None, moment)), torch.zeros_like(pairs.x[:, 0])
    shift = backend.peaks(replace(pairs, part=slice(None)))
    sums = total(backend.sums(pairs, shift, moment))
    lost = ~((sums[:, 0] >= 0.5) & sums.isfinite().all(1))  # the largest term, to the rounding of a huge exponent
    return torch.stack([torch.ones_like(shift), shift], 1)[:, : 1 + moment].where(lost[:, None], sums), shift


def log_sums(backend: Backend, pairs: Pairs, dtype: torch.dtype, slope: bool) -> Tensor:
    """Return ``log Σ_j w_j K`` for each row and, in a second column if asked, its derivative in ``log h``."""
    (dtype, far), wide = _precision(backend, pairs, dtype), pairs.x.dtype
    sums = total(backend.sums(pairs.to(dtype), None, slope)).to(wide)
    shift = torch.full_like(sums[:, 0], -headroom(pairs.kernel))

    def redo(mask: Tensor, precision: torch.dtype) -> None:
        if len(rows := mask.nonzero()[:, 0]):
            again = _shifted_sums(backend, pairs.rows(rows).to(precision), slope)
            sums[rows], shift[rows] = (part.to(wide) for part in again)

    if pairs.kernel.profile.rate:
        redo((sums[:, 0] < LONELY) & ~far, dtype)
    if dtype != wide:
        redo(far | _delicate(pairs, sums[:, 0].log() + shift), wide)
    derivative = -pairs.kernel.profile.power * sums[:, 1:] / sums[:, :1].clamp_min(torch.finfo(wide).tiny)
    return torch.cat([sums[:, :1].log() + shift[:, None], derivative], 1)


def _delicate(pairs: Pairs, log_sum: Tensor) -> Tensor:
    return (log_sum < (DEEP if pairs.kernel.profile.rate else math.log(EDGE))) & (log_sum > -math.inf)


def gradients(
    backend: Backend, pairs: Pairs, dtype: torch.dtype, log_sum: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of ``Σ_i grad_i log_sum_i`` in ``x`` and in ``y``."""
    dtype, far = _precision(backend, pairs, dtype)
    empty = log_sum == -math.inf
    careful = (far | _delicate(pairs, log_sum)) & ~empty & (dtype != pairs.x.dtype)
    off = careful | empty
    scale, shift = grad.masked_fill(off, 0).to(dtype), log_sum.masked_fill(off, -NOTHING).to(dtype)
    on_x, on_y = (part.to(pairs.x.dtype) for part in backend.pulls(pairs.to(dtype), scale, shift))
    if len(redo := careful.nonzero()[:, 0]):
        more_x, more_y = backend.pulls(pairs.rows(redo), grad[redo], log_sum[redo])
        on_x[redo] += more_x
        on_y += more_y
    return total(on_x), total(on_y)
