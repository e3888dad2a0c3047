"""The torch back end: one cache-sized tile of pairs at a time, on any device. See `base.Backend`.

This file has the sums, `backward` their gradients, `steps` the mean shift and `neighbours` the nearest points.
They stand on:

- `gaussian`: a shorter way to the most common sum.
- `terms`: from a tile's distances to its terms.
- `distances`: by a product or by differences, and the mending of the pairs for which a product cancels.
- `tiles`: the tiles, and the pairs that they skip.
"""

import math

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
from torch_mcde.reductions.backends.torch_tiles.gaussian import gaussian_sums
from torch_mcde.reductions.backends.torch_tiles.neighbours import nearest
from torch_mcde.reductions.backends.torch_tiles.steps import shifted_steps
from torch_mcde.reductions.backends.torch_tiles.terms import evaluate, online_softmax
from torch_mcde.reductions.pairs import Pairs, headroom
from torch_mcde.reductions.products import matmul

__all__ = ["float32_radius", "gradients", "nearest", "shift_is_cheap", "shifted_steps", "shifted_sums", "sums"]

FLOAT32_RADIUS_OF_PRODUCT = 30.0  # in many dimensions it grows to twice the norm of a standard normal point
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
    kernel = pairs.kernel
    if is_euclidean_gaussian(kernel) and uses_product(pairs):
        return gaussian_sums(pairs, with_derivative)

    weights = pairs.log_w.exp()  # they come in last, so that a tile can serve its mirror image
    totals = pairs.x.new_zeros(sum_channels(with_derivative), len(pairs.x))
    for (rows, columns, mirrored), rdist in tiles_with_distances(pairs):
        t = kernel.profile_argument(rdist)
        value, slope = evaluate(kernel, t, t.new_full((), headroom(kernel)))
        channels = [value]
        if with_derivative:
            channels.append(slope * t)

        for total, terms in zip(totals, channels, strict=True):
            total[rows] += matmul(terms, weights[columns])
            if mirrored:
                total[columns] += matmul(terms.T, weights[rows])
    return totals.T


def shifted_sums(pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    result = ShiftedSums.of_no_terms(pairs, sum_channels(with_derivative))
    for tile, t, values, rescale in online_softmax(pairs, result.shift):
        totals = result.sums[tile.rows].mul_(rescale)
        totals[:, VALUE].add_(values.sum(1))
        if with_derivative:  # dK/dt = -rate K
            totals[:, DERIVATIVE].add_(values.mul_(t).sum(1), alpha=-pairs.kernel.profile.rate)
    return result
