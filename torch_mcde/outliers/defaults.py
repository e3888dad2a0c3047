"""The densities and scores that `OutlierScorer` chooses from the rows alone. docs/anomalies.md gives the reasons."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import choose
from torch_mcde.core.preprocess import wild_rows
from torch_mcde.density import MCDEDensity
from torch_mcde.outliers.scores import WIDE, global_scores, tie_copies

CORE = 0.8  # the share of contaminated rows that is taken for normal
FRINGE_WEIGHT = 0.01  # of the others: too little to hide a cluster of anomalies, enough to keep a sparse mode


def is_embedding(x: Tensor) -> bool:
    """Say whether the columns are many and of like range, so that their sizes can be compared."""
    if x.shape[1] < WIDE:
        return False
    low, high = x[~wild_rows(x)].aminmax(dim=0)
    ranges = (high - low)[high > low].sort().values
    return len(ranges) > 0 and bool(ranges[-1] < 100 * ranges[len(ranges) // 4])


def fit_default(x: Tensor, method: str, novelty: bool, cosine: bool, progress: bool) -> tuple[MCDEDensity, str]:
    """Return a density fitted to ``x``, and the name of the score to take from it."""
    if method in ("local", "global"):  # the paper's own setting for its score
        return MCDEDensity(interpolation="nearest" if method == "local" else "smooth").fit(x, progress=progress), method
    if cosine or is_embedding(x):
        density = MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="shrunk").fit(x)
        return _widened(density, 0.3 * _spread(density)), "step"
    if novelty or method == "step":
        density = MCDEDensity(bandwidth="loo", sharpness=1, kernel="exponential", preprocess="standardize")
        return _widened(density.fit(x, progress=progress), 1.5), "step"
    density = MCDEDensity(bandwidth=1.0, sharpness=1, kernel="exponential", preprocess="robust").fit(x)
    _widened(density, 0.5 * _spread(density))
    for _ in range(2):  # under a narrow kernel alone, anomalies that come in groups would vouch for each other
        scores = tie_copies(global_scores(density, None), x)
        core = scores <= scores.kthvalue(math.ceil(CORE * len(x))).values
        density._assign(weights=torch.ones_like(density.weights).masked_fill(~core, FRINGE_WEIGHT))
        _widened(density, 0.5)
    return density, "global"


def _widened(density: MCDEDensity, factor: float) -> MCDEDensity:
    density.log_bandwidth.add_(math.log(factor))
    density.bandwidth_rule = float(density.bandwidth)
    return density


def _spread(density: MCDEDensity) -> float:
    """Return the median distance between unequal rows, over √2: a robust radius of the data."""
    points = density._view()[0].chain.distinct
    rows = choose(points.log_w, 512, np.random.default_rng(0), even=True)
    rows = torch.cat([rows, rows.new_tensor([0, 1])])  # at least two differ, however often one is repeated
    return float(torch.cdist(points.z[rows], points.z[rows])[rows[:, None] != rows].median()) / math.sqrt(2)
