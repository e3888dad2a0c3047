"""The paper's nearest-neighbour interpolation, inside the bounding box of the points."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.integration import BATCH, Normalizer, importance_estimate, rejection_sample
from torch_mcde.core.interpolation.base import Parameters, PiecewiseInterpolation
from torch_mcde.core.logspace import systematic_indices
from torch_mcde.core.proposals import Box, KernelDensity, Mixture

DEFAULT_SAMPLES = 4 * BATCH

# The proposal's two kernel widths come from the distance to a near neighbour, at a sample of the points.
_SPACING_SAMPLE = 512
_SPACING_NEIGHBOR = 8
_DENSE_RANK = 150  # of that distance in the sample: about its 30th percentile
_SPARSE_RANK = 480  # about its 94th
_VALUES_AT_A_TIME = 2**22


class Nearest(PiecewiseInterpolation):
    """``q`` is constant on each Voronoi cell. The cells' volumes come from importance sampling."""

    def log_q(self, z: Tensor, parameters: Parameters) -> Tensor:
        log_degrees = self.chain.log_degrees(parameters.log_h)
        return log_degrees[self._cell_of(z)].where(self._box.contains(z), -math.inf)

    def normalizer(self, parameters: Parameters) -> Normalizer:
        log_degrees = self.chain.log_degrees(parameters.log_h)
        log_sums, log_sums_of_squares = self._weights_in_cells
        return importance_estimate(
            (log_degrees + log_sums).logsumexp(0),
            (2 * log_degrees + log_sums_of_squares).logsumexp(0),
            self._sample_size,
        )

    def sample(self, n: int, parameters: Parameters, rng: np.random.Generator) -> Tensor:
        return rejection_sample(lambda z: self.log_q(z, parameters), self._proposal, n, rng)

    @property
    def log_volumes(self) -> Tensor:
        log_sums, _ = self._weights_in_cells
        return log_sums - math.log(self._sample_size)

    @property
    def _sample_size(self) -> int:
        return self.n_samples or DEFAULT_SAMPLES

    def _cell_of(self, z: Tensor) -> Tensor:
        """Return the index of the nearest point. Of several copies it is always the same one."""
        nearest = self.chain.reducer.nearest(z, self.chain.distinct.z, 1)[:, 0]
        return self.chain.distinct_rows[nearest]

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
    def _proposal(self) -> Mixture:
        """Uniform samples for the large cells, and samples near the points for the small ones."""
        chain = replace(self.chain.distinct.with_gaussian_kernel(), mirrors=None)
        rows = systematic_indices(chain.log_w, _SPACING_SAMPLE, np.random.default_rng(self.seed))
        k = min(_SPACING_NEIGHBOR, chain.size - 1)
        neighbors = chain.reducer.nearest(chain.z[rows], chain.z, k, rows)[:, -1]
        spacings = torch.linalg.vector_norm(chain.z[rows] - chain.z[neighbors], dim=1).sort().values
        log_widths = (spacings / math.sqrt(chain.dim)).clamp_min(1e-30).log()

        narrow = KernelDensity(chain, log_widths[_DENSE_RANK])
        wide = KernelDensity(chain, log_widths[_SPARSE_RANK])
        return Mixture([0.4, 0.3, 0.3], [self._box, narrow, wide])

    @cached_property
    def _weights_in_cells(self) -> tuple[Tensor, Tensor]:
        """For each cell, the log of the sum of its samples' importance weights, and of their squares."""
        rng = np.random.default_rng(self.seed)
        log_box_volume = self._box.log_volume
        batch = min(DEFAULT_SAMPLES, _VALUES_AT_A_TIME // self.chain.dim)
        sums = self.chain.z.new_zeros(2, self.chain.size)
        for start in range(0, self._sample_size, batch):
            z, log_proposal = self._proposal.draw(min(batch, self._sample_size - start), rng)
            inside = self._box.contains(z)
            weights = (-log_box_volume - log_proposal[inside]).exp()  # relative to the box, whose volume can overflow
            sums.index_add_(1, self._cell_of(z[inside]), torch.stack([weights, weights.square()]))
        return sums[0].log() + log_box_volume, sums[1].log() + 2 * log_box_volume
