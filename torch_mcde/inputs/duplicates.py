"""Exact copies among the rows of one tensor, and orders of the rows that follow from their values alone."""

import numpy as np
import torch
from torch import Tensor

_COLUMNS_AT_A_TIME = 64  # bounds the memory of the hash


def _hash_rows(x: Tensor) -> Tensor:
    """Return 64 well-mixed bits for each contiguous row, on the rows' device."""
    integers = torch.int64 if x.dtype == torch.float64 else torch.int32
    hashes = torch.zeros(len(x), dtype=torch.int64, device=x.device)
    for part in x.view(integers).split(_COLUMNS_AT_A_TIME, dim=1):
        bits = part.long()
        column_salt = torch.arange(part.shape[1], device=x.device) * 0x1234567
        mixed = ((bits ^ (bits >> 31)) + column_salt) * 0x2545F4914F6CDD1D
        mixed = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
        hashes = hashes * 0x100000001B3 + mixed.sum(1)
    return hashes


def group_rows(x: Tensor) -> Tensor:
    """Return for each of ``(N, D)`` rows a number, counted from zero, that it shares with its exact copies alone.

    Sorting by a hash brings copies together, far more quickly than ``torch.unique(dim=0)``.
    """
    x = (x.detach() + 0.0).contiguous()  # -0.0 becomes 0.0
    hashes, order = _hash_rows(x).sort()

    starts_group = torch.ones_like(order)
    tied = (hashes[1:] == hashes[:-1]).nonzero()[:, 0]
    differ = (x[order[tied]] != x[order[tied + 1]]).any(1)
    starts_group[tied + 1] = differ.long()

    groups = torch.empty_like(order)
    groups[order] = starts_group.cumsum(0) - 1
    return groups


def distinct_rows(groups: Tensor, eligible: Tensor) -> Tensor:
    """Return the index of one ``eligible`` row from each of the `group_rows` that has any."""
    index = torch.arange(len(groups), device=groups.device)
    last_of_group = torch.full_like(index, -1)
    last_of_group.scatter_reduce_(0, groups[eligible], index[eligible], "amax")
    return last_of_group[last_of_group >= 0]


def rank_rows(x: Tensor) -> Tensor:
    """Return `group_rows` numbered in dictionary order, which no column's unit or offset affects."""
    last_rank = int(group_rows(x).max())
    ranks = torch.zeros(len(x), dtype=torch.int64, device=x.device)
    for column in x.detach().T:
        if int(ranks.max()) == last_rank:
            break
        _, in_column = column.unique(return_inverse=True)
        _, ranks = (ranks * len(x) + in_column).unique(return_inverse=True)
    return ranks


def shuffled_rows(x: Tensor, seed: int = 0) -> Tensor:
    """Return a random order of ``(N, D)`` rows, which is the same whatever their order, units and offsets were."""
    places = torch.as_tensor(np.random.default_rng(seed).permutation(len(x)), device=x.device)
    return rank_rows(x).argsort(stable=True)[places]


def sample_rows(x: Tensor, most: int, seed: int = 0) -> Tensor:
    """Return all rows, or ``most`` of the `shuffled_rows`. Every k-th row would miss a sensor that is read in turn."""
    return x if len(x) <= most else x[shuffled_rows(x, seed)[:most]]
