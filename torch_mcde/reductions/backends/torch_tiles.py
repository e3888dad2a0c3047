"""The torch back end: one cache-sized tile of pairs at a time, on any device. See `base.Backend`.

Euclidean distances come from the product `|x|² + |y|² - 2 x·y` where that is accurate enough. It is quick, but
cancels far from the origin. All others come from the differences `x - y`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.kernels import Metric, RadialKernel
from torch_mcde.reductions.backends.base import DERIVATIVE, FLOAT32_RADIUS_OF_DIFFERENCES, VALUE, sum_channels
from torch_mcde.reductions.pairs import Pairs, headroom, skipped_rdist

CPU_TILE_SIDE = 512  # a tile stays in the cache
GPU_TILE_SIDE = 4096

# When to use the product.
MAX_DIM_OF_DIFFERENCES = 8  # above this it pays for any kernel, not only the Gaussian
FLOAT32_RADIUS_OF_PRODUCT = 30.0  # in many dimensions it grows to twice the norm of a standard normal point
MAX_FLOAT64_SQUARE_NORM = 1e7
MIN_RELATIVE_RDIST = 1e-9  # a neighbour this near, relative to |x|², is lost in the product's rounding

# Subnormal numbers are slow, so exponents are clamped before they give any.
MIN_TERM = 1e-30
MIN_EXPONENT = -70  # just under log MIN_TERM
MIN_BASE_2_EXPONENT = -100  # just under log2 MIN_TERM
LOG2_E = math.log2(math.e)

# `nearest` takes whole rows at a time: about this many pairs, within these numbers of rows.
NEAREST_PAIRS = 2**20
NEAREST_MIN_ROWS = 16
NEAREST_MAX_ROWS = 512


class Tile(NamedTuple):
    """A rectangle of pairs."""

    rows: slice
    columns: slice
    mirrored: bool  # it also stands for its mirror image across the diagonal


def float32_radius(pairs: Pairs) -> float:
    if _is_euclidean_gaussian(pairs.kernel):
        if not _float32_matmul_is_exact():
            return 0.0
        return max(FLOAT32_RADIUS_OF_PRODUCT, 2 * math.sqrt(pairs.x.shape[1]))
    if _is_high_dimensional_euclidean(pairs):
        return 0.0  # the other kernels are too sensitive near distance zero for a product in float32
    return FLOAT32_RADIUS_OF_DIFFERENCES


def sums(pairs: Pairs, shift: Tensor | None, with_derivative: bool) -> Tensor:
    kernel = pairs.kernel
    if shift is None and _is_euclidean_gaussian(kernel) and _may_use_product(pairs):
        return _gaussian_sums(pairs, with_derivative)

    weights = pairs.log_w.exp()
    totals = pairs.x.new_zeros(sum_channels(with_derivative), len(pairs.x))
    for (rows, columns, mirrored), rdist in _tiles_with_distances(pairs):
        t = kernel.profile_argument(rdist)
        if shift is None:
            # The weights come in afterwards, so that a tile can serve its mirror image.
            value, slope = _evaluate(kernel, t, t.new_full((), headroom(kernel)))
        else:
            value, slope = _evaluate(kernel, t, pairs.log_w[columns] - shift[rows, None])
        channels = [value]
        if with_derivative:
            channels.append(slope * t)

        for total, terms in zip(totals, channels, strict=True):
            if shift is None:
                total[rows] += terms @ weights[columns]
            else:
                total[rows] += terms.sum(1)
            if mirrored:
                total[columns] += weights[rows] @ terms
    return totals.T


def max_log_terms(pairs: Pairs) -> Tensor:
    largest = torch.full_like(pairs.x[:, 0], -math.inf)
    for tile, rdist in _tiles_with_distances(pairs):
        t = pairs.kernel.profile_argument(rdist)
        log_terms = torch.add(pairs.log_w[tile.columns], t, alpha=-pairs.kernel.profile.rate)
        largest[tile.rows] = torch.maximum(largest[tile.rows], log_terms.amax(1))
    return largest


def gradients(pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    kernel = pairs.kernel
    factors_are_bounded = kernel.profile.power == 2 or kernel.for_mean_shift  # the others grow as 1 / d
    by_product = factors_are_bounded and _may_use_product(pairs)
    grad_x = torch.zeros_like(pairs.x)
    grad_y = torch.zeros_like(pairs.y)
    for tile, rdist in _tiles_with_distances(pairs):
        x = pairs.x[tile.rows]
        y = pairs.y[tile.columns]
        slope = _weighted_slopes(pairs, tile, rdist, factor, shift)
        pair_factor = kernel.gradient_factor(rdist, slope)
        if by_product:  # Σ_j f_ij (x_i - y_j) = x_i Σ_j f_ij - (f y)_i
            grad_x[tile.rows] += torch.addmm(pair_factor.sum(1, keepdim=True) * x, pair_factor, y, alpha=-1)
            grad_y[tile.columns] += torch.addmm(pair_factor.sum(0)[:, None] * y, pair_factor.T, x, alpha=-1)
        else:
            for axis in range(x.shape[1]):
                difference = x[:, axis, None] - y[:, axis]
                terms = kernel.metric.gradient_direction(difference, rdist) * pair_factor
                grad_x[tile.rows, axis] += terms.sum(1)
                grad_y[tile.columns, axis] -= terms.sum(0)
    return grad_x, grad_y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
    by_product = metric.is_euclidean and x.dtype == torch.float64
    indices, last_rdist = _brute_force_neighbours(x, y, k, metric, skip, by_product)
    if by_product:  # take differences where the product has cancelled
        square_norms = x.square().sum(1)
        cancelled = last_rdist + square_norms < MIN_RELATIVE_RDIST * square_norms
        rows = cancelled.nonzero()[:, 0]
        rows_skip = None if skip is None else skip[rows]
        indices[rows], _ = _brute_force_neighbours(x[rows], y, k, metric, rows_skip, by_product=False)
    return indices


def _brute_force_neighbours(
    x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None, by_product: bool
) -> tuple[Tensor, Tensor]:
    """Return the `(M, k)` neighbours, and the reduced distance to the last of them.

    The product leaves `|x|²` out of that distance, since it does not change a row's order.
    """
    indices = torch.empty(len(x), k, dtype=torch.int64, device=x.device)
    last_rdist = x.new_empty(len(x))
    y_square_norms = y.square().sum(1)
    height = max(NEAREST_MIN_ROWS, min(NEAREST_MAX_ROWS, NEAREST_PAIRS // len(y)))
    for start in range(0, len(x), height):
        rows = slice(start, start + height)
        if by_product:
            rdist = torch.addmm(y_square_norms, x[rows], y.T, alpha=-2)
        else:
            rdist = _rdist_by_differences(x[rows], y, metric)
        if skip is not None:
            rdist.scatter_(1, skip[rows, None], math.inf)
        smallest, indices[rows] = _smallest(rdist, k)
        last_rdist[rows] = smallest[:, -1]
    return indices, last_rdist


def _smallest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the `k` smallest values of each row, in order, and their columns."""
    if k == 1:
        return values.min(1, keepdim=True)
    return values.topk(k, largest=False)


def _gaussian_sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    """The common case in four steps a tile: a product that gives `log2 K`, a clamp, `exp2`, and the weights."""
    log_factor = headroom(pairs.kernel)
    left, right = _gaussian_factors(pairs.x, pairs.y, log_factor)
    weights = pairs.log_w.exp()
    totals = pairs.x.new_zeros(sum_channels(with_derivative), len(pairs.x))
    for tile in _tiles(pairs):
        exponent = left[tile.rows] @ right[tile.columns].T
        _fill_skipped(exponent, pairs, tile, MIN_BASE_2_EXPONENT)
        exponent.clamp_(MIN_BASE_2_EXPONENT, log_factor * LOG2_E)
        if with_derivative:
            value = exponent.exp2()
            channels = [value, exponent.mul_(value)]
        else:
            channels = [exponent.exp2_()]

        for total, terms in zip(totals, channels, strict=True):
            total[tile.rows].addmv_(terms, weights[tile.columns])
            if tile.mirrored:
                total[tile.columns].addmv_(terms.T, weights[tile.rows])
    if with_derivative:  # t dK/dt = K log K, and the exponent was (log K + log_factor) log2(e)
        totals[DERIVATIVE] = totals[DERIVATIVE] / LOG2_E - log_factor * totals[VALUE]
    return totals.T


def _gaussian_factors(x: Tensor, y: Tensor, log_factor: float) -> tuple[Tensor, Tensor]:
    """Append the norms to the points, so that `left @ right.T = (log_factor - |x - y|² / 2) log2(e)`."""
    x_term = log_factor - x.square().sum(1, keepdim=True) / 2
    y_term = y.square().sum(1, keepdim=True) * -0.5
    left = torch.cat([x, x_term, torch.ones_like(x_term)], 1) * LOG2_E
    right = torch.cat([y, torch.ones_like(y_term), y_term], 1)
    return left, right


def _weighted_slopes(pairs: Pairs, tile: Tile, rdist: Tensor, factor: Tensor, shift: Tensor) -> Tensor:
    """Return `factor_i w_j exp(-shift_i) dK/dt` for a tile, plus the same for its mirror image."""
    rows, columns, mirrored = tile
    t = pairs.kernel.profile_argument(rdist)
    slope = _slope(pairs.kernel, t, pairs.log_w[columns] - shift[rows, None])
    slope.mul_(factor[rows, None])
    if mirrored:
        mirror_slope = _slope(pairs.kernel, t, pairs.log_w[rows, None] - shift[columns])
        slope.addcmul_(mirror_slope, factor[columns])
    return slope


def _slope(kernel: RadialKernel, t: Tensor, log_factor: Tensor) -> Tensor:
    _, slope = _evaluate(kernel, t, log_factor)
    return slope


def _evaluate(kernel: RadialKernel, t: Tensor, log_factor: Tensor) -> tuple[Tensor, Tensor]:
    """`Profile.evaluate`, with exact zeros in place of results so small that they would be slow."""
    if not kernel.has_tails:
        return kernel.profile.evaluate(t, log_factor)
    rate = kernel.profile.rate
    exponent = torch.add(log_factor, t, alpha=-rate).clamp_(MIN_EXPONENT, headroom(kernel))
    value = exponent.mul_(LOG2_E).exp2_()
    torch.threshold_(value, MIN_TERM, 0.0)
    return value, value * -rate


def _tiles(pairs: Pairs) -> Iterator[Tile]:
    """Yield this process's tiles. For symmetric pairs, those are on and above the diagonal."""
    side = CPU_TILE_SIDE if pairs.x.device.type == "cpu" else GPU_TILE_SIDE
    width = side
    if not pairs.symmetric:  # with few rows, wider tiles keep the area
        width = side * side // min(side, len(pairs.x))
    for top in range(0, len(pairs.x), side)[pairs.share]:
        first_column = top if pairs.symmetric else 0
        for left in range(first_column, len(pairs.y), width):
            yield Tile(slice(top, top + side), slice(left, left + width), mirrored=pairs.symmetric and top != left)


def _tiles_with_distances(pairs: Pairs) -> Iterator[tuple[Tile, Tensor]]:
    """Yield each tile with its reduced distances, the skipped pairs put far away."""
    by_product = _may_use_product(pairs)
    far_away = skipped_rdist(pairs.x.dtype)
    for tile in _tiles(pairs):
        x = pairs.x[tile.rows]
        y = pairs.y[tile.columns]
        rdist = _rdist_by_product(x, y) if by_product else _rdist_by_differences(x, y, pairs.kernel.metric)
        _fill_skipped(rdist, pairs, tile, far_away)
        yield tile, rdist


def _fill_skipped(values: Tensor, pairs: Pairs, tile: Tile, fill: float) -> None:
    """Write `fill` into a tile's values wherever a row skips a column."""
    if pairs.symmetric:
        if tile.rows == tile.columns:
            values.fill_diagonal_(fill)
    elif pairs.skip is not None:
        # A row whose skipped column is in another tile writes a value back unchanged.
        column = pairs.skip[tile.rows, None] - tile.columns.start
        clamped = column.clamp(0, values.shape[1] - 1)
        values.scatter_(1, clamped, torch.where(column == clamped, fill, values.gather(1, clamped)))


def _rdist_by_product(x: Tensor, y: Tensor) -> Tensor:
    rdist = torch.addmm(y.square().sum(1), x, y.T, alpha=-2)
    return rdist.add_(x.square().sum(1, keepdim=True)).clamp_min_(0)


def _rdist_by_differences(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    distance = torch.cdist(x, y, metric.p, compute_mode="donot_use_mm_for_euclid_dist")
    return distance.square_() if metric.power == 2 else distance


def _may_use_product(pairs: Pairs) -> bool:
    gaussian = _is_euclidean_gaussian(pairs.kernel)
    if pairs.x.dtype == torch.float32:
        return gaussian  # rows beyond `float32_radius` are redone
    if not (gaussian or _is_high_dimensional_euclidean(pairs)):
        return False
    return float(pairs.x.square().sum(1).max()) < MAX_FLOAT64_SQUARE_NORM


def _is_euclidean_gaussian(kernel: RadialKernel) -> bool:
    return kernel.kernel_name == "gaussian" and kernel.metric.is_euclidean


def _is_high_dimensional_euclidean(pairs: Pairs) -> bool:
    return pairs.kernel.metric.is_euclidean and pairs.x.shape[1] > MAX_DIM_OF_DIFFERENCES


def _float32_matmul_is_exact() -> bool:
    try:
        return torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # the user set the precision for one library alone
        return False
