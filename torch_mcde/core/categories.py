"""Categorical columns, each of which comes as a run of 0/1 columns with one for each category. A run of
one is a yes-or-no column, whose zero is a category too.

Standardising a 0/1 column would put a category that one row in N has √N deviations out. Here a category lies as
far out as a normal number that is as rare, and no farther than `MAX_DEVIATIONS`.
"""

import torch
from torch import Tensor

Categories = list[list[int]]  # for each categorical column, the start and the stop of its 0/1 columns

MAX_DEVIATIONS = 4.0  # a share of 1 in 16,000; a category that was never seen counts so much too
MIN_DEVIATIONS = 0.01  # for a category that all rows have, whose column still needs a scale
WEIGHT_BESIDE_RANKS = 2  # where a number counts twice, by its value and by its rank, a category does too


def indicator_columns(categories: Categories) -> list[int]:
    """Return the indices of all 0/1 columns."""
    return [column for start, stop in categories for column in range(start, stop)]


def with_binary_columns(x: Tensor, categories: Categories) -> Categories:
    """Return the categories, and each other column of ``(N, D)`` rows that holds both 0 and 1, and no more."""
    is_one = x == 1
    is_binary = (is_one | (x == 0)).all(0) & is_one.any(0) & ~is_one.all(0)
    is_binary[indicator_columns(categories)] = False
    return categories + [[column, column + 1] for column in is_binary.nonzero()[:, 0].tolist()]


def indicator_scales(means: Tensor, categories: Categories) -> Tensor:
    """Return what to divide each of the `indicator_columns` by, given the ``(D,)`` means of all columns."""
    shares = means.clamp(0, 1)
    binary = [start for start, stop in categories if stop - start == 1]
    shares[binary] = shares[binary].minimum(1 - shares[binary])  # the rarer of the two answers
    deviations = torch.special.ndtri(1 - shares[indicator_columns(categories)] / 2)
    return 1 / deviations.clamp(MIN_DEVIATIONS, MAX_DEVIATIONS)


def place_unknown(x: Tensor, categories: Categories, scale: Tensor, p: float, weight: float) -> Tensor:
    """Move the rows that have no known category away from all known ones.

    Such a row has only zeros, which is next to the commonest category. It is moved on, in the direction that no
    category takes, to ``weight`` times `MAX_DEVIATIONS` in the ``p``-norm.
    """
    runs = [(start, stop) for start, stop in categories if stop - start > 1]
    if not runs:
        return x
    x = x.clone()
    for start, stop in runs:
        indicators = x[:, start:stop]
        offset = -weight * MAX_DEVIATIONS / torch.linalg.vector_norm(1 / scale[start:stop], p)
        unknown = (indicators == 0).all(1, keepdim=True)
        x[:, start:stop] = torch.where(unknown, offset.to(x.dtype), indicators)
    return x


def varying_categories(x: Tensor, categories: Categories) -> Categories:
    """Leave out the columns in which all rows have one category. Those must not change how the rows are scored."""
    return [[start, stop] for start, stop in categories if not x[:, start].all()]
