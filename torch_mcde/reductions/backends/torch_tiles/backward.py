"""The gradients of the sums in the points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.kernels import Metric
from torch_mcde.reductions.backends.torch_tiles.distances import (
    in_batches,
    near_pairs,
    tiles_with_distances,
    uses_product,
)
from torch_mcde.reductions.backends.torch_tiles.terms import evaluate
from torch_mcde.reductions.backends.torch_tiles.tiles import Tile
from torch_mcde.reductions.pairs import Pairs
from torch_mcde.reductions.products import addmm

MIN_RELATIVE_DISTANCE = 0.01  # of |x|: a product would lose two digits of a nearer pair's x - y


class _Side(NamedTuple):
    """The rows or the columns of a tile."""

    points: Tensor
    grad: Tensor  # a view of the total


def gradients(pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    kernel = pairs.kernel
    by_product = uses_product(pairs)
    factors_are_bounded = kernel.profile.power == 2  # the others grow as 1 / d
    grad_x = torch.zeros_like(pairs.x)
    grad_y = torch.zeros_like(pairs.y)
    for tile, rdist in tiles_with_distances(pairs):
        x = _Side(pairs.x[tile.rows], grad_x[tile.rows])
        y = _Side(pairs.y[tile.columns], grad_y[tile.columns])
        slope = _weighted_slopes(pairs, tile, rdist, factor, shift)
        pair_factor = kernel.gradient_factor(rdist, slope)
        if by_product:
            if not factors_are_bounded:
                _take_out_near_pairs(x, y, pair_factor, rdist)
            _add_by_product(x, y, pair_factor)
        else:
            _add_by_differences(x, y, pair_factor, rdist, kernel.metric)
    return grad_x, grad_y


def _weighted_slopes(pairs: Pairs, tile: Tile, rdist: Tensor, factor: Tensor, shift: Tensor) -> Tensor:
    """Return `factor_i w_j exp(-shift_i) dK/dt` for a tile, plus the same for its mirror image."""
    rows, columns, mirrored = tile
    t = pairs.kernel.profile_argument(rdist)
    _, slope = evaluate(pairs.kernel, t, pairs.log_w[columns] - shift[rows, None])
    slope.mul_(factor[rows, None])
    if mirrored:
        _, mirror_slope = evaluate(pairs.kernel, t, pairs.log_w[rows, None] - shift[columns])
        slope.addcmul_(mirror_slope, factor[columns])
    return slope


def _add_by_product(x: _Side, y: _Side, pair_factor: Tensor) -> None:
    """Use `Σ_j f_ij (x_i - y_j) = x_i Σ_j f_ij - (f y)_i`."""
    x.grad.add_(addmm(pair_factor.sum(1, keepdim=True) * x.points, pair_factor, y.points, alpha=-1))
    y.grad.add_(addmm(pair_factor.sum(0)[:, None] * y.points, pair_factor.T, x.points, alpha=-1))


def _take_out_near_pairs(x: _Side, y: _Side, pair_factor: Tensor, rdist: Tensor) -> None:
    """Add the gradients of near pairs from their differences, and set their factors to zero."""
    limits = MIN_RELATIVE_DISTANCE**2 * x.points.square().sum(1)
    near_rows, near_columns = near_pairs(rdist, limits)
    for rows, columns in in_batches(near_rows, near_columns, x.points.shape[1]):
        terms = (x.points[rows] - y.points[columns]) * pair_factor[rows, columns, None]
        x.grad.index_add_(0, rows, terms)
        y.grad.index_add_(0, columns, terms, alpha=-1)
        pair_factor[rows, columns] = 0


def _add_by_differences(x: _Side, y: _Side, pair_factor: Tensor, rdist: Tensor, metric: Metric) -> None:
    for axis in range(x.points.shape[1]):
        difference = x.points[:, axis, None] - y.points[:, axis]
        terms = metric.gradient_direction(difference, rdist) * pair_factor
        x.grad[:, axis] += terms.sum(1)
        y.grad[:, axis] -= terms.sum(0)
