"""The density and the score that `OutlierScorer` chooses from the rows alone. See docs/reference/outliers.md."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcde.core.categories import Categories, with_binary_columns
from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.core.whitening import EXACT_WIDTH
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.density.search.losses import Progress
from torch_mcde.outliers import screening
from torch_mcde.outliers.scores import SCORES, RelationsScore, equal_for_copies, highest
from torch_mcde.outliers.scores.step import MANY_COLUMNS

LIKE_RANGES = 100  # the widest column of an embedding is within this factor of the lower quartile

# The shares of the rows that get no weight, where those may hold anomalies
TABLE_SUSPECTS = 0.1  # under a wide kernel, for the stationary score
SINGLE_SUSPECTS = 0.05  # by any other score itself, or by the broken relations
GROUP_SUSPECTS = 0.03  # and by a wide kernel, since the members of a group vouch for each other under a narrow one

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
        fills: The value that stands for a gap, by column.
        cosine: The rows were scaled to unit length.
        progress: Is called after each step of a search.
    """

    x: Tensor
    categories: Categories
    fills: Mapping[int, float]
    cosine: bool
    progress: Progress

    @property
    def are_embeddings(self) -> bool:
        return self.cosine or (not self.categories and _has_many_like_columns(self.x))

    def fit(self, method: str, k: int | None, novelty: bool) -> tuple[FittedDensity, str]:
        """Return a density of the rows, and the name of the score to take from it."""
        if method == "auto":
            method = "step" if novelty or self.are_embeddings else "relations"
        if method in ("stationary", "relations"):
            return self._fit_table(novelty, with_relations=method == "relations"), method

        fit = self._recipe(method)
        if novelty:
            return fit(self.x.new_ones(len(self.x))), method
        if self.are_embeddings:
            in_doubt = screening.may_hide_under_whitening(self.x, GROUP_SUSPECTS)
            density = fit(screening.weights_without(in_doubt, self.x))
            in_groups = torch.zeros_like(in_doubt)  # their members cannot vouch for each other now
        else:
            density = fit(self.x.new_ones(len(self.x)))
            in_groups = screening.least_dense(screening.widened(density), GROUP_SUSPECTS)
        single = highest(screening.own_scores(SCORES[method](density, k)), SINGLE_SUSPECTS)
        return fit(screening.weights_without(single | in_groups, self.x)), method

    @property
    def _table_categories(self) -> Categories:
        """A table's 0/1 columns count as categories, even where no schema says so."""
        if self.are_embeddings:
            return self.categories
        return with_binary_columns(self.x, self.categories)

    def _recipe(self, method: str) -> Callable[[Tensor], FittedDensity]:
        """Return the function from weights to a density for this score."""
        if method == "step":
            return self._fit_embeddings if self.are_embeddings else self._fit_normal_table
        if method == "local":  # the paper's own setting for its score
            return lambda weights: self._fit_like(MCDEDensity(interpolation="nearest"), weights)
        return lambda weights: self._fit_like(MCDEDensity(), weights)

    def _fit_table(self, novelty: bool, with_relations: bool) -> FittedDensity:
        density = screening.ranked_density(self.x, self._table_categories)
        narrow = TABLE_BANDWIDTH * float(density.log_bandwidth.exp())
        if not novelty:
            suspects = screening.least_dense(density, TABLE_SUSPECTS)
            density = density.with_weights((~suspects).to(self.x.dtype))
            if with_relations:
                penalties, _ = RelationsScore(density, fills=self.fills).penalties_of_points()
                if bool(penalties.any()):
                    suspects |= highest(equal_for_copies(penalties, self.x), SINGLE_SUSPECTS)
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
        return fit_density(
            self.x,
            weights,
            template.options,
            categories=self._table_categories,
            progress=self.progress,
            constant_width=EXACT_WIDTH,
        )


def _has_many_like_columns(x: Tensor) -> bool:
    """Say whether the columns are many and of like range, so that their sizes can be compared."""
    if x.shape[1] < MANY_COLUMNS:
        return False
    low, high = x[~extreme_rows(x)].aminmax(dim=0)
    ranges = (high - low)[high > low].sort().values
    if not len(ranges):
        return False
    return bool(ranges[-1] < LIKE_RANGES * ranges[len(ranges) // 4])
