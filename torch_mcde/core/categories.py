"""Categorical columns, each of which comes as a run of 0/1 columns with one for each category.

Standardising a 0/1 column would put a category that one row in N has √N deviations out. Here a category lies as
far out as a normal number that is as rare, and no farther than `MAX_DEVIATIONS`.
"""

import torch
from torch import Tensor

Categories = list[list[int]]  # for each categorical column, the start and the stop of its 0/1 columns

MAX_DEVIATIONS = 4.0  # a share of 1 in 16,000; a category that was never seen counts so much too
MIN_DEVIATIONS = 0.01  # for a category that all rows have, whose column still needs a scale


def indicator_columns(categories: Categories) -> list[int]:
    """Return the indices of all 0/1 columns."""
    return [column for start, stop in categories for column in range(start, stop)]


def indicator_scales(shares: Tensor) -> Tensor:
    """Return what to divide each 0/1 column by, given the share of the rows that have its category."""
    deviations = torch.special.ndtri(1 - shares.clamp(0, 1) / 2)
    return 1 / deviations.clamp(MIN_DEVIATIONS, MAX_DEVIATIONS)


def place_unknown(x: Tensor, categories: Categories, scale: Tensor, p: float) -> Tensor:
    """Move the rows that have no known category away from all known ones.

    Such a row has only zeros, which is next to the commonest category. It is moved on, in the direction that no
    category takes, to `MAX_DEVIATIONS` in the ``p``-norm.
    """
    if not categories:
        return x
    x = x.clone()
    for start, stop in categories:
        indicators = x[:, start:stop]
        offset = -MAX_DEVIATIONS / torch.linalg.vector_norm(1 / scale[start:stop], p)
        unknown = (indicators == 0).all(1, keepdim=True)
        x[:, start:stop] = torch.where(unknown, offset.to(x.dtype), indicators)
    return x
