"""The torch back end: one cache-sized tile of pairs at a time, on any device. See `base.Backend`.

This file has the sums, `backward` their gradients, `steps` the mean shift and `neighbours` the nearest points.
They stand on:

- `terms`: from a tile's distances to its terms.
- `distances`: by a product or by differences, and the mending of the pairs for which a product cancels.
- `tiles`: the tiles, and the pairs that they skip.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from torch_mcde.reductions.backends.base import (
    DERIVATIVE,
    FLOAT32_RADIUS_OF_DIFFERENCES,
    VALUE,
    ShiftedSums,
    sum_channels,
)
from torch_mcde.reductions.backends.torch_tiles.backward import gradients
from torch_mcde.reductions.backends.torch_tiles.distances import (
    is_euclidean_gaussian,
    is_wide_euclidean,
    tiles_with_distances,
    uses_product,
)
from torch_mcde.reductions.backends.torch_tiles.neighbours import nearest
from torch_mcde.reductions.backends.torch_tiles.steps import shifted_steps
from torch_mcde.reductions.backends.torch_tiles.terms import LOG2_E, evaluate, online_softmax
from torch_mcde.reductions.backends.torch_tiles.tiles import Tile, fill_skipped
from torch_mcde.reductions.backends.torch_tiles.tiles import tiles as tiles_of
from torch_mcde.reductions.pairs import Pairs, headroom
from torch_mcde.reductions.products import GaussianProduct, matmul

__all__ = ["float32_radius", "gradients", "nearest", "shift_is_cheap", "shifted_steps", "shifted_sums", "sums"]

FLOAT32_RADIUS_OF_PRODUCT = 30.0  # in many dimensions it grows to twice the norm of a standard normal point
MIN_BASE_2_EXPONENT = -100  # about 1e-30; subnormal numbers would be slow
MIN_DIM_OF_CHEAP_SHIFT = 128  # from here on the distances cost far more than the search for the largest term


def float32_radius_of_product(dim: int) -> float:
    return max(FLOAT32_RADIUS_OF_PRODUCT, 2 * math.sqrt(dim))


def float32_radius(pairs: Pairs) -> float:
    if is_euclidean_gaussian(pairs.kernel):
        return float32_radius_of_product(pairs.x.shape[1])
    if is_wide_euclidean(pairs) and not pairs.kernel.has_tails:
        return 0.0  # a product in float64 is quicker than differences in float32
    return FLOAT32_RADIUS_OF_DIFFERENCES


def shift_is_cheap(pairs: Pairs) -> bool:
    return not pairs.symmetric and pairs.x.shape[1] >= MIN_DIM_OF_CHEAP_SHIFT


def sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    in_base_2 = is_euclidean_gaussian(pairs.kernel) and uses_product(pairs)
    tiles_with_terms = _gaussian_terms if in_base_2 else _terms
    weights = pairs.log_w.exp()  # they come in last, so that a tile can serve its mirror image
    totals = pairs.x.new_zeros(sum_channels(with_derivative), len(pairs.x))
    for (rows, columns, mirrored), channels in tiles_with_terms(pairs, with_derivative):
        for total, terms in zip(totals, channels, strict=True):
            total[rows].add_(matmul(terms, weights[columns]))
            if mirrored:
                total[columns].add_(matmul(terms.T, weights[rows]))
    if in_base_2 and with_derivative:  # t dK/dt = K log K, and the exponent was (log K + headroom) log2(e)
        totals[DERIVATIVE] = totals[DERIVATIVE] / LOG2_E - headroom(pairs.kernel) * totals[VALUE]
    return totals.T


def _terms(pairs: Pairs, with_derivative: bool) -> Iterator[tuple[Tile, list[Tensor]]]:
    kernel = pairs.kernel
    for tile, rdist in tiles_with_distances(pairs):
        t = kernel.profile_argument(rdist)
        value, slope = evaluate(kernel, t, t.new_full((), headroom(kernel)))
        yield tile, [value, slope * t] if with_derivative else [value]


def _gaussian_terms(pairs: Pairs, with_derivative: bool) -> Iterator[tuple[Tile, list[Tensor]]]:
    """The common case in three steps a tile: a product that gives `log2 K`, a clamp, and `exp2`."""
    log_factor = headroom(pairs.kernel)
    left, right = GaussianProduct.of(pairs.x, pairs.y).factors(log_factor)
    left.mul_(LOG2_E)
    for tile in tiles_of(pairs):
        exponent = matmul(left[tile.rows], right[tile.columns].T)
        fill_skipped(exponent, pairs, tile, MIN_BASE_2_EXPONENT)
        exponent.clamp_(MIN_BASE_2_EXPONENT, log_factor * LOG2_E)
        value = exponent.exp2() if with_derivative else exponent.exp2_()
        yield tile, [value, exponent.mul_(value)] if with_derivative else [value]


def shifted_sums(pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    result = ShiftedSums.of_no_terms(pairs, sum_channels(with_derivative))
    for tile, t, values, rescale in online_softmax(pairs, result.shift):
        totals = result.sums[tile.rows].mul_(rescale)
        totals[:, VALUE].add_(values.sum(1))
        if with_derivative:  # dK/dt = -rate K
            totals[:, DERIVATIVE].add_(values.mul_(t).sum(1), alpha=-pairs.kernel.profile.rate)
    return result
