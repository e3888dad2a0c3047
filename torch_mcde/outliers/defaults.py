"""The density and the score that `OutlierScorer` chooses from the rows alone. docs/anomalies.md gives the reasons."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.logspace import systematic_indices
from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.density import MCDEDensity
from torch_mcde.outliers.scores import GlobalScore, equal_for_copies
from torch_mcde.outliers.scores.step import MANY_COLUMNS

CORE = 0.8  # the share of contaminated rows that is taken for normal
FRINGE_WEIGHT = 0.01  # of the others: too little to hide a cluster of anomalies, enough to keep a sparse mode
LIKE_RANGES = 100  # the widest column of an embedding is within this factor of the lower quartile
_DISTANCE_SAMPLE = 512  # rows, between which the typical distance is measured


@torch.no_grad()
def fit_default(x: Tensor, method: str, novelty: bool, cosine: bool, progress: bool) -> tuple[MCDEDensity, str]:
    """Return a density fitted to ``x``, and the name of the score to take from it."""
    if method == "local":  # the paper's own setting for its score
        return MCDEDensity(interpolation="nearest").fit(x, progress=progress), method
    if method not in ("auto", "step"):
        return MCDEDensity().fit(x, progress=progress), method
    if cosine or is_embedding(x):
        return _fit_embeddings(x), "step"
    if novelty or method == "step":
        return _fit_normal_table(x, progress), "step"
    return _fit_contaminated_table(x), "global"


def is_embedding(x: Tensor) -> bool:
    """Say whether the columns are many and of like range, so that their sizes can be compared."""
    if x.shape[1] < MANY_COLUMNS:
        return False
    low, high = x[~extreme_rows(x)].aminmax(dim=0)
    ranges = (high - low)[high > low].sort().values
    if not len(ranges):
        return False
    return bool(ranges[-1] < LIKE_RANGES * ranges[len(ranges) // 4])


def _fit_embeddings(x: Tensor) -> MCDEDensity:
    density = MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="shrunk").fit(x)
    _scale_bandwidth(density, 0.3 * _radius(density))
    return density


def _fit_normal_table(x: Tensor, progress: bool) -> MCDEDensity:
    density = MCDEDensity(bandwidth="loo", sharpness=1, kernel="exponential", preprocess="standardize")
    density.fit(x, progress=progress)
    _scale_bandwidth(density, 1.5)
    return density


def _fit_contaminated_table(x: Tensor) -> MCDEDensity:
    density = MCDEDensity(bandwidth=1.0, sharpness=1, kernel="exponential", preprocess="robust").fit(x)
    _scale_bandwidth(density, 0.5 * _radius(density))
    for _ in range(2):  # under a narrow kernel alone, anomalies that come in groups would vouch for each other
        scores, _ = GlobalScore(density.fitted_density()).of_points()
        scores = equal_for_copies(scores, x)
        fringe = scores > scores.kthvalue(math.ceil(CORE * len(x))).values
        density.weights.fill_(1).masked_fill_(fringe, FRINGE_WEIGHT)
        _scale_bandwidth(density, 0.5)
    return density


def _scale_bandwidth(density: MCDEDensity, factor: float) -> None:
    density.log_bandwidth.add_(math.log(factor))
    density.bandwidth_rule = float(density.bandwidth)


def _radius(density: MCDEDensity) -> float:
    """Return the median distance between unequal rows, over √2: a robust radius of the data."""
    chain = density.fitted_density().chain.distinct
    rows = systematic_indices(chain.log_w, _DISTANCE_SAMPLE, np.random.default_rng(0))
    rows = torch.cat([rows, rows.new_tensor([0, 1])])  # at least two differ, however often one is repeated
    distances = torch.cdist(chain.z[rows], chain.z[rows])
    return float(distances[rows[:, None] != rows].median()) / math.sqrt(2)
