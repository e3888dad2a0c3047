"""The paper's f2: linear interpolation on the Delaunay triangulation, inside the convex hull."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import ZeroDensityError, choose, log_sum_exp
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation.base import Cellular, Params

# Distinct points for each dimension. Each limit is about five million simplices, or minutes in Qhull.
MAX_POINTS = {1: math.inf, 2: 2_000_000, 3: 700_000, 4: 150_000, 5: 25_000, 6: 5_000}


class Linear(Cellular):
    """A point's volume is that of the simplices at it, over D + 1: in one dimension, the trapezoid rule."""

    def log_q(self, z: Tensor, params: Params) -> Tensor:
        heights = self.chain.log_heights(params.log_h)[self.chain.distinct_rows]
        simplex, closest = self._locate(z.detach())
        inside, vertices = simplex >= 0, self._simplices[simplex]
        corners = self._points[vertices]
        identity = torch.eye(self.chain.dim, dtype=z.dtype, device=z.device)
        edges = (corners[:, 1:] - corners[:, :1]).mT.where(inside[:, None, None], identity)
        shares = torch.linalg.solve(edges, z - corners[:, 0])
        shares = torch.cat([1 - shares.sum(1, True), shares], 1)
        used = inside[:, None] & (shares > 0)
        log_q = log_sum_exp((shares.where(used, 1.0).log() + heights[vertices]).where(used, -math.inf).T)
        # Rounding must neither push a stored point off the hull nor lend a lonely one its neighbours' height.
        corner = self._points[closest]
        on_point = ((z.detach() - corner).abs() <= 1e-12 * self._points.abs().amax(0)).all(1)
        return heights[closest].where(on_point, log_q)

    def normalizer(self, params: Params) -> Normalizer:
        log_z = log_sum_exp(self.log_volumes + self.chain.log_heights(params.log_h))
        if float(log_z.detach()) == -math.inf:
            raise ZeroDensityError()
        return Normalizer(log_z)

    def sample(self, n: int, params: Params, rng: np.random.Generator) -> Tensor:
        """``q`` is a mixture of Dirichlet densities, one for each corner of each simplex."""
        heights, size = self.chain.log_heights(params.log_h)[self.chain.distinct_rows], self.chain.dim + 1
        picks = choose((heights[self._simplices] + self._simplex_volumes.log()[:, None]).flatten(), n, rng)
        shares = heights.new_tensor(rng.standard_exponential((n, size + 1)))
        shares = shares[:, :size].scatter_add(1, picks[:, None] % size, shares[:, size:]) / shares.sum(1, True)
        return (shares[..., None] * self._points[self._simplices[picks // size]]).sum(1)

    @cached_property
    def log_volumes(self) -> Tensor:
        size, rows = self.chain.dim + 1, self.chain.distinct_rows[self._simplices.flatten()]
        volumes = self._points.new_zeros(len(self.chain.z))
        return volumes.index_add_(0, rows, self._simplex_volumes.repeat_interleave(size) / size).log()

    @property
    def _points(self) -> Tensor:
        return self.chain.distinct.z

    @cached_property
    def _triangulation(self) -> Any:
        from scipy.spatial import Delaunay, QhullError

        n, dim = self._points.shape
        if dim not in MAX_POINTS:
            raise ValueError(
                f'interpolation="linear" triangulates the points, which is impractical above {max(MAX_POINTS)} '
                f'dimensions (got {dim}). Use interpolation="smooth" or "nearest".'
            )
        if n > MAX_POINTS[dim]:
            raise ValueError(
                f'interpolation="linear" triangulates at most {MAX_POINTS[dim]:,} points in {dim} dimensions '
                f'(got {n:,}). Use interpolation="smooth" or "nearest".'
            )
        try:
            return Delaunay(self._points.cpu().numpy())
        except QhullError as error:
            raise ValueError(
                f'interpolation="linear" cannot triangulate {n} distinct points in {dim} dimensions: they are '
                'too few, or too near to a lower-dimensional plane. Use interpolation="smooth".'
            ) from error

    @cached_property
    def _simplices(self) -> Tensor:
        if self.chain.dim == 1:
            return self._points[:, 0].argsort().unfold(0, 2, 1)
        return torch.as_tensor(self._triangulation.simplices, dtype=torch.int64, device=self._points.device)

    @cached_property
    def _simplex_volumes(self) -> Tensor:
        corners = (self._points[part] for part in self._simplices.split(65536))
        determinants = torch.cat([torch.linalg.det(c[:, 1:] - c[:, :1]) for c in corners])
        return determinants.abs() / math.factorial(self.chain.dim)

    def _locate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return each query's simplex, or -1 outside the hull, and its nearest point."""
        if self.chain.dim > 1:
            found = self._triangulation.find_simplex(z.cpu().numpy())
            simplex = torch.as_tensor(found, dtype=torch.int64, device=z.device)
            return simplex, self.chain.reducer.nearest(z, self._points, 1)[:, 0]
        ends = self._points[self._simplices, 0]
        simplex = torch.searchsorted(ends[:, 1].contiguous(), z[:, 0].contiguous()).clamp_max(len(ends) - 1)
        closest = self._simplices[simplex, (ends[simplex] - z).abs().argmin(1)]
        return simplex.where((z[:, 0] > ends[0, 0]) & (z[:, 0] < ends[-1, 1]), -1), closest
