"""Finds the fitted rows that must not vouch for others.

An anomaly that the density stores makes its copies, its near copies and next week's repeat look normal. Under a
narrow kernel even a hundredth of the weight does, so a suspect row gets none. It is still stored, and scored.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.categories import Categories
from torch_mcde.core.logspace import systematic_indices
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.inputs import MIN_ROWS, group_rows
from torch_mcde.outliers.scores import Score, StationaryScore, equal_for_copies

_DISTANCE_SAMPLE = 512  # rows, between which the typical distance is measured


def median_distance(density: FittedDensity) -> float:
    """Return the median distance between unequal rows, in the chain's coordinates and metric."""
    chain = density.chain.distinct
    rows = systematic_indices(chain.log_w, _DISTANCE_SAMPLE, np.random.default_rng(0))
    rows = torch.cat([rows, rows.new_tensor([0, 1])])  # at least two differ, however often one is repeated
    distances = torch.cdist(chain.z[rows], chain.z[rows], chain.kernel.metric.p)
    return float(distances[rows[:, None] != rows].median())


def wide_density(x: Tensor, categories: Categories, *, shared_unit: bool) -> FittedDensity:
    """Return a density whose kernel is as wide as the rows are apart. Under it, no small group can hide itself.

    Args:
        x: ``(N, D)`` rows.
        categories: Their categorical columns.
        shared_unit: The columns have one unit, as those of embeddings do, and are not scaled.
    """
    options = MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="none").options
    if not shared_unit:
        options = replace(options, kernel="exponential", metric="manhattan", preprocess="ranked")
    density = fit_density(x, x.new_ones(len(x)), options, categories=categories)
    return density.with_bandwidth(median_distance(density))


def own_scores(score: Score) -> Tensor:
    """Return the scores of the stored points, equal for equal points."""
    scores, _ = score.of_points()
    return equal_for_copies(scores, score.density.points)


def least_dense(density: FittedDensity, share: float) -> Tensor:
    """Return the mask of at most this share of the points, which the chain visits least."""
    return highest(own_scores(StationaryScore(density)), share)


def highest(scores: Tensor, share: float) -> Tensor:
    """Return the mask of at most this share of the scores. Equal scores stay together."""
    kept = len(scores) - math.floor(share * len(scores))
    return scores > scores.sort().values[kept - 1]


def weights_without(suspects: Tensor, x: Tensor) -> Tensor:
    """Return weights of zero for the suspects, unless too few different rows would be left to fit a density to."""
    distinct_left = len(group_rows(x)[~suspects].unique())
    if distinct_left < MIN_ROWS:
        return x.new_ones(len(x))
    return (~suspects).to(x.dtype)
