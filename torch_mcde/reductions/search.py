"""Nearest neighbours among wide points that are searched again and again."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcde.inputs import is_exporting, without_autocast
from torch_mcde.reductions.distributed import own_share, sum_over_ranks
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct, norm_terms
from torch_mcde.reductions.reducer import Reducer

MIN_WIDE_DIM = 65  # for fewer columns, KeOps is quicker on a GPU
MIN_RELATIVE_SQUARE = 1e-3  # of |x|²; float32 may rank nearer neighbours than this wrongly

_PAIRS_AT_A_TIME = 2**23
_MIN_ROWS_AT_A_TIME = 128  # fewer would wait for memory


@dataclass(frozen=True, eq=False)
class NeighborSearch:
    """Keeps a float32 copy of the points with their norms, so that a search is one product.

    Rows for which float32 is not enough go to the `Reducer`, and so does every search among narrow points.

    Attributes:
        points: `(N, D)`, in float64 and near the origin.
        reducer: Says the metric, the precision and the back end.
        product: With no queries yet. None where the reducer does all.
    """

    points: Tensor
    reducer: Reducer
    product: GaussianProduct | None

    @staticmethod
    def of(points: Tensor, reducer: Reducer) -> "NeighborSearch":
        is_wide = reducer.kernel.metric.is_euclidean and points.shape[1] >= MIN_WIDE_DIM
        if not is_wide or reducer.backend != "auto":
            return NeighborSearch(points, reducer, None)
        rounded = points.detach().float()
        return NeighborSearch(points, reducer, GaussianProduct.of(rounded[:0], rounded, SQUARED_DISTANCES))

    def nearest(self, x: Tensor, k: int) -> Tensor:
        """Return the `(M, k)` indices of the nearest points of each query, the nearest first."""
        if self.product is None or is_exporting():
            return self.reducer.nearest(x, self.points, k)
        indices = torch.zeros(len(x), k, dtype=torch.int64, device=x.device)
        is_unsure = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        height = max(_MIN_ROWS_AT_A_TIME, _PAIRS_AT_A_TIME // len(self.points))
        for rows in torch.arange(len(x), device=x.device)[own_share()].split(height):
            indices[rows], is_unsure[rows] = self._by_product(self.product, x[rows], k)

        indices = sum_over_ranks(indices)
        unsure = sum_over_ranks(is_unsure).nonzero()[:, 0]
        if len(unsure):
            indices[unsure] = self.reducer.nearest(x[unsure], self.points, k)
        return indices

    def _by_product(self, product: GaussianProduct, x: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the neighbours, and 1 for each row whose neighbours rounding may have chosen."""
        rounded = x.float()
        square_norms = norm_terms(rounded, SQUARED_DISTANCES)
        with without_autocast(x.device):
            relative = product._replace(x=rounded).relative()
        found = relative.topk(k, largest=False)
        second_square = found.values[:, min(1, k - 1)] + square_norms  # one near point is found for certain
        is_sure = (second_square > MIN_RELATIVE_SQUARE * square_norms) & second_square.isfinite()
        return found.indices, (~is_sure).long()
