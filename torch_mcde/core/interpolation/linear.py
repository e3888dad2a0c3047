"""The paper's f2: linear interpolation on the Delaunay triangulation, inside the convex hull."""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from torch_mcde.core.chain import ZeroDensityError
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation.base import Parameters, PiecewiseInterpolation
from torch_mcde.core.interpolation.triangulation import OUTSIDE, Triangulation
from torch_mcde.core.logspace import draw_indices, log_sum_exp


class Linear(PiecewiseInterpolation):
    """A point's volume is that of the simplices at it, over D + 1: in one dimension, the trapezoid rule."""

    def log_q(self, z: Tensor, parameters: Parameters) -> Tensor:
        mesh = self._triangulation
        log_degrees = self._log_degrees_of_vertices(parameters)

        simplex = mesh.locate(z.detach())
        shares = mesh.barycentric(z, simplex)
        contributes = (simplex != OUTSIDE)[:, None] & (shares > 0)
        terms = shares.where(contributes, 1.0).log() + log_degrees[mesh.simplices[simplex]]
        log_q = log_sum_exp(terms.where(contributes, -math.inf).T)

        # Rounding must neither push a stored point off the hull nor lend an isolated one its neighbours' degree.
        nearest = self._nearest_vertex(z.detach())
        rounding = 1e-12 * mesh.points.abs().amax(0)
        on_vertex = ((z.detach() - mesh.points[nearest]).abs() <= rounding).all(1)
        return log_degrees[nearest].where(on_vertex, log_q)

    def normalizer(self, parameters: Parameters) -> Normalizer:
        log_z = log_sum_exp(self.log_volumes + self.chain.log_degrees(parameters.log_h))
        if float(log_z.detach()) == -math.inf:
            raise ZeroDensityError()
        return Normalizer(log_z)

    def sample(self, n: int, parameters: Parameters, rng: np.random.Generator) -> Tensor:
        """``q`` is a mixture with a Dirichlet(1, …, 2, …, 1) density for each corner of each simplex."""
        mesh = self._triangulation
        corners = self.chain.dim + 1
        log_masses = self._log_degrees_of_vertices(parameters)[mesh.simplices] + mesh.volumes.log()[:, None]
        component = draw_indices(log_masses.flatten(), n, rng)
        simplex = component // corners
        corner = component % corners

        exponentials = log_masses.new_tensor(rng.standard_exponential((n, corners + 1)))
        gammas = exponentials[:, :corners].scatter_add(1, corner[:, None], exponentials[:, corners:])
        shares = gammas / exponentials.sum(1, keepdim=True)
        return (shares[..., None] * mesh.points[mesh.simplices[simplex]]).sum(1)

    @cached_property
    def log_volumes(self) -> Tensor:
        mesh = self._triangulation
        corners = self.chain.dim + 1
        rows = self.chain.distinct_rows[mesh.simplices.flatten()]
        shares = mesh.volumes.repeat_interleave(corners) / corners
        return shares.new_zeros(self.chain.size).index_add_(0, rows, shares).log()

    @cached_property
    def _triangulation(self) -> Triangulation:
        return Triangulation(self.chain.distinct.z)

    def _log_degrees_of_vertices(self, parameters: Parameters) -> Tensor:
        return self.chain.log_degrees(parameters.log_h)[self.chain.distinct_rows]

    def _nearest_vertex(self, z: Tensor) -> Tensor:
        if self.chain.dim == 1:
            return self._triangulation.nearest_on_line(z)
        return self.chain.reducer.nearest(z, self._triangulation.points, 1)[:, 0]
