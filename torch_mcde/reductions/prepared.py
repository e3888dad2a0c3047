"""Gaussian sums for a few queries at a time, with all the work that the points alone settle done beforehand.

This is `GaussianProduct.relative` for the scale `s = 1 / h²`, which may change or need a gradient, and for points that
grow. The part `-s |x|² / 2` is the same for all points, and is left to the caller.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_mcde.inputs import Queue
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import dense
from torch_mcde.reductions.backends.choice import NUMBA_MIN_PAIRS, prefers_numba
from torch_mcde.reductions.backends.torch_tiles import float32_radius_of_product
from torch_mcde.reductions.pairs import FLOAT32_COORDINATE_LIMIT
from torch_mcde.reductions.products import addmm, norm_terms, times_constant

MAX_PAIRS = 2**23  # all of them are held at once
_GAUSSIAN = RadialKernel("gaussian", "euclidean")


def radius_of_product(dim: int, dtype: torch.dtype) -> float:
    """Return the distance from the origin, in bandwidths, within which a query's sum is accurate."""
    if dtype == torch.float64:
        return math.sqrt(dense.MAX_SQUARE_NORM)
    return float32_radius_of_product(dim)


@dataclass(frozen=True, eq=False)
class PreparedPoints:
    """Points in the dtype of the product, in a unit that is near the bandwidth.

    Attributes:
        y: The `(N, D)` points.
        y_terms: `(N,)`, `-|y|² / 2`.
    """

    y: Queue
    y_terms: Queue

    @staticmethod
    def of(y: Tensor, dtype: torch.dtype) -> "PreparedPoints":
        y = y.clamp(-FLOAT32_COORDINATE_LIMIT, FLOAT32_COORDINATE_LIMIT)
        return PreparedPoints(Queue(y.to(dtype)), Queue(norm_terms(y).to(dtype)))

    @property
    def dtype(self) -> torch.dtype:
        return self.y.rows.dtype

    @cached_property
    def _y_transposed(self) -> Tensor:
        return self.y.rows.T

    def appended(self, y: Tensor, capacity: int) -> "PreparedPoints":
        """Return the last `capacity` of the old and the new points."""
        new = PreparedPoints.of(y, self.dtype)
        return PreparedPoints(self.y.appended(new.y.rows, capacity), self.y_terms.appended(new.y_terms.rows, capacity))

    @property
    def most_queries(self) -> int:
        """The number of queries above which they take too much memory, or a back end is quicker."""
        y = self.y.rows
        numba_serves = prefers_numba(y, y, _GAUSSIAN)
        return (NUMBA_MIN_PAIRS if numba_serves else MAX_PAIRS) // len(y)

    def offsets(self, s: float, log_w: Tensor) -> Tensor:
        """Return the `(N,)` parts of the log terms that do not depend on the query."""
        return torch.add(log_w, self.y_terms.rows, alpha=s)

    def log_sums(self, x: Tensor, s: float, offsets: Tensor) -> Tensor:
        """Return `log Σ_j w_j K + s |x|² / 2` for `(M, D)` queries, without a gradient."""
        terms = addmm(offsets, x, self._y_transposed, alpha=s)
        return terms.amax(1).sub_(terms.log_softmax(1).amax(1))  # `logsumexp`, from a fused kernel

    def differentiable_log_sums(self, x: Tensor, s: Tensor, log_w: Tensor) -> Tensor:
        """Return `log_sums`, with derivatives in the queries and in `s`."""
        products = times_constant(x, self._y_transposed) + self.y_terms.rows
        return torch.addcmul(log_w, products, s).logsumexp(1)
