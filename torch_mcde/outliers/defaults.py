"""The density and the score that `OutlierScorer` chooses from the rows alone. See docs/reference/outliers.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.core.categories import Categories, varying_categories, with_binary_columns
from torch_mcde.core.whitening import EXACT_WIDTH
from torch_mcde.density import FittedDensity, MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.density.search.losses import Progress
from torch_mcde.outliers import embeddings, screening
from torch_mcde.outliers.scores import SCORES, RelationsScore, equal_for_copies, highest

# The shares of the rows that get no weight, where those may hold anomalies
TABLE_SUSPECTS = 0.1  # under a wide kernel, for the stationary score
SINGLE_SUSPECTS = 0.05  # by any other score itself, or by the broken relations
GROUP_SUSPECTS = 0.03  # and by a wide kernel, since the members of a group vouch for each other under a narrow one

# Bandwidths
TABLE_BANDWIDTH = 1 / 6  # of the median distance
NORMAL_TABLE_BANDWIDTH = 1.5  # of the leave-one-out bandwidth


@dataclass(frozen=True)
class Defaults:
    """The choice for one set of rows.

    Attributes:
        x: The ``(N, D)`` rows to store.
        categories: Their categorical columns.
        fills: The value that stands for a gap, by column.
        are_embeddings: See `embeddings.are_embeddings`.
        progress: Is called after each step of a search.
    """

    x: Tensor
    categories: Categories
    fills: Mapping[int, float]
    are_embeddings: bool
    progress: Progress

    def fit(self, method: str, k: int | None, novelty: bool) -> tuple[FittedDensity, str]:
        """Return a density of the rows, and the name of the score to take from it."""
        if method == "auto":
            method = "neighbors" if self.are_embeddings else "step" if novelty else "relations"
        if method == "neighbors":
            return embeddings.fit_for_neighbors(self.x, self.categories, k, novelty), method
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
            return self._fit_for_wide_steps if self.are_embeddings else self._fit_normal_table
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

    def _fit_for_wide_steps(self, weights: Tensor) -> FittedDensity:
        density = self._fit_like(MCDEDensity(bandwidth=1.0, sharpness=1, preprocess="shrunk"), weights)
        return density.with_bandwidth(embeddings.BANDWIDTH * screening.median_distance(density))

    def _fit_normal_table(self, weights: Tensor) -> FittedDensity:
        template = MCDEDensity(bandwidth="loo", sharpness=1, kernel="exponential", preprocess="standardize")
        varying = varying_categories(self.x, self.categories)
        density = Defaults._fit_like(replace(self, categories=varying), template, weights)
        bandwidth = NORMAL_TABLE_BANDWIDTH * float(density.log_bandwidth.exp())
        if varying != self.categories:
            template = MCDEDensity(bandwidth=1.0, sharpness=1, kernel="exponential", preprocess="standardize")
            density = self._fit_like(template, weights)
        return density.with_bandwidth(bandwidth)

    def _fit_like(self, template: MCDEDensity, weights: Tensor) -> FittedDensity:
        return fit_density(
            self.x,
            weights,
            template.options,
            categories=self._table_categories,
            progress=self.progress,
            constant_width=EXACT_WIDTH,
        )
