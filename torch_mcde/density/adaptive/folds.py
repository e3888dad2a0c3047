"""Divides rows into folds for cross-validation. A row and its copies are one weighted row."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import distinct_rows, group_rows

N_FOLDS = 5
MAX_TRAINING_ROWS = 20_000  # of a fold. They bound the time of the fit, and that of a query.
MAX_HELD_OUT_ROWS = 1500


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


def split(x: Tensor, weights: Tensor, rng: np.random.Generator) -> Split:
    """Split weighted ``(N, D)`` rows at random, in a way that their order does not affect."""
    groups = group_rows(x)
    totals = torch.zeros_like(weights).index_add_(0, groups, weights)
    rows = distinct_rows(groups, eligible=weights > 0)
    if len(rows) == 1:
        raise ValueError("All rows of x are identical, so they have no density.")
    rows = rows[torch.as_tensor(rng.permutation(len(rows)), device=x.device)]
    n_folds = min(N_FOLDS, len(rows))
    own_folds = torch.arange(len(rows), device=x.device) % n_folds

    def sample(chosen: Tensor, most: int) -> Sample:
        return _at_most(Sample(rows[chosen], totals[groups[rows[chosen]]] / totals.sum()), most, rng)

    folds = [
        Fold(sample(own_folds != fold, MAX_TRAINING_ROWS), sample(own_folds == fold, MAX_HELD_OUT_ROWS))
        for fold in range(n_folds)
    ]
    folds_of_groups = torch.zeros_like(groups).index_put((groups[rows],), own_folds)
    return Split(folds, folds_of_groups[groups], rows)


def _at_most(sample: Sample, most: int, rng: np.random.Generator) -> Sample:
    """Thin a sample by priority sampling: heavy rows are kept, and every row's expected weight is as it was."""
    if len(sample.rows) <= most:
        return sample
    priorities, order = (sample.weights / sample.weights.new_tensor(1 - rng.random(len(sample.rows)))).topk(most + 1)
    kept = order[:-1]
    return Sample(sample.rows[kept], sample.weights[kept].maximum(priorities[-1]))
