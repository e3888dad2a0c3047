"""The KeOps back end: lazy reductions, compiled for each formula, dimension and dtype. See `base.Backend`.

This file has the formulas, and `runtime` runs them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.kernels import Formula, Metric
from torch_mcde.reductions.backends.base import FLOAT32_RADIUS_OF_DIFFERENCES, sum_channels
from torch_mcde.reductions.backends.keops.runtime import COLUMNS, ROWS, lazy, reduce
from torch_mcde.reductions.distributed import EVERYTHING
from torch_mcde.reductions.pairs import NO_SKIP, Pairs, skipped_rdist

MAX_FLOAT32_POINTS = 2**24  # indices travel as floats, which are exact up to here


def float32_radius(pairs: Pairs) -> float:
    return FLOAT32_RADIUS_OF_DIFFERENCES


def sums(pairs: Pairs, shift: Tensor | None, with_derivative: bool) -> Tensor:
    kernel = pairs.kernel
    totals = pairs.x.new_zeros(len(pairs.x), sum_channels(with_derivative=True))  # one formula serves both cases
    rows, own = _own_rows(pairs)
    if len(rows) > 0:
        own_shift = own.default_shift() if shift is None else shift[rows]
        _, rdist = _distances(own.x, own.y, kernel.metric, own.skip)
        t = kernel.profile_argument(rdist)
        value, slope = kernel.profile.evaluate(t, lazy(own.log_w, COLUMNS) - lazy(own_shift, ROWS))
        totals[rows] = reduce(value.concat(slope * t), "sum", COLUMNS, own.x, key=("sums", kernel))
    return totals[:, : sum_channels(with_derivative)]


def max_log_terms(pairs: Pairs) -> Tensor:
    kernel = pairs.kernel
    _, rdist = _distances(pairs.x, pairs.y, kernel.metric, pairs.skip)
    log_terms = lazy(pairs.log_w, COLUMNS) - kernel.profile_argument(rdist) * kernel.profile.rate
    return reduce(log_terms, "max", COLUMNS, pairs.x, key=kernel).squeeze(1)


def gradients(pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    kernel = pairs.kernel
    grad_x = torch.zeros_like(pairs.x)
    rows, own = _own_rows(pairs)
    if len(rows) == 0:
        return grad_x, torch.zeros_like(pairs.y)

    difference, rdist = _distances(own.x, own.y, kernel.metric, own.skip)
    t = kernel.profile_argument(rdist)
    _, slope = kernel.profile.evaluate(t, lazy(own.log_w, COLUMNS) - lazy(shift[rows], ROWS))
    pair_factor = kernel.gradient_factor(rdist, slope * lazy(factor[rows], ROWS))
    terms = kernel.metric.gradient_direction(difference, rdist) * pair_factor

    grad_x[rows] = reduce(terms, "sum", COLUMNS, own.x, key=("gradients", kernel))
    grad_y = -reduce(terms, "sum", ROWS, own.x, key=("gradients", kernel))
    return grad_x, grad_y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
    _, rdist = _distances(x, y, metric, skip)
    return reduce(rdist, "argKmin", COLUMNS, x, key=metric.p, K=k).long()


def _own_rows(pairs: Pairs) -> tuple[Tensor, Pairs]:
    """Return the indices of the rows in this process's share, and their pairs."""
    rows = torch.arange(len(pairs.x), device=pairs.x.device)[pairs.share]
    return rows, replace(pairs.select_rows(rows), share=EVERYTHING)


def _distances(x: Tensor, y: Tensor, metric: Metric, skip: Tensor | None) -> tuple[Formula, Formula]:
    """Return the differences, and the reduced distances with the skipped pairs put far away."""
    if len(y) > MAX_FLOAT32_POINTS and y.dtype == torch.float32:
        raise ValueError("KeOps counts in floats: above 2**24 points it needs float64 data.")
    difference = lazy(x, ROWS) - lazy(y, COLUMNS)
    rdist = _reduced_distance(difference, metric)
    return difference, rdist + _is_skipped(x, y, skip) * skipped_rdist(x.dtype)


def _reduced_distance(difference: Formula, metric: Metric) -> Formula:
    if metric.p == 2:
        return difference.square().sum(-1)
    if metric.p == 1:
        return difference.abs().sum(-1)
    return difference.abs().max(-1)


def _is_skipped(x: Tensor, y: Tensor, skip: Tensor | None) -> Formula:
    """Return 1 where a row skips a column, and 0 elsewhere. The formula is the same without `skip`."""
    skipped_column = torch.full_like(x[:, 0], NO_SKIP) if skip is None else skip.to(x.dtype)
    column = torch.arange(len(y), dtype=y.dtype, device=y.device)
    return 1.0 - (lazy(skipped_column, ROWS) - lazy(column, COLUMNS)).abs().sign()
