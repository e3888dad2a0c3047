"""The mean shift in one pass, with two products a tile: one for the distances, and the terms times the points."""

import torch
from torch import Tensor

from torch_mcde.inputs import has_float64
from torch_mcde.reductions.backends.base import STEP, VALUE, ShiftedSums, step_channels
from torch_mcde.reductions.backends.torch_tiles.distances import needs_mending, uses_product
from torch_mcde.reductions.backends.torch_tiles.terms import online_softmax
from torch_mcde.reductions.pairs import Pairs
from torch_mcde.reductions.products import matmul

MIN_RELATIVE_STEP = 0.01  # of |x|: a shorter step loses two digits as the difference of the mean and x


def shifted_steps(pairs: Pairs) -> ShiftedSums:
    by_product = uses_product(pairs)
    result = _steps(pairs, by_product)
    if by_product and needs_mending(pairs):
        _redo_short_steps(pairs, result)
    return result


def _steps(pairs: Pairs, by_product: bool) -> ShiftedSums:
    sums, shift = ShiftedSums.of_no_terms(pairs, step_channels(pairs))
    for tile, _, values, rescale in online_softmax(pairs, shift):
        totals = sums[tile.rows].mul_(rescale)
        totals[:, VALUE].add_(values.sum(1))
        if by_product:
            totals[:, STEP].add_(matmul(values, pairs.y[tile.columns]))
        else:
            for axis, total in enumerate(totals[:, STEP].T):
                difference = pairs.y[tile.columns, axis] - pairs.x[tile.rows, axis, None]
                total.add_(difference.mul_(values).sum(1))
    if by_product:
        sums[:, STEP].addcmul_(sums[:, VALUE, None], pairs.x, value=-1)
    return ShiftedSums(sums, shift)


def _redo_short_steps(pairs: Pairs, result: ShiftedSums) -> None:
    lengths = _norms(result.sums[:, STEP]) / result.sums[:, VALUE]
    rows = (lengths < MIN_RELATIVE_STEP * _norms(pairs.x)).nonzero()[:, 0]
    if len(rows) == 0:
        return
    short = pairs.select_rows(rows)
    if has_float64(pairs.x.device):
        result.replace_rows(rows, shifted_steps(short.to(torch.float64)))
    else:
        result.replace_rows(rows, _steps(short, by_product=False))


def _norms(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1)
