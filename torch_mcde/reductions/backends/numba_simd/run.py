"""One pass over the pairs, from tensors to tensors.

It runs on plain Python threads that live for one call, since the pools of Numba and OpenMP do not survive a fork.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torch_mcde.reductions.backends.base import VALUE
from torch_mcde.reductions.backends.numba_simd import layout, pruning
from torch_mcde.reductions.backends.numba_simd.layout import BLOCK, BlockedPoints, Blocks, Field
from torch_mcde.reductions.backends.numba_simd.sweep import compile_sweep
from torch_mcde.reductions.backends.numba_simd.variant import Job, Variant
from torch_mcde.reductions.pairs import Pairs, headroom

# Compiled code cannot be interrupted, so a long pass is cut into rounds that leave room for Ctrl-C.
# Work is counted in coordinates of pairs.
WORK_PER_ROUND = 2**38
WORK_OF_KERNEL = 16  # for one pair, beside its distance


def run_pass(
    job: Job, pairs: Pairs, channels: int, shift: Tensor | None = None, factor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Do a job for this process's share of the pairs.

    Args:
        job: What to compute.
        pairs: The terms.
        channels: The number `C` of the job's outputs for each point.
        shift: `(M,)`, if the job reads `Field.SHIFT`.
        factor: `(M,)`, if the job reads `Field.FACTOR`.

    Returns:
        The `(M, C)` totals of the rows, and the `(N, C)` totals of the columns, or `(0, C)` if the job has none.
    """
    x = pairs.x.detach().numpy()
    y = pairs.y.detach().numpy()
    variant = Variant(job, pairs.kernel, pairs.symmetric, y.dtype)

    prune = pruning.is_worthwhile(x, y, pairs.kernel)
    columns = _cut_into_blocks(y, sort=prune)
    rows = columns if pairs.symmetric else _cut_into_blocks(x, sort=prune)
    blocks = layout.make_blocks(pairs, rows, columns, shift, factor)
    bounds = pruning.no_bounds(rows.points)
    if prune:
        bounds = _find_bounds(variant, blocks, columns, channels)

    own_blocks = np.arange(rows.n_blocks)[pairs.share]
    row_totals, column_totals = _sweep_on_threads(variant, own_blocks, blocks, bounds, channels)

    row_totals = rows.restore_order(row_totals)
    if variant.has_column_totals:
        column_totals = columns.restore_order(column_totals)
    return torch.from_numpy(row_totals), torch.from_numpy(column_totals)


def _cut_into_blocks(points: np.ndarray, sort: bool) -> BlockedPoints:
    order = pruning.kd_order(points, BLOCK) if sort else np.arange(len(points))
    return BlockedPoints.cut(points, order)


def _find_bounds(variant: Variant, blocks: Blocks, columns: BlockedPoints, channels: int) -> pruning.Bounds:
    """Bound each row's sum from below by the blocks' boxes, and for symmetric sums by its own block's terms too.

    Where the points are sparse the boxes are large, and the second bound is far higher.
    """
    kernel = variant.kernel
    log_w = blocks.column_fields[:, Field.LOG_WEIGHT]
    bounds = pruning.find_bounds(blocks.x, columns.points, log_w, kernel)
    if not (variant.symmetric and variant.takes_sums and kernel.has_tails):
        return bounds

    all_blocks = np.arange(columns.n_blocks)
    totals, _ = _sweep_on_threads(variant, all_blocks, blocks, pruning.diagonal_only(bounds), channels)
    least_sums = np.minimum.reduceat(totals[: blocks.n_rows, VALUE], all_blocks * BLOCK)
    with np.errstate(divide="ignore"):  # a sum of zero bounds nothing
        least_log_sums = np.log(least_sums) - headroom(kernel)
    return pruning.tightened(bounds, least_log_sums, log_w, kernel)


def _sweep_on_threads(
    variant: Variant, row_blocks: np.ndarray, blocks: Blocks, bounds: pruning.Bounds, channels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the float64 totals by position: `(A * BLOCK, C)` of the rows, and `(B * BLOCK, C)` of the columns.

    The threads take turns at the blocks of rows. Any of them may add to any column, so each has its own totals
    for those.
    """
    sweep = compile_sweep(variant)
    n_threads = max(1, min(torch.get_num_threads(), len(row_blocks)))
    n_column_blocks = len(blocks.y) if variant.has_column_totals else 0
    row_totals = np.full((len(blocks.x), BLOCK, channels), variant.empty_total)
    column_totals = np.zeros((n_threads, n_column_blocks, channels * BLOCK))

    def work(thread: int, blocks_of_round: np.ndarray) -> None:
        own_blocks = blocks_of_round[thread::n_threads].copy()  # a strided array would be compiled for anew
        accumulators = layout.make_accumulators(channels, variant.dtype)
        sweep(own_blocks, blocks, bounds, accumulators, row_totals, column_totals[thread])

    with ThreadPoolExecutor(n_threads) as pool:
        for blocks_of_round in np.array_split(row_blocks, _count_rounds(blocks)):
            others = [pool.submit(work, thread, blocks_of_round) for thread in range(1, n_threads)]
            work(0, blocks_of_round)
            for other in others:
                other.result()
    return row_totals.reshape(-1, channels), layout.from_spans(column_totals.sum(0), channels, variant.dtype)


def _count_rounds(blocks: Blocks) -> int:
    n_pairs = blocks.n_rows * len(blocks.y) * BLOCK
    dim = blocks.x.shape[-1]
    return 1 + n_pairs * (dim + WORK_OF_KERNEL) // WORK_PER_ROUND
