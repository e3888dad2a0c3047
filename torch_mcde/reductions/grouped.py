"""Gaussian sums over groups of points, where each group measures distances in a frame of its own.

A query `x` lies at `z_g = (x - origin_g) @ whitener_g` in the frame of group `g`. For a bandwidth `h`, and a factor
`a` that draws the points toward their origins, the sum is

    Σ_g Σ_{j in g} w_j exp(-|z_g - a y_j|² / 2h²).

A large sum goes to the `Reducer`, group by group. Hundreds of small groups would spend their time on those calls, so
their points are also laid out in tiles of one size, for a single batched product.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_mcde.inputs import in_chunks, is_exporting, values_are_readable
from torch_mcde.reductions.products import may_be_rounded
from torch_mcde.reductions.reducer import Reducer

MAX_PAIRS_OF_SMALL_GROUP = 2**17  # on average; above this, a back end's pass pays for its start
TILED_ELEMENTS = 2**19  # of the largest tensor in one batched step
REDUCED_ELEMENTS = 2**22  # of the groups' results, in one round of calls to the reducer
MAX_TILE_SIZE = 128
_MIN_EXPONENT = -60.0
_COORDINATE_LIMIT_POWER = 0.4  # of a dtype's largest number


class Tiles(NamedTuple):
    """`T` tiles of `B` places. Each holds points of one group, and a group's last tile is filled up."""

    points: Tensor  # (T, B), the index of the point at each place
    is_filler: Tensor  # (T, B)
    groups: Tensor  # (T,), the group of each tile
    spans: list[tuple[int, int]]  # where each group's points start and stop, among the T B places

    @classmethod
    def of(cls, groups: Tensor) -> Self:
        """Lay out points by their `(N,)` groups, which count from zero. None may be empty."""
        sizes = groups.bincount().tolist()
        tile_size = min(MAX_TILE_SIZE, math.ceil(len(groups) / len(sizes) / 2))
        tile_groups: list[int] = []
        spans = []
        for group, size in enumerate(sizes):
            start = len(tile_groups) * tile_size
            spans.append((start, start + size))
            tile_groups += [group] * math.ceil(size / tile_size)

        owners = groups.new_tensor(tile_groups)
        stops = groups.new_tensor([stop for _, stop in spans])
        places = torch.arange(len(owners) * tile_size, device=groups.device).view(-1, tile_size)
        is_filler = places >= stops[owners, None]
        points = torch.zeros_like(places).masked_scatter(~is_filler, groups.argsort(stable=True))
        return cls(points, is_filler, owners, spans)


@dataclass(frozen=True, eq=False)
class Groups:
    """Points in their groups' frames.

    Attributes:
        origins: `(G, D)`.
        whiteners: `(G, D, D)`.
        tiles: The layout of the next two.
        y: The `(T, B, D)` points.
        square_norms: Their `(T, B)` squared lengths.
        log_w: Their `(T, B)` log weights, which are -inf for fillers.
        log_totals: `(G,)`, the log weight of each group.
    """

    origins: Tensor
    whiteners: Tensor
    tiles: Tiles
    y: Tensor
    square_norms: Tensor
    log_w: Tensor
    log_totals: Tensor

    def in_frames(self, x: Tensor) -> Tensor:
        """Return `(M, D)` queries in all frames, as `(G, M, D)`."""
        return (x - self.origins[:, None]) @ self.whiteners

    def leading(self, dim: int) -> "Groups":
        """Return the groups in their first `dim` coordinates. The whiteners must be upper triangular."""
        whiteners = self.whiteners[:, :dim, :dim]
        y = self.y[:, :, :dim]
        return replace(self, origins=self.origins[:, :dim], whiteners=whiteners, y=y, square_norms=y.square().sum(2))

    def log_sums(self, x: Tensor, factors: Sequence[float], log_h: Tensor, reducer: Reducer) -> Tensor:
        """Return the `(M, H)` log sums at `(M, D)` queries, for `H` pairs of a factor and a log bandwidth.

        It has the derivatives of `Reducer.log_sum`, in memory linear in the queries.
        """
        n_groups, dim = self.origins.shape
        if is_exporting() or self._is_small(x, factors, reducer):
            elements = max(self.log_w.numel(), len(self.y) * dim) if any(factors) else n_groups * dim
            tiled = functools.partial(self._tiled, factors=factors, log_h=log_h, dtype=_product_dtype(x, reducer))
            return in_chunks(tiled, x, size=max(16, TILED_ELEMENTS // elements))
        reduced = functools.partial(self._reduced, factors=factors, log_h=log_h, reducer=reducer)
        return in_chunks(reduced, x, size=REDUCED_ELEMENTS // n_groups)

    def log_terms(self, z: Tensor, factor: float, log_h: Tensor) -> Tensor:
        """Return one sum's `(T, B, M)` log terms, at queries that are `in_frames`.

        With a factor of zero a group's points coincide, and its terms are joined: they are `(G, 1, M)`.
        """
        precision = (-2 * log_h).exp()
        query_terms = z.square().sum(2) * (precision / -2)
        if factor == 0:
            return (query_terms + self.log_totals[:, None])[:, None]
        of_tiles = self.tiles.groups
        return self._terms_of_points(z[of_tiles], factor, precision) + query_terms[of_tiles, None]

    def _terms_of_points(self, z_of_tiles: Tensor, factor: float, precision: Tensor) -> Tensor:
        """Return the log terms without `-|z|² / 2h²`, in the dtype of the `(T, M, D)` queries."""
        offsets = self.log_w - self.square_norms * (factor**2 * precision / 2)
        scaled = z_of_tiles * (factor * precision).to(z_of_tiles.dtype)
        return torch.baddbmm(offsets[:, :, None].to(scaled.dtype), self.y.to(scaled.dtype), scaled.mT)

    def _is_small(self, x: Tensor, factors: Sequence[float], reducer: Reducer) -> bool:
        if not any(factors) or len(x) == 0:
            return True
        if reducer.backend != "auto" or len(self.origins) == 1:
            return False
        return len(x) * self.log_w.numel() <= MAX_PAIRS_OF_SMALL_GROUP * len(self.origins)

    def _tiled(self, x: Tensor, factors: Sequence[float], log_h: Tensor, dtype: torch.dtype) -> Tensor:
        """Only the sum within each tile is taken in `dtype`. What can be large, `|z|²`, is added afterwards."""
        z = self.in_frames(x)
        square_norms = z.square().sum(2)
        if any(factors):
            limit = torch.finfo(dtype).max ** _COORDINATE_LIMIT_POWER
            z_of_tiles = z.clamp(-limit, limit).to(dtype)[self.tiles.groups]

        log_sums = []
        for factor, precision in zip(factors, (-2 * log_h).exp().unbind(), strict=True):
            query_terms = square_norms * (precision / -2)
            if factor == 0:
                terms = query_terms + self.log_totals[:, None]
            else:
                terms = _log_sum_exp(self._terms_of_points(z_of_tiles, factor, precision), 1)
                terms = terms + query_terms[self.tiles.groups]
            log_sums.append(_log_sum_exp(terms, 0))
        return torch.stack(log_sums, 1)

    def _reduced(self, x: Tensor, factors: Sequence[float], log_h: Tensor, reducer: Reducer) -> Tensor:
        all_y = self.y.flatten(0, 1)
        all_log_w = self.log_w.flatten()
        log_sums = []
        for group, (start, stop) in enumerate(self.tiles.spans):
            z = (x - self.origins[group]) @ self.whiteners[group]
            square_norms = z.square().sum(1)
            log_shares = all_log_w[start:stop].detach().log_softmax(0)
            for factor, own_log_h in zip(factors, log_h.unbind(), strict=True):
                if factor == 0:
                    log_sums.append(square_norms * ((-2 * own_log_h).exp() / -2))
                else:
                    log_sums.append(reducer.log_sum(z, factor * all_y[start:stop], own_log_h, log_shares))
        by_group = torch.stack(log_sums).view(len(self.origins), len(factors), len(x))
        return _log_sum_exp(by_group + self.log_totals[:, None, None], 0).T


def _product_dtype(x: Tensor, reducer: Reducer) -> torch.dtype:
    """Return the caller's dtype, unless a product in it could be rounded further."""
    if is_exporting() or may_be_rounded(x.new_empty(0, dtype=reducer.dtype)):
        return x.dtype
    return reducer.dtype


def _log_sum_exp(terms: Tensor, dim: int) -> Tensor:
    """Return `terms.logsumexp(dim)`, and overwrite `terms`. No `exp` underflows, which is many times slower."""
    largest = terms.detach().amax(dim, keepdim=True)
    if terms.requires_grad or not values_are_readable():
        powers = (terms - largest).clamp_min(_MIN_EXPONENT).exp()
    else:
        powers = terms.sub_(largest).clamp_min_(_MIN_EXPONENT).exp_()
    return powers.sum(dim).log() + largest.squeeze(dim)
