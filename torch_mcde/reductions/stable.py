"""Accurate results from any back end: float32 where it is enough, float64 and a shift where it is not.

All rows are first summed in one pass, in the caller's dtype. Then a few are summed again:

1. a row whose sum nearly underflows, relative to its largest term, as in log-sum-exp;
2. a row that lies too far out for float32, or whose sum is ill-conditioned, in the points' own dtype.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.reductions.backends.base import DERIVATIVE, VALUE, Backend
from torch_mcde.reductions.distributed import EVERYTHING, sum_over_ranks
from torch_mcde.reductions.pairs import LOG_ZERO, Pairs

MIN_UNSHIFTED_SUM = 1e-18  # below this, the terms that a back end may drop could matter
MIN_SHIFTED_SUM = 0.5  # the largest term alone gives 1, unless the rounding of a huge exponent has lost it
MIN_FLOAT32_COMPACT_SUM = 1e-3  # below this, the cancellation in a compact kernel's 1 - t could matter
MIN_FLOAT32_LOG_SUM = -300.0  # below this, float32 rounds the exponents too much for a gradient
MAX_FAR_FRACTION = 0.25  # with more rows to redo, one pass in float64 serves them all


@dataclass(frozen=True)
class LogSums:
    """The result of a forward pass."""

    log_sum: Tensor  # (M,), log Σ_j w_j K
    derivative: Tensor | None  # (M,), of the log sum in a scalar log h


def log_sums(backend: Backend, pairs: Pairs, dtype: torch.dtype, with_derivative: bool) -> LogSums:
    """Return `log Σ_j w_j K` for each row, to the precision of `dtype`, and its derivative if asked."""
    with torch.autocast(pairs.y.device.type, enabled=False):
        sums, shift = _accurate_sums(backend, pairs, dtype, with_derivative)
    log_sum = sums[:, VALUE].log() + shift
    if not with_derivative:
        return LogSums(log_sum, None)
    positive_sum = sums[:, VALUE].clamp_min(torch.finfo(sums.dtype).tiny)
    derivative = -pairs.kernel.profile.power * sums[:, DERIVATIVE] / positive_sum  # dt / dlog h = -power t
    return LogSums(log_sum, derivative)


def gradients(
    backend: Backend, pairs: Pairs, dtype: torch.dtype, log_sum: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of `Σ_i grad_i log_sum_i` in `pairs.x` and in `pairs.y`."""
    full_dtype = pairs.x.dtype
    with torch.autocast(pairs.y.device.type, enabled=False):
        pass_dtype, far = _choose_precision(backend, pairs, dtype)
        empty = log_sum == -math.inf
        if pass_dtype == full_dtype:
            redo = torch.zeros_like(empty)
        else:
            redo = (far | _is_ill_conditioned(pairs, log_sum)) & ~empty

        # The gradient of a log sum is that of the sum, shifted by the log sum.
        left_out = redo | empty
        factor = grad.masked_fill(left_out, 0).to(pass_dtype)
        shift = log_sum.masked_fill(left_out, -LOG_ZERO).to(pass_dtype)
        grad_x, grad_y = backend.gradients(pairs.to(pass_dtype), factor, shift)
        grad_x = grad_x.to(full_dtype)
        grad_y = grad_y.to(full_dtype)

        rows = _indices(redo)
        if len(rows) > 0:
            redone_x, redone_y = backend.gradients(pairs.select_rows(rows), grad[rows], log_sum[rows])
            grad_x[rows] += redone_x
            grad_y += redone_y
    return sum_over_ranks(grad_x), sum_over_ranks(grad_y)


def _accurate_sums(backend: Backend, pairs: Pairs, dtype: torch.dtype, with_derivative: bool) -> tuple[Tensor, Tensor]:
    """Return the result of `Backend.sums` and each row's shift, in the points' own dtype."""
    full_dtype = pairs.x.dtype
    pass_dtype, far = _choose_precision(backend, pairs, dtype)
    sums = sum_over_ranks(backend.sums(pairs.to(pass_dtype), None, with_derivative)).to(full_dtype)
    shift = pairs.default_shift()

    def redo(mask: Tensor, redo_dtype: torch.dtype) -> None:
        rows = _indices(mask)
        if len(rows) > 0:
            new_sums, new_shift = _shifted_sums(backend, pairs.select_rows(rows).to(redo_dtype), with_derivative)
            sums[rows] = new_sums.to(full_dtype)
            shift[rows] = new_shift.to(full_dtype)

    if pairs.kernel.has_tails:
        underflows = sums[:, VALUE] < MIN_UNSHIFTED_SUM
        redo(underflows & ~far, pass_dtype)
    if pass_dtype != full_dtype:
        log_sum = sums[:, VALUE].log() + shift
        redo(far | _is_ill_conditioned(pairs, log_sum), full_dtype)
    return sums, shift


def _shifted_sums(backend: Backend, pairs: Pairs, with_derivative: bool) -> tuple[Tensor, Tensor]:
    """Return the sums relative to each row's largest term, and the log of that term."""
    if not pairs.kernel.has_tails:  # a compact kernel takes no shift
        return sum_over_ranks(backend.sums(pairs, None, with_derivative)), pairs.default_shift()
    shift = backend.max_log_terms(replace(pairs, share=EVERYTHING))
    sums = sum_over_ranks(backend.sums(pairs, shift, with_derivative))

    # Where rounding has ruined the sum, the largest term stands for it. Its t dK/dt is K log K.
    largest_term = torch.ones_like(sums)
    if with_derivative:
        largest_term[:, DERIVATIVE] = shift
    sound = (sums[:, VALUE] >= MIN_SHIFTED_SUM) & sums.isfinite().all(1)
    return torch.where(sound[:, None], sums, largest_term), shift


def _choose_precision(backend: Backend, pairs: Pairs, dtype: torch.dtype) -> tuple[torch.dtype, Tensor]:
    """Return the dtype for the pass over all rows, and the mask of rows that lie too far out for it."""
    if dtype != pairs.x.dtype:
        far = torch.linalg.vector_norm(pairs.x, dim=1) >= backend.float32_radius(pairs)
        if int(far.sum()) <= MAX_FAR_FRACTION * len(far):
            return dtype, far
    return pairs.x.dtype, torch.zeros_like(pairs.x[:, 0], dtype=torch.bool)


def _is_ill_conditioned(pairs: Pairs, log_sum: Tensor) -> Tensor:
    """Return the mask of rows whose sum is positive, but too small for float32."""
    limit = MIN_FLOAT32_LOG_SUM if pairs.kernel.has_tails else math.log(MIN_FLOAT32_COMPACT_SUM)
    return (log_sum < limit) & (log_sum > -math.inf)


def _indices(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]
