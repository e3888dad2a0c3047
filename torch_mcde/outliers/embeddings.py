"""Which rows count as embeddings, and the density that the neighbours score takes for them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.core.categories import Categories, indicator_columns, varying_categories
from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.outliers import screening
from torch_mcde.outliers.scores import NeighborScore, equal_for_copies, highest
from torch_mcde.outliers.scores.step import MANY_COLUMNS

# An embedding's widest column is within some factor of the lower quartile of the ranges. Below `MANY_COLUMNS`, tables
# are common, so that factor is lower, and the values must be continuous.
FEW_COLUMNS = 32
LIKE_RANGES = 100
CLOSE_RANGES = 10
CONTINUOUS_VALUES = 100  # distinct ones in a typical column, or a quarter of the rows

BANDWIDTH = 0.3 / math.sqrt(2)  # of the median distance

# Where the rows may hold anomalies, some get no weight.
LONELY_SHARE = 0.1  # those that are farthest from their neighbours, on average
LONELY_NEIGHBORS = 20  # more than a small group of anomalies can supply
HIGHEST_SHARE = 0.05  # and those that score highest, while no lonely row and no group of near copies vouches


def are_embeddings(x: Tensor, categories: Categories, method: str, geometry: str, told: bool | None) -> bool:
    """Say whether the options call the rows embeddings, or else what the caller `told`, or else how they look."""
    if method == "neighbors" or geometry == "cosine":
        return True
    if told is not None:
        return told
    if varying_categories(x, categories) or x.shape[1] < (FEW_COLUMNS if method == "auto" else MANY_COLUMNS):
        return False
    low, high = x[~extreme_rows(x)].aminmax(dim=0)
    ranges = (high - low)[high > low].sort().values
    if not len(ranges):
        return False
    factor = float(ranges[-1] / ranges[len(ranges) // 4])
    if x.shape[1] >= MANY_COLUMNS:
        return factor < LIKE_RANGES
    is_dead_unit = (high == 0) & (low[high > low].median() == 0)  # as after a ReLU
    if bool(((high == low) & ~is_dead_unit)[_numbers(x, categories)].any()):
        return False  # any other constant column is a table's, and a change in it must stand out
    distinct_values = 1 + (x[:, high > low].sort(0).values.diff(dim=0) > 0).sum(0)
    return factor < CLOSE_RANGES and int(distinct_values.median()) > min(CONTINUOUS_VALUES, len(x) // 4)


def _numbers(x: Tensor, categories: Categories) -> list[int]:
    return sorted(set(range(x.shape[1])) - set(indicator_columns(categories)))


def fit_for_neighbors(x: Tensor, categories: Categories, k: int | None, novelty: bool) -> FittedDensity:
    """Return a lightly whitened density of the rows, in which the suspect ones have no weight."""
    no_rows = torch.zeros(len(x), dtype=torch.bool, device=x.device)
    if novelty:
        return _fit(x, categories, no_rows)
    unwhitened = NeighborScore(_fit(x, categories, no_rows, preprocess="none"))
    lonely = highest(equal_for_copies(unwhitened.mean_distances(LONELY_NEIGHBORS), x), LONELY_SHARE)
    in_groups = screening.may_hide_under_whitening(x, far_share=0.0)
    scores = screening.own_scores(NeighborScore(_fit(x, categories, lonely | in_groups), k))
    return _fit(x, categories, lonely | highest(scores, HIGHEST_SHARE))


def _fit(x: Tensor, categories: Categories, without: Tensor, preprocess: str = "embedding") -> FittedDensity:
    """The score has no use for the bandwidth, which only makes the density a sensible one."""
    options = replace(MCDEDensity(bandwidth=1.0, sharpness=1).options, preprocess=preprocess)
    density = fit_density(x, screening.weights_without(without, x), options, categories=categories)
    return density.with_bandwidth(BANDWIDTH * screening.median_distance(density))
