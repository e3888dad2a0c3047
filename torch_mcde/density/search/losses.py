"""The losses that the bandwidth rules minimise.

Every loss is taken over distinct rows, each left out with all its copies: otherwise repeated rows would drive
the bandwidth to zero. Among many rows, a sample is scored against all points, so a search costs time linear
in N and needs no extrapolation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.interpolation import Interpolation, PiecewiseInterpolation
from torch_mcde.core.logspace import systematic_indices
from torch_mcde.core.preprocessing import extreme_rows

Progress = Callable[[], object]  # is called after each evaluation of a loss

SAMPLED_ROWS = 2048  # with more than twice as many rows, a loss averages over this many
FOLDS = 5
MAX_LEVERAGE = 2.0  # times the mean leverage: the correction is for the bulk, and one outlier must not set it


class _Subset(NamedTuple):
    """Some of the distinct rows, or all if ``rows`` is None, with a factor for each."""

    rows: Tensor | None
    factors: Tensor

    def pick(self, values: Tensor) -> Tensor:
        return values if self.rows is None else values[self.rows]


@dataclass(frozen=True, eq=False)
class Losses:
    """The losses of one set of points as functions of ``log h``, in the chain's coordinates.

    Attributes:
        interpolation: Holds the points.
        progress: For the searches to call.
        leaves_whitening: Whether a row that is left out of the density is left out of the whitening too.
    """

    interpolation: Interpolation
    progress: Progress = lambda: None
    leaves_whitening: bool = False

    @property
    def chain(self) -> Chain:
        """The chain on the distinct points."""
        return self.interpolation.chain.distinct

    @cached_property
    def weights(self) -> Tensor:
        """The share of each distinct point in a loss. An extreme row has none."""
        extreme = extreme_rows(self.chain.z, self.chain.log_w.exp())
        return self.chain.log_w.masked_fill(extreme, -math.inf).log_softmax(0).exp()

    def negative_log_degree(self, log_h: Tensor, chain: Chain | None = None) -> Tensor:
        """Return the mean of ``-log degree`` at ``b = 1``. A ``chain`` may bring another kernel."""
        if chain is None:
            chain = self.chain
        if self.leaves_whitening:
            queries, own_rows = self._queries_as_if_new
            return -self._mean(chain.log_kde(queries, log_h, leave_out=own_rows))
        return -self._mean(chain.log_kde_of_others(log_h, self._scored.rows))

    def leave_one_out(self, log_h: Tensor) -> Tensor:
        """Return the leave-one-out loss of the kernel density estimate, from the paper's "Practical tips"."""
        log_weight_of_others = self._scored.pick(self.chain.log_weight_of_others)
        return self.negative_log_degree(log_h) + self._mean(log_weight_of_others)

    def cross_validated(self, log_h: Tensor) -> Tensor:
        """Return the k-fold cross-validated loss of the kernel density estimate."""
        chain = self.chain
        shuffled = self._rng().permutation(chain.size)
        folds = torch.as_tensor(shuffled % FOLDS, device=chain.z.device)
        queries = self._scored.pick(chain.z)
        query_folds = self._scored.pick(folds)

        log_kde = queries.new_empty(len(queries))
        for fold in range(min(FOLDS, chain.size)):
            trained = folds != fold
            tested = query_folds == fold
            rest = replace(chain, z=chain.z[trained], log_w=chain.log_w[trained].log_softmax(0))
            log_kde[tested] = rest.log_kde(queries[tested], log_h)
        return -self._mean(log_kde)

    def piecewise_nll(self, log_h: Tensor) -> Tensor:
        """Return equation 2.7 for the interpolations ``linear`` and ``nearest``."""
        log_degrees = self.chain.log_degrees(log_h, self._scored.rows)
        cells, log_volumes = self._cells
        log_degrees_of_cells = log_degrees if cells is None else self.chain.log_degrees(log_h, cells)
        log_z = (log_degrees_of_cells + log_volumes).logsumexp(0)
        return (log_z - self._mean(log_degrees)).nan_to_num(nan=math.inf, posinf=math.inf)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.interpolation.seed)

    def _mean(self, values: Tensor) -> Tensor:
        shares = self._scored.factors
        return (values.where(shares > 0, 0.0) * shares).sum()

    @cached_property
    def _scored(self) -> _Subset:
        """The rows that a loss averages over, and their shares."""
        if self.chain.size <= 2 * SAMPLED_ROWS:
            return _Subset(None, self.weights)
        # The outermost rows decide much of a loss, so half of the sample is drawn by distance from the centre.
        remoteness = self.chain.z.square().sum(1).square() * self.weights
        odds = self.weights + remoteness / remoteness.sum()
        rows, counts = systematic_indices(odds.log(), SAMPLED_ROWS, self._rng()).unique(return_counts=True)
        shares = counts * (self.weights / odds)[rows]
        return _Subset(rows, shares / shares.sum())

    @cached_property
    def _cells(self) -> _Subset:
        """The rows over which ``Z`` is summed, and the log volumes that they stand for."""
        assert isinstance(self.interpolation, PiecewiseInterpolation)
        log_volumes = self.interpolation.log_volumes[self.interpolation.chain.distinct_rows]
        if self._scored.rows is None:
            return _Subset(None, log_volumes)
        odds = log_volumes.softmax(0) + self.chain.log_w.exp()  # for the outskirts' volume, and the bulk's mass
        rows, counts = systematic_indices(odds.log(), 2 * SAMPLED_ROWS, self._rng()).unique(return_counts=True)
        return _Subset(rows, log_volumes[rows] + (counts / SAMPLED_ROWS / odds[rows]).log())

    @cached_property
    def _queries_as_if_new(self) -> tuple[Tensor, Tensor]:
        """The scored rows, each moved to where a whitening that had not seen it would put it, and their indices.

        A whitening draws its own rows in, so with few rows for each dimension the plain loss is too hopeful.
        Without row ``z``, offsets along ``z`` grow by ``1 / sqrt(1 - leverage)`` (Sherman-Morrison). That is
        applied to the offset from the nearest neighbour, whose term matters most.
        """
        chain = self.chain
        rows = self._scored.pick(chain.indices)
        z = chain.z[rows]
        leverage = z.square().sum(1).clamp_max(MAX_LEVERAGE * chain.dim) / chain.size
        stretch = (1 - leverage.clamp_max(0.5)).rsqrt()

        direction = torch.nn.functional.normalize(z, dim=1)
        neighbor = chain.z[chain.reducer.nearest(z, chain.z, 1, rows)[:, 0]]
        offset_along = ((z - neighbor) * direction).sum(1)
        return z + direction * (offset_along * (stretch - 1))[:, None], rows
