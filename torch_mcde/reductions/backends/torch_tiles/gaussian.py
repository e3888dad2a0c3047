"""The common case in its shortest form: plain sums of the Gaussian kernel in the Euclidean metric."""

import torch
from torch import Tensor

from torch_mcde.reductions.backends.base import DERIVATIVE, VALUE, sum_channels
from torch_mcde.reductions.backends.torch_tiles.products import matmul
from torch_mcde.reductions.backends.torch_tiles.terms import LOG2_E
from torch_mcde.reductions.backends.torch_tiles.tiles import fill_skipped, tiles
from torch_mcde.reductions.pairs import Pairs, headroom

MIN_BASE_2_EXPONENT = -100  # about 1e-30; subnormal numbers would be slow


def gaussian_sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    """Take four steps a tile: a product that gives `log2 K`, a clamp, `exp2`, and the weights."""
    log_factor = headroom(pairs.kernel)
    left, right = _gaussian_factors(pairs.x, pairs.y, log_factor)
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


def _gaussian_factors(x: Tensor, y: Tensor, log_factor: float) -> tuple[Tensor, Tensor]:
    """Append the norms to the points, so that `left @ right.T = (log_factor - |x - y|² / 2) log2(e)`."""
    x_term = log_factor - x.square().sum(1, keepdim=True) / 2
    y_term = y.square().sum(1, keepdim=True) * -0.5
    left = torch.cat([x, x_term, torch.ones_like(x_term)], 1) * LOG2_E
    right = torch.cat([y, torch.ones_like(y_term), y_term], 1)
    return left, right
