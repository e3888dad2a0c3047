"""Draws values for the gaps of the rows to fit, from rows like them.

This is predictive mean matching by chained equations (Little, 1988; van Buuren, 2018). A gap takes the value of a
*donor*: a row that has one, and is close both in what a regression predicts there and in the most related columns. The
first keeps linear relations among many columns, and the second keeps curved ones. A mean would narrow the density.
"""

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.ranges import tame_range
from torch_mcde.inputs import rank_rows
from torch_mcde.reductions import Reducer

ROUNDS = 8
NEAREST_DONORS = 4  # among which one is drawn
MAX_DONORS = 5000  # of a column in one round
RELATED_COLUMNS = 6  # at most
_BINS = 8  # of a column's ranks, by which its relation to another is measured
_WILD_RANGES = 10
_RIDGE = 1e-6
_JITTER = 1e-3  # breaks ties among donors at random


def draw_gaps(points: Tensor, weights: Tensor, seed: int) -> Tensor:
    """Return weighted ``(N, D)`` rows with a value of its own column in place of each NaN."""
    order = rank_rows(points.nan_to_num(nan=torch.inf)).argsort(stable=True).cpu()
    x = points.cpu().double()[order]
    weights = weights.cpu().double()[order]
    gaps = x.isnan()
    is_known = ~gaps & (weights > 0)[:, None]
    for column in (~is_known.any(0)).nonzero()[:, 0].tolist():
        raise ValueError(f"Column {column} of x has only gaps (NaN). Drop it.")

    rng = np.random.default_rng(seed)
    holed = gaps.any(0).nonzero()[:, 0].tolist()
    for column in holed:
        known = x[is_known[:, column], column].numpy()
        x[gaps[:, column], column] = torch.from_numpy(rng.choice(known, int(gaps[:, column].sum())))

    tame = x.clamp(*tame_range(x, _WILD_RANGES))
    spread = tame.std(0)
    linear = (tame - tame.mean(0)) / spread.where(spread > 0, 1.0)
    ranks = _mean_ranks(x)
    relatedness = {column: _relatedness(ranks, is_known, column) for column in holed}
    for _ in range(ROUNDS):
        for column in holed:
            takers = gaps[:, column].nonzero()[:, 0]
            donors = torch.from_numpy(rng.permutation(is_known[:, column].nonzero()[:, 0].numpy())[:MAX_DONORS])
            factors, related = relatedness[column].topk(min(RELATED_COLUMNS, x.shape[1]))
            features = torch.column_stack([_predictions(linear, donors, column), ranks[:, related] * factors])
            chosen = _draw_donors(features, takers, donors, weights, rng)
            for table in (x, linear, ranks):
                table[takers, column] = table[chosen, column]
    return x[order.argsort()].to(points)


def _mean_ranks(x: Tensor) -> Tensor:
    """Return each value's rank in its column, between 0 and 1."""
    columns = x.T.contiguous()
    ordered = columns.sort(1).values
    twice = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return twice.T.to(x.dtype) / (2 * len(x))


def _relatedness(ranks: Tensor, is_known: Tensor, column: int) -> Tensor:
    """Return for each column the spread that it explains in this one's ranks, over the spread that it leaves."""
    in_both = (is_known & is_known[:, column, None]).to(ranks.dtype)
    bins = (ranks * _BINS).long()
    target = ranks[:, column, None]
    counts, sums, squares = (
        ranks.new_zeros(_BINS, ranks.shape[1]).scatter_add_(0, bins, in_both * target**power) for power in range(3)
    )
    n_rows = counts.sum(0)
    total = (squares.sum(0) - sums.sum(0).square() / n_rows) / (n_rows - 1)
    left = (squares - sums.square() / counts.clamp_min(1)).sum(0) / (n_rows - (counts > 0).sum(0))
    ratios = ((total - left) / (left + 0.01 * total)).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
    ratios[column] = 0
    return (12 * ratios).sqrt()  # ranks have the variance 1/12


def _predictions(z: Tensor, donors: Tensor, column: int) -> Tensor:
    """Return what the other columns predict of this one, in standard errors."""
    others = z[:, torch.arange(z.shape[1], device=z.device) != column]
    others = others - others[donors].mean(0)
    known = others[donors]
    target = z[donors, column] - z[donors, column].mean()
    ridge = _RIDGE * len(donors) + z.shape[1] ** 2 / len(donors)  # the second term is for few rows
    slopes = torch.linalg.solve(known.T @ known + ridge * known.new_ones(known.shape[1]).diag(), known.T @ target)
    error = (target - known @ slopes).square().mean().sqrt()
    return others @ slopes / error.clamp_min(1e-3)


def _draw_donors(features: Tensor, takers: Tensor, donors: Tensor, weights: Tensor, rng: np.random.Generator) -> Tensor:
    """Draw one of each taker's nearest donors, by their weights."""
    features = torch.column_stack([features, torch.from_numpy(_JITTER * rng.random(len(features)))])
    nearest = donors[Reducer().nearest(features[takers], features[donors], min(NEAREST_DONORS, len(donors)))]
    waits = torch.from_numpy(rng.standard_exponential(nearest.shape)) / weights[nearest]
    return nearest.gather(1, waits.argmin(1, keepdim=True))[:, 0]
