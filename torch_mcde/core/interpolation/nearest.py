"""The paper's nearest-neighbour interpolation, inside the bounding box of the points."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import choose
from torch_mcde.core.integration import BATCH, Box, Kernels, Mixture, Normalizer, draw_mixture, estimate, reject
from torch_mcde.core.interpolation.base import Cellular, Params
from torch_mcde.kernels import RadialKernel


class Nearest(Cellular):
    """``q`` is constant on each Voronoi cell. The cells' volumes come from importance sampling."""

    def log_q(self, z: Tensor, params: Params) -> Tensor:
        heights = self.chain.log_heights(params.log_h)[self._cell(z)]
        return heights.where(self._box.holds(z), -math.inf)

    def normalizer(self, params: Params) -> Normalizer:
        heights, (log_totals, log_squares) = self.chain.log_heights(params.log_h), self._tallies
        return estimate((heights + log_totals).logsumexp(0), (2 * heights + log_squares).logsumexp(0), self._n)

    def sample(self, n: int, params: Params, rng: np.random.Generator) -> Tensor:
        def propose(size: int) -> tuple[Tensor, Tensor]:
            z, log_g = draw_mixture(self._mixture, replace(self.chain, mirrors=None), size, rng)
            return z, self.log_q(z, params) - log_g

        return reject(propose, n, rng)

    @property
    def log_volumes(self) -> Tensor:
        return self._tallies[0] - math.log(self._n)

    @property
    def _n(self) -> int:
        return self.n_samples or 4 * BATCH

    def _cell(self, z: Tensor) -> Tensor:
        return self.chain.distinct_rows[self.chain.reducer.nearest(z, self.chain.distinct.z, 1)[:, 0]]

    @cached_property
    def _box(self) -> Box:
        low, high = self.chain.distinct.z.aminmax(dim=0)
        if bool((low == high).any()):
            raise ValueError(
                'interpolation="nearest" needs a bounding box with volume, but a column is constant. '
                'Drop it, or use preprocess="standardize".'
            )
        return Box(low, high)

    @cached_property
    def _mixture(self) -> Mixture:
        """Uniform samples for the large cells, and samples near the points for the small ones."""
        points = self.chain.distinct
        points = replace(points, reducer=replace(points.reducer, kernel=RadialKernel()), mirrors=None)
        rows = choose(points.log_w, 512, np.random.default_rng(self.seed), even=True)
        neighbors = points.reducer.nearest(points.z[rows], points.z, min(8, len(points.z) - 1), rows)[:, -1]
        spacing = torch.linalg.vector_norm(points.z[rows] - points.z[neighbors], dim=1).sort().values
        log_h = (spacing / math.sqrt(points.dim)).clamp_min(1e-30).log()
        return [(0.4, self._box), (0.3, Kernels(points, log_h[150])), (0.3, Kernels(points, log_h[480]))]

    @cached_property
    def _tallies(self) -> tuple[Tensor, Tensor]:
        """For each cell, the log of the sum of its samples' weights, and of their squares."""
        rng, unit = np.random.default_rng(self.seed), self._box.log_prob(self._box.low[None])
        sums = self.chain.z.new_zeros(2, len(self.chain.z))
        batch = min(4 * BATCH, 2**22 // self.chain.dim)
        for start in range(0, self._n, batch):
            size = min(batch, self._n - start)
            z, log_g = draw_mixture(self._mixture, replace(self.chain, mirrors=None), size, rng)
            inside = self._box.holds(z)
            weights = (unit - log_g[inside]).exp()  # in units of the box's volume, which could overflow
            sums.index_add_(1, self._cell(z[inside]), torch.stack([weights, weights.square()]))
        return sums[0].log() - unit, sums[1].log() - 2 * unit
