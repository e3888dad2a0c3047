"""Divides rows into folds for cross-validation.

A row and its copies are one weighted row, so that no row is judged by a kernel on itself. The exception is a *common*
row, such as the zero of a column that is mostly zero. It will come again, so every fold has a part of it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import distinct_rows, group_rows, rank_rows

N_FOLDS = 5
MAX_TRAINING_ROWS = 20_000  # of a fold. They bound the time of the fit, and that of a query.
MAX_HELD_OUT_ROWS = 600
COMMON_COPIES = 10  # a common row has at least this many copies,
COMMON_SHARE = 0.01  # and this share of all weight


class Sample(NamedTuple):
    """Some distinct rows, as their places among the points, with their weights."""

    rows: Tensor
    weights: Tensor


class Fold(NamedTuple):
    training: Sample
    held_out: Sample


class Split(NamedTuple):
    folds: list[Fold]
    labels: Tensor  # (N,), the fold that holds each point out
    shuffled: Tensor  # the places of all distinct rows that have weight


def split(x: Tensor, weights: Tensor, copies: Tensor, rng: np.random.Generator) -> Split:
    """Split weighted ``(N, D)`` rows at random, in a way that no order, unit or offset of rows or columns affects.

    Each row stands for so many ``copies``. A row that is heavy for another reason will not come again.
    """
    groups = group_rows(x)
    totals = torch.zeros_like(weights).index_add_(0, groups, weights)
    rows = distinct_rows(groups, eligible=weights > 0)
    if len(rows) == 1:
        raise ValueError("All rows of x are identical, so they have no density.")
    rows = rows[_order_by_ranks(x[rows])]
    rows = rows[torch.as_tensor(rng.permutation(len(rows)), device=x.device)]
    n_folds = min(N_FOLDS, len(rows))
    own_folds = torch.arange(len(rows), device=x.device) % n_folds

    own_weights = totals[groups[rows]]
    own_copies = torch.zeros_like(copies).index_add_(0, groups, copies)[groups[rows]]
    is_common = are_common(own_copies, own_weights / totals.sum())

    def sample(parts: Tensor, most: int) -> Sample:
        chosen = parts > 0
        return _at_most(Sample(rows[chosen], (parts * own_weights / totals.sum())[chosen]), most, rng)

    folds = []
    for fold in range(n_folds):
        held_out = (own_folds == fold).to(weights.dtype).masked_fill(is_common, 1 / n_folds)
        folds.append(Fold(sample(1 - held_out, MAX_TRAINING_ROWS), sample(held_out, MAX_HELD_OUT_ROWS)))
    folds_of_groups = torch.zeros_like(groups).index_put((groups[rows],), own_folds)
    return Split(folds, folds_of_groups[groups], rows)


def are_common(copies: Tensor, shares: Tensor) -> Tensor:
    """Return the mask of the rows, or values, that will come again."""
    return (copies >= COMMON_COPIES) & (shares >= COMMON_SHARE * (1 - 1e-6))  # less the weights' rounding


def _order_by_ranks(x: Tensor) -> Tensor:
    """Return the order of distinct rows by their squared ranks, summed over the columns."""
    columns = x.T.contiguous()
    ranks = torch.searchsorted(columns.sort(1).values, columns).to(x.dtype)
    return rank_rows(torch.column_stack([ranks.square().sum(0), x])).argsort()


def _at_most(sample: Sample, most: int, rng: np.random.Generator) -> Sample:
    """Thin a sample by priority sampling: heavy rows are kept, and every row's expected weight is as it was."""
    if len(sample.rows) <= most:
        return sample
    priorities, order = (sample.weights / sample.weights.new_tensor(1 - rng.random(len(sample.rows)))).topk(most + 1)
    kept = order[:-1]
    return Sample(sample.rows[kept], sample.weights[kept].maximum(priorities[-1]))
