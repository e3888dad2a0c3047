"""Finds the fitted rows that must not vouch for others.

An anomaly that the density stores makes its copies, its near copies and next week's repeat look normal. Under a
narrow kernel even a hundredth of the weight does, so a suspect row gets none. It is still stored, and scored.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.categories import Categories
from torch_mcde.core.logspace import systematic_indices
from torch_mcde.core.whitening import EXACT_WIDTH
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.inputs import MIN_ROWS, group_rows
from torch_mcde.outliers.calibration import DETACHED_SHARE
from torch_mcde.outliers.scores import Score, StationaryScore, equal_for_copies, highest

NEAR_COPY_BANDWIDTH = 0.1  # of the median distance; at that distance a row counts as 0.6 copies
_DISTANCE_SAMPLE = 512  # rows, between which the typical distance is measured


def median_distance(density: FittedDensity) -> float:
    """Return the median distance between unequal rows, in the chain's coordinates and metric."""
    chain = density.chain.distinct
    rows = systematic_indices(chain.log_w, _DISTANCE_SAMPLE, np.random.default_rng(0))
    rows = torch.cat([rows, rows.new_tensor([0, 1])])  # at least two differ, however often one is repeated
    return chain.reducer.median_distance(chain.z[rows])


def widened(density: FittedDensity) -> FittedDensity:
    """Return the density with a kernel as wide as the rows are apart. Under it, no small group can hide itself."""
    return density.with_bandwidth(median_distance(density))


def ranked_density(x: Tensor, categories: Categories) -> FittedDensity:
    """Return the `widened` density of a table, in the geometry that suits tables with anomalies."""
    template = MCDEDensity(bandwidth=1.0, sharpness=1, kernel="exponential", metric="manhattan")
    options = replace(template.options, preprocess="ranked")
    return widened(fit_density(x, x.new_ones(len(x)), options, categories=categories, constant_width=EXACT_WIDTH))


def may_hide_under_whitening(x: Tensor, far_share: float) -> Tensor:
    """Return the mask of the rows that should be judged by a density of the others.

    A whitening shrinks the direction of each row that it is fitted to. For one row a score makes up for that, but
    a few rows that lie together end up amid the rest. So these are the rows that have near copies, unless most rows
    do, and the ``far_share`` that lie farthest out.
    """
    template = MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="none")
    wide = widened(fit_density(x, x.new_ones(len(x)), template.options))
    far_out = least_dense(wide, far_share)

    narrow = wide.with_bandwidth(NEAR_COPY_BANDWIDTH * float(wide.log_bandwidth.exp()))
    near_copies = (len(x) - 1) * (-own_scores(StationaryScore(narrow))).exp()
    in_small_group = (near_copies > 0.5) & (near_copies < DETACHED_SHARE * len(x))
    if int(in_small_group.sum()) > len(x) / 2:
        return far_out
    return far_out | in_small_group


def own_scores(score: Score) -> Tensor:
    """Return the scores of the stored points, equal for equal points."""
    scores, _ = score.of_points()
    return equal_for_copies(scores, score.density.points)


def least_dense(density: FittedDensity, share: float) -> Tensor:
    """Return the mask of at most this share of the points, which the chain visits least."""
    return highest(own_scores(StationaryScore(density)), share)


def weights_without(suspects: Tensor, x: Tensor) -> Tensor:
    """Return weights of zero for the suspects, unless too few different rows would be left to fit a density to."""
    distinct_left = len(group_rows(x)[~suspects].unique())
    if distinct_left < MIN_ROWS:
        return x.new_ones(len(x))
    return (~suspects).to(x.dtype)
