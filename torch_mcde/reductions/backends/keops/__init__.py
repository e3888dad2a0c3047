"""The KeOps back end: lazy reductions, compiled for each formula, dimension and dtype. See `base.Backend`.

This file has the formulas, and `runtime` runs them.
"""

import torch
from torch import Tensor

from torch_mcde.kernels import Formula, Metric
from torch_mcde.reductions.backends.base import FLOAT32_RADIUS_OF_DIFFERENCES, ShiftedSums, sum_channels
from torch_mcde.reductions.backends.keops.runtime import COLUMNS, ROWS, lazy, reduce
from torch_mcde.reductions.pairs import NO_SKIP, Mask, Pairs, Skip, known_of, skipped_rdist

MAX_FLOAT32_POINTS = 2**24  # indices travel as floats, which are exact up to here
MIN_CHUNKED_DIM = 99  # from here on KeOps may take a distance in chunks, if a formula has it only once


def float32_radius(pairs: Pairs) -> float:
    return FLOAT32_RADIUS_OF_DIFFERENCES


def shift_is_cheap(pairs: Pairs) -> bool:
    return False


def sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    totals = pairs.x.new_zeros(len(pairs.x), sum_channels(with_derivative))
    own = pairs.own_rows()
    if len(own.x) > 0:
        totals[pairs.share] = _sums(own, own.default_shift(), with_derivative)
    return totals


def shifted_sums(pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    shift = _max_log_terms(pairs)
    return ShiftedSums(_sums(pairs, shift, with_derivative), shift)


def shifted_steps(pairs: Pairs) -> ShiftedSums:
    kernel = pairs.kernel
    shift = _max_log_terms(pairs)
    difference, rdist = _distances(pairs.x, pairs.y, kernel.metric, pairs.skip)
    value, _ = kernel.profile.evaluate(kernel.profile_argument(rdist), _log_factor(pairs, shift))
    terms = value.concat(-difference * value)
    return ShiftedSums(reduce(terms, "sum", COLUMNS, pairs.x, key=("steps", kernel, _form_of(pairs.skip))), shift)


def gradients(pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    kernel = pairs.kernel
    grad_x = torch.zeros_like(pairs.x)
    rows = pairs.share
    own = pairs.own_rows()
    if len(own.x) == 0:
        return grad_x, torch.zeros_like(pairs.y)

    difference, rdist = _distances(own.x, own.y, kernel.metric, own.skip)
    t = kernel.profile_argument(rdist)
    _, slope = kernel.profile.evaluate(t, _log_factor(own, shift[rows]))
    pair_factor = kernel.gradient_factor(rdist, slope * lazy(factor[rows], ROWS))
    terms = kernel.metric.gradient_direction(difference, rdist) * pair_factor

    grad_x[rows] = reduce(terms, "sum", COLUMNS, own.x, key=("gradients", kernel))
    grad_y = -reduce(terms, "sum", ROWS, own.x, key=("gradients", kernel))
    return grad_x, grad_y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Skip) -> Tensor:
    _, rdist = _distances(x, y, metric, skip)
    return reduce(rdist, "argKmin", COLUMNS, x, key=(metric.p, _form_of(skip)), K=k).long()


def _sums(pairs: Pairs, shift: Tensor, with_derivative: bool) -> Tensor:
    kernel = pairs.kernel
    _, rdist = _distances(pairs.x, pairs.y, kernel.metric, pairs.skip)
    t = kernel.profile_argument(rdist)
    value, slope = kernel.profile.evaluate(t, _log_factor(pairs, shift))
    if pairs.x.shape[1] >= MIN_CHUNKED_DIM and not with_derivative:
        return reduce(value, "sum", COLUMNS, pairs.x, key=("values", kernel))
    totals = reduce(value.concat(slope * t), "sum", COLUMNS, pairs.x, key=("sums", kernel))
    return totals[:, : sum_channels(with_derivative)]  # one compiled formula serves both cases


def _max_log_terms(pairs: Pairs) -> Tensor:
    kernel = pairs.kernel
    _, rdist = _distances(pairs.x, pairs.y, kernel.metric, pairs.skip)
    log_terms = lazy(pairs.log_w, COLUMNS) - kernel.profile_argument(rdist) * kernel.profile.rate
    return reduce(log_terms, "max", COLUMNS, pairs.x, key=(kernel, _form_of(pairs.skip))).squeeze(1)


def _log_factor(pairs: Pairs, shift: Tensor) -> Formula:
    return lazy(pairs.log_w, COLUMNS) - lazy(shift, ROWS)


def _distances(x: Tensor, y: Tensor, metric: Metric, skip: Skip) -> tuple[Formula, Formula]:
    """Return the differences, and the reduced distances with the skipped pairs put far away."""
    if len(y) > MAX_FLOAT32_POINTS and y.dtype == torch.float32:
        raise ValueError("KeOps counts in floats: above 2**24 points it needs float64 data.")
    difference = lazy(x, ROWS) - lazy(y, COLUMNS)
    known = known_of(skip)
    rdist = _reduced_distance(difference if known is None else difference * lazy(known.to(x.dtype), ROWS), metric)
    return difference, rdist + _is_skipped(x, y, skip) * skipped_rdist(x.dtype)


def _reduced_distance(difference: Formula, metric: Metric) -> Formula:
    if metric.p == 2:
        return difference.square().sum(-1)
    if metric.p == 1:
        return difference.abs().sum(-1)
    return difference.abs().max(-1)


def _is_skipped(x: Tensor, y: Tensor, skip: Skip) -> Formula:
    """Return 1 where a row skips a column, and 0 elsewhere. The formula is the same without `skip`."""
    column = lazy(torch.arange(len(y), dtype=y.dtype, device=y.device), COLUMNS)
    if isinstance(skip, Mask):
        start, stop = (lazy(bound.to(x.dtype), ROWS) for bound in (skip.start, skip.stop))
        return (column - start).step() - (column - stop).step()
    skipped_column = torch.full_like(x[:, 0], NO_SKIP) if skip is None else skip.to(x.dtype)
    return 1.0 - (lazy(skipped_column, ROWS) - column).abs().sign()


def _form_of(skip: Skip) -> tuple[bool, bool]:
    """Return what tells the formulas of `_distances` apart."""
    return isinstance(skip, Mask), known_of(skip) is None
