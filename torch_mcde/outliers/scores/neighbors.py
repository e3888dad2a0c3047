"""The neighbours score, for embeddings: how far the chain must step from a row, beside its neighbours' own spacing.

One bandwidth cannot serve rows of many kinds: a wide one lets the common kinds swamp the rare ones, and a narrow one
makes the diffuse kinds look odd. So the bandwidth follows each row's nearest neighbour, and the step is measured in the
spacing of the points around it.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.core.whitening import shrink
from torch_mcde.inputs import check_neighbors, is_exporting, to_float64, where_float64_is
from torch_mcde.outliers.scores.base import Score
from torch_mcde.reductions.products import matmul
from torch_mcde.reductions.search import NeighborSearch

DEFAULT_NEIGHBORS = 10
KERNEL_WIDTH = 0.2  # 2 h², as a share of the squared distance to the nearest point
WIDE_SPACING = 0.9  # the quantile of the spacings that is added to each, so that near copies cannot shrink one to zero
ELLIPSOID_SHRINKAGE = 0.05
ELLIPSOID_SHARE = 0.99  # of the points lie inside it

_VALUES_AT_A_TIME = 2**20


class _Steps(NamedTuple):
    """The steps from M rows to their k nearest points, the nearest first."""

    places: Tensor  # (M, k), among the distinct points
    vectors: Tensor  # (M, k, D)
    squares: Tensor  # (M, k)

    def without_nearest(self, where: Tensor) -> "_Steps":
        """Drop the nearest point of the rows in this `(M,)` mask, and the farthest of the others."""
        kept = torch.arange(self.places.shape[1] - 1, device=where.device) + where[:, None]
        rows = torch.arange(len(where), device=where.device)[:, None]
        return _Steps(*(part[rows, kept] for part in self))


class NeighborScore(Score):
    """`√((‖E s‖² + E ‖s‖²) / spacing)`, where `s` is the chain's first step onto the k nearest points.

    The first term is small where the steps surround the row. The second keeps the score high midway between two groups,
    where they cancel. A point's spacing is its mean squared distance to its own k nearest. Copies count as one point.

    Neighbours hardly notice a row that strays in directions in which no point varies, as noise does. So outside the
    ellipsoid that holds nearly all points, the score grows with the Mahalanobis distance.

    The score's statistics are the spacings of the distinct points, in the order of their rows. Where the rows are
    whitened, the `(D, D)` map from that ellipsoid to the unit ball follows.
    """

    def of_points(self) -> tuple[Tensor, Tensor]:
        z = self.density.chain.z
        places = self._search.nearest(z, self._count + 1)
        is_only_copy = self._is_only_copy()
        spacings, squares, neighbors = [], [], []
        for rows in self.density.chain.indices.split(self._rows_at_a_time):
            steps = self._steps(z[rows], places[rows])
            spacings.append(steps.squares[:, 1:].mean(1))  # it is only used where the nearest is the point itself
            steps = steps.without_nearest(is_only_copy[rows])
            squares.append(_squared_step(steps, self._unwhitening(rows)))
            neighbors.append(steps.places)

        spacing = torch.cat(spacings)[self._distinct_rows]
        spacing = spacing + spacing.sort().values[int(WIDE_SPACING * (len(spacing) - 1))]
        scores = self._lengths(torch.cat(squares), spacing[torch.cat(neighbors)], self.density.points)
        if not self.density.coordinates.rotation.numel():
            return scores, spacing
        to_ball, radii = self._ellipsoid()
        return scores * radii.clamp_min(1), torch.cat([spacing, to_ball.flatten()])

    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        z, _ = self.density.coordinates.to_chain(x)
        places = self._search.nearest(z, self._count)
        batches = [(z, places)]  # an exported program leaves the number of rows open
        if not is_exporting():
            batches = list(zip(z.split(self._rows_at_a_time), places.split(self._rows_at_a_time), strict=True))
        squares = torch.cat([_squared_step(self._steps(*batch)) for batch in batches])
        scores = self._lengths(squares, to_float64(statistics[places]), x)
        if not self.density.coordinates.rotation.numel():
            return scores
        to_ball = statistics[-(z.shape[1] ** 2) :].view(z.shape[1], -1)
        in_ball = to_float64(matmul(z.clamp(-1e30, 1e30).to(to_ball.dtype), to_ball))
        return scores * torch.linalg.vector_norm(in_ball, dim=1).clamp_min(1)

    def mean_distances(self, count: int) -> Tensor:
        """Return each point's mean distance to so many other points, or to a quarter of them if that is fewer."""
        z = self.density.chain.z
        places = self._search.nearest(z, 1 + max(1, min(count, len(self._distinct_rows) // 4)))
        batches = zip(z.split(self._rows_at_a_time), places.split(self._rows_at_a_time), strict=True)
        return torch.cat([self._steps(*batch).squares[:, 1:].sqrt().mean(1) for batch in batches])

    def settle(self) -> None:
        _ = self._search, self._count

    def _steps(self, z: Tensor, places: Tensor) -> _Steps:
        vectors = self._search.points[places] - z[:, None]
        return _Steps(places, vectors, vectors.square().sum(2))

    def _lengths(self, squares: Tensor, spacings: Tensor, x: Tensor) -> Tensor:
        """A row that has left the points' subspace must step back into it too."""
        squares = squares + 2 * self.density.coordinates.squared_distance_from_subspace(x)
        return (squares / spacings.mean(1)).sqrt()

    def _ellipsoid(self) -> tuple[Tensor, Tensor]:
        """Return the map to the unit ball, and each point's distance from its centre under the other points' map."""
        z = self.density.chain.z
        takes_part = (self.density.point_set.weights > 0) & ~extreme_rows(z)
        inside = z[takes_part]
        covariance = to_float64(where_float64_is(inside.T @ inside / len(inside)))
        root = torch.linalg.cholesky(shrink(covariance, ELLIPSOID_SHRINKAGE))
        whitening = torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False).T.to(z)
        squares = (z @ whitening).square().sum(1)

        # The Sherman-Morrison formula takes each point out of the mean, the covariance and the whitening before that.
        through_whitening = float(covariance.diagonal().mean()) * (1 - self.density.coordinates.shrinkage)
        weight_of_covariance = 1 - ELLIPSOID_SHRINKAGE + ELLIPSOID_SHRINKAGE * through_whitening
        stretch = 1 + to_float64(takes_part) / (len(inside) - 1)
        leverage = weight_of_covariance * takes_part / len(inside) * stretch * squares
        radii = stretch * (squares / (1 - leverage).clamp_min(1e-4)).sqrt()
        edge = radii[takes_part].sort().values[int(ELLIPSOID_SHARE * len(inside))]
        return whitening / edge, radii / edge

    def _unwhitening(self, rows: Tensor) -> Tensor | None:
        """Return `u` for these points: a whitening of the others gives a step `v` the square `‖v‖² + (u·v)²`.

        That is the Sherman-Morrison formula. Without it, the fitted rows would score lower than new ones.
        """
        coordinates = self.density.coordinates
        if not coordinates.rotation.numel():
            return None
        z = self.density.chain.z[rows]
        has_weight = self.density.point_set.weights[rows] > 0
        share = (1 - coordinates.shrinkage) * has_weight / (len(self.density.weighted_rows) - 1)  # in the covariance
        leverage = share * z.square().sum(1)
        return z * (share / (1 - leverage).clamp_min(1e-3)).sqrt()[:, None]

    def _is_only_copy(self) -> Tensor:
        """Return the mask of the points that have weight, and no copy that has."""
        chain = self.density.chain
        groups = chain.indices if chain.groups is None else chain.groups
        has_weight = self.density.point_set.weights > 0
        copies = torch.bincount(groups[has_weight], minlength=chain.size)
        return has_weight & (copies[groups] == 1)

    @cached_property
    def _distinct_rows(self) -> Tensor:
        return self.density.chain.distinct_rows.sort().values

    @cached_property
    def _search(self) -> NeighborSearch:
        chain = self.density.chain
        points = chain.z if len(self._distinct_rows) == chain.size else chain.z[self._distinct_rows]
        return NeighborSearch.of(points, chain.reducer)

    @cached_property
    def _count(self) -> int:
        """`k`, unless there are fewer other points."""
        if self.k is not None:
            check_neighbors(self.k, len(self.density.points))
        return min(self.k or DEFAULT_NEIGHBORS, len(self._distinct_rows) - 1)

    @property
    def _rows_at_a_time(self) -> int:
        return max(1, _VALUES_AT_A_TIME // (self._count * self.density.chain.dim))


def _squared_step(steps: _Steps, unwhitening: Tensor | None = None) -> Tensor:
    """Return `‖E s‖² + E ‖s‖²`."""
    vectors, squares = steps.vectors, steps.squares
    if unwhitening is not None:
        extra = vectors @ unwhitening[:, :, None]
        vectors = torch.cat([vectors, extra], dim=2)
        squares = squares + extra[:, :, 0].square()
    nearest = squares.amin(1, keepdim=True)
    width = (KERNEL_WIDTH * nearest).clamp_min(1e-30)  # on a stored point, the chain stays there
    probabilities = ((nearest - squares) / width).softmax(1)
    mean_step = (probabilities[:, :, None] * vectors).sum(1)
    return mean_step.square().sum(1) + (probabilities * squares).sum(1)
