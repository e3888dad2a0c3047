"""The Numba back end for the CPU: distances, kernel and sums fused in vector registers. See `base.Backend`.

It takes differences, so nothing cancels. The points are cut into *blocks*. A block of rows and a block of columns
make a *tile*, which is worked off in *microtiles* that fit the registers. From the outside in:

- `run`: one pass from tensors to tensors, on several threads.
- `layout`: the arrays that the compiled code reads and writes.
- `pruning`: which tiles are too far away to matter.
- `sweep`: the compiled loop over the tiles.
- `microtile`: the arithmetic of each job, emitted as LLVM instructions.
- `addressing`: where a microtile's numbers lie in the arrays.
- `lanes`: SIMD vectors, on which the formulas of `torch_mcde.kernels` compile as they stand.

`variant` names what one loop is compiled for, and `jit` compiles and caches it.
"""

import torch
from torch import Tensor

from torch_mcde.kernels import Metric
from torch_mcde.reductions.backends import torch_tiles
from torch_mcde.reductions.backends.base import FLOAT32_RADIUS_OF_DIFFERENCES, ShiftedSums, step_channels, sum_channels
from torch_mcde.reductions.backends.numba_simd.run import run_pass
from torch_mcde.reductions.backends.numba_simd.variant import Job
from torch_mcde.reductions.pairs import Pairs, Skip, single_columns

MAX_TREE_DIM = 8  # up to here a k-d tree finds neighbours faster than brute force


def float32_radius(pairs: Pairs) -> float:
    return FLOAT32_RADIUS_OF_DIFFERENCES


def shift_is_cheap(pairs: Pairs) -> bool:
    return False


def sums(pairs: Pairs, with_derivative: bool) -> Tensor:
    job = _sum_job(with_derivative)
    channels = sum_channels(with_derivative)
    shift = pairs.default_shift()
    if pairs.symmetric:  # each pair is visited once, and adds to its row and to its column
        row_totals, column_totals = run_pass(job, pairs, channels, shift, factor=pairs.log_w.exp())
        return row_totals + column_totals
    row_totals, _ = run_pass(job, pairs, channels, shift)
    return row_totals


def shifted_sums(pairs: Pairs, with_derivative: bool) -> ShiftedSums:
    return _shifted_pass(_sum_job(with_derivative), pairs, sum_channels(with_derivative))


def shifted_steps(pairs: Pairs) -> ShiftedSums:
    return _shifted_pass(Job.STEPS, pairs, step_channels(pairs))


def gradients(pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    dim = pairs.x.shape[1]
    row_totals, column_totals = run_pass(Job.GRADIENTS, pairs, dim, shift, factor)
    return row_totals, -column_totals  # the terms are gradients in x - y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Skip) -> Tensor:
    skip = single_columns(skip, "The Numba back end")
    if y.shape[1] > MAX_TREE_DIM:
        return torch_tiles.nearest(x, y, k, metric, skip)
    if skip is None:
        return _query_tree(x, y, k, metric)
    candidates = _query_tree(x, y, k + 1, metric)
    skipped_last = (candidates == skip[:, None]).argsort(stable=True)
    return candidates.gather(1, skipped_last[:, :k])


def _sum_job(with_derivative: bool) -> Job:
    return Job.SUMS_WITH_DERIVATIVE if with_derivative else Job.SUMS


def _shifted_pass(job: Job, pairs: Pairs, channels: int) -> ShiftedSums:
    max_log_terms, _ = run_pass(Job.MAX_LOG_TERMS, pairs, channels=1)
    shift = max_log_terms.squeeze(1)
    row_totals, _ = run_pass(job, pairs, channels, shift)
    return ShiftedSums(row_totals, shift)


def _query_tree(x: Tensor, y: Tensor, k: int, metric: Metric) -> Tensor:
    from scipy.spatial import KDTree

    ranks = range(1, k + 1)  # a plain k = 1 would drop the last axis
    _, indices = KDTree(y.numpy()).query(x.numpy(), ranks, p=metric.p, workers=torch.get_num_threads())
    return torch.from_numpy(indices)
