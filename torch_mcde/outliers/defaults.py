"""The density and the score that `OutlierScorer` chooses from the rows alone. docs/anomalies.md gives the reasons."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_mcde.core.categories import Categories
from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.density.search.losses import Progress
from torch_mcde.outliers import screening
from torch_mcde.outliers.scores import SCORES
from torch_mcde.outliers.scores.step import MANY_COLUMNS

LIKE_RANGES = 100  # the widest column of an embedding is within this factor of the lower quartile
SUSPECT_SHARE = 0.1  # of the rows that may hold anomalies get no weight

# Bandwidths
TABLE_BANDWIDTH = 1 / 6  # of the median distance
EMBEDDING_BANDWIDTH = 0.3 / math.sqrt(2)  # of the median distance
NORMAL_TABLE_BANDWIDTH = 1.5  # of the leave-one-out bandwidth


@dataclass(frozen=True)
class Defaults:
    """The choice for one set of rows.

    Attributes:
        x: The ``(N, D)`` rows to store.
        categories: Their categorical columns.
        cosine: The rows were scaled to unit length.
        progress: Is called after each step of a search.
    """

    x: Tensor
    categories: Categories
    cosine: bool
    progress: Progress

    @property
    def are_embeddings(self) -> bool:
        return self.cosine or (not self.categories and _has_many_like_columns(self.x))

    def fit(self, method: str, k: int | None, novelty: bool) -> tuple[FittedDensity, str]:
        """Return a density of the rows, and the name of the score to take from it."""
        if method == "auto":
            method = "step" if novelty or self.are_embeddings else "stationary"
        if method == "stationary":
            return self._fit_table(novelty), method

        fit = self._recipe(method)
        if novelty:
            return fit(self.x.new_ones(len(self.x))), method
        # A wide kernel finds the anomalies that come in groups. The score itself then finds the single ones.
        wide = screening.wide_density(self.x, self.categories, shared_unit=self.are_embeddings)
        in_groups = screening.least_dense(wide, SUSPECT_SHARE / 2)
        first = fit(screening.weights_without(in_groups, self.x))
        single = screening.highest(screening.own_scores(SCORES[method](first, k)), SUSPECT_SHARE / 2)
        return fit(screening.weights_without(in_groups | single, self.x)), method

    def _recipe(self, method: str) -> Callable[[Tensor], FittedDensity]:
        """Return the function from weights to a density for this score."""
        if method == "step":
            return self._fit_embeddings if self.are_embeddings else self._fit_normal_table
        if method == "local":  # the paper's own setting for its score
            return lambda weights: self._fit_like(MCDEDensity(interpolation="nearest"), weights)
        return lambda weights: self._fit_like(MCDEDensity(), weights)

    def _fit_table(self, novelty: bool) -> FittedDensity:
        density = screening.wide_density(self.x, self.categories, shared_unit=False)
        narrow = TABLE_BANDWIDTH * float(density.log_bandwidth.exp())
        if not novelty:
            suspects = screening.least_dense(density, SUSPECT_SHARE)
            density = density.with_weights((~suspects).to(self.x.dtype))
        return density.with_bandwidth(narrow)

    def _fit_embeddings(self, weights: Tensor) -> FittedDensity:
        density = self._fit_like(MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="shrunk"), weights)
        return density.with_bandwidth(EMBEDDING_BANDWIDTH * screening.median_distance(density))

    def _fit_normal_table(self, weights: Tensor) -> FittedDensity:
        template = MCDEDensity(bandwidth="loo", sharpness=1, kernel="exponential", preprocess="standardize")
        density = self._fit_like(template, weights)
        return density.with_bandwidth(NORMAL_TABLE_BANDWIDTH * float(density.log_bandwidth.exp()))

    def _fit_like(self, template: MCDEDensity, weights: Tensor) -> FittedDensity:
        return fit_density(self.x, weights, template.options, categories=self.categories, progress=self.progress)


def _has_many_like_columns(x: Tensor) -> bool:
    """Say whether the columns are many and of like range, so that their sizes can be compared."""
    if x.shape[1] < MANY_COLUMNS:
        return False
    low, high = x[~extreme_rows(x)].aminmax(dim=0)
    ranges = (high - low)[high > low].sort().values
    if not len(ranges):
        return False
    return bool(ranges[-1] < LIKE_RANGES * ranges[len(ranges) // 4])
