"""Accurate results from any back end: float32 where it is enough, float64 and a shift where it is not.

All rows are first summed in one pass, in the caller's dtype. Then a few are summed again:

1. a row whose sum nearly underflows, relative to its largest term, as in log-sum-exp;
2. a row that lies too far out for float32, or whose sum is ill-conditioned, in the points' own dtype.

The first pass has that shift already for the mean shift, and for sums where the back end finds it cheaply.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcde.reductions.backends import torch_tiles
from torch_mcde.reductions.backends.base import (
    DERIVATIVE,
    STEP,
    VALUE,
    Backend,
    ShiftedSums,
    step_channels,
    sum_channels,
)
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
        result = _accurate_sums(backend, pairs, dtype, with_derivative)
    sums = result.sums
    log_sum = result.log_sum()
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


def mean_shift(backend: Backend, pairs: Pairs, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the `(M, D)` steps `Σ_j w_j K (y_j - x_i) / Σ_j w_j K`, in bandwidths, and the `(M,)` log sums.

    The kernel must have tails and the metric be Euclidean.
    """
    full_dtype = pairs.x.dtype
    channels = step_channels(pairs)
    with torch.autocast(pairs.y.device.type, enabled=False):
        pass_dtype, far = _choose_precision(backend, pairs, dtype)
        result = _from_all_ranks(backend.shifted_steps, pairs.to(pass_dtype), channels).to(full_dtype)

        def redo(mask: Tensor, redo_backend: Backend) -> None:
            rows = _indices(mask)
            if len(rows) > 0:
                redone = _from_all_ranks(redo_backend.shifted_steps, pairs.select_rows(rows), channels)
                result.replace_rows(rows, redone)

        if pass_dtype != full_dtype:
            redo(far | _is_ill_conditioned(pairs, result.log_sum()), backend)
        redo(~_is_sound(result.sums), torch_tiles)  # which takes the shift from the very terms that it sums
    return result.sums[:, STEP] / result.sums[:, VALUE, None], result.log_sum()


def _accurate_sums(backend: Backend, pairs: Pairs, dtype: torch.dtype, with_derivative: bool) -> ShiftedSums:
    """Return the sums of all rows, in the points' own dtype."""
    full_dtype = pairs.x.dtype
    pass_dtype, far = _choose_precision(backend, pairs, dtype)
    first_pass = _shifted_sums if backend.shift_is_cheap(pairs) else _plain_sums
    result = first_pass(backend, pairs.to(pass_dtype), with_derivative).to(full_dtype)

    def redo(mask: Tensor, redo_dtype: torch.dtype) -> None:
        rows = _indices(mask)
        if len(rows) > 0:
            redone = _shifted_sums(backend, pairs.select_rows(rows).to(redo_dtype), with_derivative)
            result.replace_rows(rows, redone)

    if pairs.kernel.has_tails:
        underflows = result.sums[:, VALUE] < MIN_UNSHIFTED_SUM
        redo(underflows & ~far, pass_dtype)
    if pass_dtype != full_dtype:
        redo(far | _is_ill_conditioned(pairs, result.log_sum()), full_dtype)
    return result


def _plain_sums(backend: Backend, pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    return ShiftedSums(sum_over_ranks(backend.sums(pairs, with_derivative)), pairs.default_shift())


def _shifted_sums(backend: Backend, pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    """Return the sums relative to each row's largest term."""
    if not pairs.kernel.has_tails:  # a compact kernel takes no shift
        return _plain_sums(backend, pairs, with_derivative)
    reduction = functools.partial(backend.shifted_sums, with_derivative=with_derivative)
    sums, shift = _from_all_ranks(reduction, pairs, sum_channels(with_derivative))

    # Where rounding has ruined the sum, the largest term stands for it. Its t dK/dt is K log K.
    largest_term = torch.ones_like(sums)
    if with_derivative:
        largest_term[:, DERIVATIVE] = shift
    return ShiftedSums(torch.where(_is_sound(sums)[:, None], sums, largest_term), shift)


def _from_all_ranks(reduction: Callable[[Pairs], ShiftedSums], pairs: Pairs, channels: int) -> ShiftedSums:
    """Run a shifted reduction on this process's rows, and collect the others' rows."""
    own = pairs.own_rows()
    if pairs.share == EVERYTHING and len(own.x) > 0:
        return reduction(own)
    sums = pairs.x.new_zeros(len(pairs.x), channels)
    shift = pairs.x.new_zeros(len(pairs.x))
    if len(own.x) > 0:
        sums[pairs.share], shift[pairs.share] = reduction(own)
    return ShiftedSums(sum_over_ranks(sums), sum_over_ranks(shift))


def _is_sound(shifted_sums: Tensor) -> Tensor:
    """Return the mask of rows whose sums the rounding of a huge exponent has not ruined."""
    return (shifted_sums[:, VALUE] >= MIN_SHIFTED_SUM) & shifted_sums.sum(1).isfinite()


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
