"""The common case in its shortest form: plain sums of the Gaussian kernel in the Euclidean metric."""

from torch import Tensor

from torch_mcde.reductions.backends.base import DERIVATIVE, VALUE, sum_channels
from torch_mcde.reductions.backends.torch_tiles.terms import LOG2_E
from torch_mcde.reductions.backends.torch_tiles.tiles import fill_skipped, tiles
from torch_mcde.reductions.pairs import Pairs, headroom
from torch_mcde.reductions.products import GaussianProduct, matmul

MIN_BASE_2_EXPONENT = -100  # about 1e-30; subnormal numbers would be slow


def gaussian_sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    """Take four steps a tile: a product that gives `log2 K`, a clamp, `exp2`, and the weights."""
    log_factor = headroom(pairs.kernel)
    left, right = GaussianProduct.of(pairs.x, pairs.y).factors(log_factor)
    left.mul_(LOG2_E)
    weights = pairs.log_w.exp()
    totals = pairs.x.new_zeros(sum_channels(with_derivative), len(pairs.x))
    for tile in tiles(pairs):
        exponent = matmul(left[tile.rows], right[tile.columns].T)
        fill_skipped(exponent, pairs, tile, MIN_BASE_2_EXPONENT)
        exponent.clamp_(MIN_BASE_2_EXPONENT, log_factor * LOG2_E)
        if with_derivative:
            value = exponent.exp2()
            channels = [value, exponent.mul_(value)]
        else:
            channels = [exponent.exp2_()]

        for total, terms in zip(totals, channels, strict=True):
            total[tile.rows].add_(matmul(terms, weights[tile.columns]))
            if tile.mirrored:
                total[tile.columns].add_(matmul(terms.T, weights[tile.rows]))
    if with_derivative:  # t dK/dt = K log K, and the exponent was (log K + log_factor) log2(e)
        totals[DERIVATIVE] = totals[DERIVATIVE] / LOG2_E - log_factor * totals[VALUE]
    return totals.T
