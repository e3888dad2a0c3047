"""The Delaunay triangulation of distinct points, as tensors."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

# The most points for each dimension. Each limit is about five million simplices, or minutes in Qhull.
MAX_POINTS = {1: math.inf, 2: 2_000_000, 3: 700_000, 4: 150_000, 5: 25_000, 6: 5_000}
OUTSIDE = -1  # the simplex of a query beyond the convex hull

_SIMPLICES_AT_A_TIME = 65536


class Triangulation:
    """The simplices between ``(N, D)`` points. In one dimension they are the intervals between neighbours.

    Attributes:
        simplices: ``(S, D + 1)`` indices of the points.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.dim = points.shape[1]
        if self.dim == 1:
            self.simplices = points[:, 0].argsort().unfold(0, size=2, step=1)
        else:
            self._qhull = _delaunay(points)
            self.simplices = torch.as_tensor(self._qhull.simplices, dtype=torch.int64, device=points.device)

    @cached_property
    def volumes(self) -> Tensor:
        """The ``(S,)`` volumes of the simplices."""
        determinants = []
        for simplices in self.simplices.split(_SIMPLICES_AT_A_TIME):
            corners = self.points[simplices]
            determinants.append(torch.linalg.det(corners[:, 1:] - corners[:, :1]))
        return torch.cat(determinants).abs() / math.factorial(self.dim)

    def locate(self, z: Tensor) -> Tensor:
        """Return the simplex that holds each of ``(M, D)`` queries, or `OUTSIDE`."""
        if self.dim > 1:
            found = self._qhull.find_simplex(z.cpu().numpy())
            return torch.as_tensor(found, dtype=torch.int64, device=z.device)
        inside = (z[:, 0] > self.points.min()) & (z[:, 0] < self.points.max())
        return self._nearest_interval(z).where(inside, OUTSIDE)

    def nearest_on_line(self, z: Tensor) -> Tensor:
        """Return the nearest point to each query in one dimension, where a search is enough to find it."""
        ends = self.simplices[self._nearest_interval(z)]
        nearer_end = (self.points[ends, 0] - z).abs().argmin(1, keepdim=True)
        return ends.gather(1, nearer_end)[:, 0]

    def barycentric(self, z: Tensor, simplex: Tensor) -> Tensor:
        """Return the ``(M, D + 1)`` weights of each query's corners. Outside they are finite, and mean nothing."""
        corners = self.points[self.simplices[simplex]]
        edges = (corners[:, 1:] - corners[:, :1]).mT
        identity = torch.eye(self.dim, dtype=z.dtype, device=z.device)
        edges = edges.where((simplex != OUTSIDE)[:, None, None], identity)
        along_edges = torch.linalg.solve(edges, z - corners[:, 0])
        return torch.cat([1 - along_edges.sum(1, keepdim=True), along_edges], 1)

    def _nearest_interval(self, z: Tensor) -> Tensor:
        upper_ends = self.points[self.simplices[:, 1], 0]
        return torch.searchsorted(upper_ends, z[:, 0].contiguous()).clamp_max(len(upper_ends) - 1)


def _delaunay(points: Tensor) -> Any:
    from scipy.spatial import Delaunay, QhullError

    n, dim = points.shape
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
        return Delaunay(points.cpu().numpy())
    except QhullError as error:
        raise ValueError(
            f'interpolation="linear" cannot triangulate {n} distinct points in {dim} dimensions: they are '
            'too few, or too near to a lower-dimensional plane. Use interpolation="smooth".'
        ) from error
