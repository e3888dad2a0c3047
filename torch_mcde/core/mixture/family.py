"""Regions with shapes of their own, and Gaussian kernels of those shapes on their rows."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.mixture.maps import ColumnMap
from torch_mcde.inputs import where_float64_is
from torch_mcde.reductions import Groups, Reducer, Tiles


class Regions(NamedTuple):
    """The means and covariances of ``R`` regions, in mapped columns."""

    means: Tensor  # (R, D)
    roots: Tensor  # (R, D, D), lower triangular: a covariance is root @ root.T

    @property
    def log_dets(self) -> Tensor:
        """``(R,)``, of the roots."""
        return self.roots.diagonal(dim1=1, dim2=2).log().sum(1)

    def whiteners(self) -> Tensor:
        """Return the upper triangular matrices that give ``(u - mean) @ whitener`` unit covariance."""
        identity = torch.eye(self.means.shape[1], dtype=self.roots.dtype, device=self.roots.device)
        return torch.linalg.solve_triangular(self.roots.mT, identity, upper=True)

    def select(self, columns: list[int]) -> "Regions":
        """Return the regions in these columns, in this order."""
        rows = where_float64_is(self.roots[:, columns]).double()
        roots = torch.linalg.cholesky(rows @ rows.mT)
        return Regions(self.means[:, columns], roots.to(self.roots))


class Kernels(NamedTuple):
    """The ``N`` rows that a family puts kernels on."""

    sources: Tensor  # (N,), their places among the stored points
    u: Tensor  # (N, D), mapped
    weights: Tensor  # (N,)
    labels: Tensor  # (N,), their regions


class Member(NamedTuple):
    """One way to put kernels on a family's rows: row ``u`` gets ``N(μ + factor (u - μ), width² Σ)``."""

    width: float
    factor: float
    log_weight: float

    @classmethod
    def keeping_variance(cls, width: float, log_weight: float = 0.0) -> "Member":
        """Draw the kernels toward the region's mean, by as much as they widen it. From a width of 1 they coincide."""
        return cls(width, math.sqrt(max(0.0, 1 - width**2)), log_weight)


@dataclass(frozen=True, eq=False)
class Family:
    """The members of a mixture that share a column map and regions. Make it with `of`.

    Attributes:
        column_map: From the user's units to those of the rest.
        regions: Their means and covariances.
        rows: The ``(T, B, D)`` mapped rows, in tiles.
        log_w: Their ``(T, B)`` log weights, which sum to one.
        groups: The same rows, whitened. Their weights there include each region's determinant.
        sources: The ``(T, B)`` places of the rows among the stored points.
        members: The widths of the kernels, with their weights in the mixture.
    """

    column_map: ColumnMap
    regions: Regions
    rows: Tensor
    log_w: Tensor
    groups: Groups
    sources: Tensor
    members: list[Member]

    @staticmethod
    def of(column_map: ColumnMap, regions: Regions, kernels: Kernels, members: list[Member]) -> "Family":
        """Return the family of these kernels. No region may be without any."""
        tiles = Tiles.of(kernels.labels)
        log_w = (kernels.weights / kernels.weights.sum()).log()[tiles.points].masked_fill(tiles.is_filler, -math.inf)
        rows = kernels.u[tiles.points]
        groups = _whitened(regions, tiles, rows, log_w)
        return Family(column_map, regions, rows, log_w, groups, kernels.sources[tiles.points], members)

    def select(self, columns: list[int]) -> "Family":
        """Return the marginal of these columns, in this order."""
        regions = self.regions.select(columns)
        rows = self.rows[:, :, columns]
        groups = _whitened(regions, self.groups.tiles, rows, self.log_w)
        return replace(self, column_map=self.column_map.select(columns), regions=regions, rows=rows, groups=groups)

    def with_points(self, x: Tensor) -> "Family":
        """Return the family on these ``(N, D)`` rows, in the user's units, and differentiable in them."""
        rows, _ = self.column_map.forward(x[self.sources])
        return replace(self, rows=rows, groups=_whitened(self.regions, self.groups.tiles, rows, self.log_w))

    @property
    def factors(self) -> list[float]:
        return [member.factor for member in self.members]

    def log_widths(self, log_scale: Tensor) -> Tensor:
        """Return the members' ``(H,)`` log widths, all moved by ``log_scale``."""
        return log_scale + log_scale.new_tensor([math.log(member.width) for member in self.members])

    def log_peaks(self, log_scale: Tensor, dim: int) -> Tensor:
        """Return ``(H,)`` values: the log of each member's weight, over its kernel's integral in ``dim`` columns."""
        log_weights = log_scale.new_tensor([member.log_weight for member in self.members])
        return log_weights - dim * (self.log_widths(log_scale) + math.log(2 * math.pi) / 2)

    def log_prob(self, x: Tensor, log_scale: Tensor, reducer: Reducer) -> Tensor:
        """Return ``(M, H)`` values: the log of each member's weight times its density, at ``(M, D)`` rows."""
        u, log_slopes = self.column_map.forward(x)
        log_sums = self.groups.log_sums(u, self.factors, self.log_widths(log_scale), reducer)
        return log_sums + self.log_peaks(log_scale, x.shape[1]) + log_slopes.sum(1, keepdim=True)


def _whitened(regions: Regions, tiles: Tiles, rows: Tensor, log_w: Tensor) -> Groups:
    whiteners = regions.whiteners()
    y = (rows - regions.means[tiles.groups, None]) @ whiteners[tiles.groups]
    totals = log_w.new_zeros(len(whiteners)).index_add(0, tiles.groups, log_w.exp().sum(1))
    log_dets = regions.log_dets
    log_w = log_w - log_dets[tiles.groups, None]
    return Groups(regions.means, whiteners, tiles, y, y.square().sum(2), log_w, totals.log() - log_dets)
