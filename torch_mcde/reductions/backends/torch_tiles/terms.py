"""From a tile's distances to its terms, without subnormal numbers, which are slow."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.backends.torch_tiles.distances import tiles_with_distances
from torch_mcde.reductions.backends.torch_tiles.tiles import Tile
from torch_mcde.reductions.pairs import Pairs, headroom

MIN_TERM = 1e-30
MIN_EXPONENT = -70  # just under log MIN_TERM
LOG2_E = math.log2(math.e)


class ShiftedTerms(NamedTuple):
    """The terms of a tile, relative to the largest one that each row has had so far."""

    tile: Tile
    t: Tensor
    values: Tensor  # w K exp(-shift)
    rescale: Tensor  # (rows, 1): the factor that brings the rows' earlier totals to the new shift


def evaluate(kernel: RadialKernel, t: Tensor, log_factor: Tensor) -> tuple[Tensor, Tensor]:
    """`Profile.evaluate`, with exact zeros in place of tiny results."""
    if not kernel.has_tails:
        return kernel.profile.evaluate(t, log_factor)
    rate = kernel.profile.rate
    value = _exp_in_place(torch.add(log_factor, t, alpha=-rate), headroom(kernel))
    return value, value * -rate


def online_softmax(pairs: Pairs, shift: Tensor) -> Iterator[ShiftedTerms]:
    """Yield the terms of each tile, and keep the log of each row's largest one in `shift`, which starts at -inf."""
    kernel = pairs.kernel
    for tile, rdist in tiles_with_distances(pairs):
        t = kernel.profile_argument(rdist)
        log_terms = torch.add(pairs.log_w[tile.columns], t, alpha=-kernel.profile.rate)
        new_shift = torch.maximum(shift[tile.rows], log_terms.amax(1))
        rescale = _exp_in_place(shift[tile.rows] - new_shift)
        shift[tile.rows] = new_shift
        values = _exp_in_place(log_terms.sub_(new_shift[:, None]))
        yield ShiftedTerms(tile, t, values, rescale[:, None])


def _exp_in_place(exponent: Tensor, max_exponent: float = 0.0) -> Tensor:
    value = exponent.clamp_(MIN_EXPONENT, max_exponent).mul_(LOG2_E).exp2_()
    return torch.threshold_(value, MIN_TERM, 0.0)
