"""The Numba back end for the CPU: distances, kernel and sums fused in vector registers.

It takes differences, so nothing cancels. It runs on plain Python threads that live for one call, since
the pools of Numba and OpenMP do not survive a fork.
"""

import functools
import math
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcde import kernels
from torch_mcde.kernels import Metric, RadialKernel
from torch_mcde.reductions import pruning, tiles
from torch_mcde.reductions.microtile import BLOCK, ROWS, VECTOR_BYTES, VECTORS, step
from torch_mcde.reductions.pairs import NOTHING, Pairs, headroom
from torch_mcde.reductions.pruning import box_distance

SORTED_POINTS = 16384  # with fewer rows or columns, sorting costs more than pruning saves
TREE_DIM = 8  # up to here a k-d tree finds neighbours faster than brute force


@functools.cache
def _program(job: str, kernel: RadialKernel, symmetric: bool, dtype: np.dtype) -> Any:
    """Return the loop over the tiles, compiled for one job."""
    variant = f"{job} {kernel.kernel_name} {kernel.metric_name} {kernel.stepping} {symmetric} {dtype}"
    p, peaks, to_columns = float(kernel.metric.p), job == "peaks", symmetric or job == "pulls"
    span, empty = VECTOR_BYTES // dtype.itemsize * VECTORS, -math.inf if peaks else 0.0

    def sweep(blocks: Any, count: int, data: Any, bounds: Any, work: Any, row_totals: Any, column_totals: Any) -> None:
        (x, y, rows, columns, skip, mask), (x_boxes, y_boxes, reach), (row_out, column_out) = data, bounds, work
        flat = column_out.reshape(-1)
        for a in blocks:
            height, pending = min(BLOCK, count - a * BLOCK), 0
            row_out[:] = empty
            for b in range(a if symmetric else 0, len(y)):
                limit = max(reach[a], reach[b]) if symmetric else reach[a]
                if limit == math.inf or box_distance(x_boxes[a], y_boxes[b], p, False) <= limit:
                    arrays = (x[a], y[b], rows[a], columns[b], skip[a], mask, row_out, column_out)
                    for j in range(0, BLOCK, span):
                        for i in range(0, height, ROWS):
                            step(variant, arrays, i, j, b * BLOCK)  # type: ignore[call-arg]
                    pending += 1
                    if to_columns:
                        if not (symmetric and a == b):
                            totals = column_totals[b]
                            for k in range(len(flat)):
                                totals[k] += flat[k]
                        flat[:] = 0
                if pending == 128 or b == len(y) - 1:  # move on to float64 before the rounding adds up
                    for i in range(height):
                        for c in range(row_out.shape[1]):
                            total = row_totals[a, i, c]
                            for k in range(span // VECTORS):
                                total = max(total, row_out[i, c, k]) if peaks else total + row_out[i, c, k]
                            row_totals[a, i, c] = total
                    row_out[:], pending = empty, 0

    # Numba names its cache files after the function, and watches only this file. A name for each variant
    # keeps processes from racing for one index, and the checksum retires code built from older sources.
    sources = b"".join(
        path.read_bytes() for path in [Path(kernels.__file__), *sorted(Path(__file__).parent.glob("*.py"))]
    )
    sweep.__qualname__ = f"{variant.replace(' ', '_')}_{VECTOR_BYTES}_{zlib.crc32(sources):x}"
    return pruning.compiled(sweep)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    raw = np.zeros(math.prod(shape) + 16, dtype)
    return raw[-raw.ctypes.data % 64 // dtype.itemsize :][: math.prod(shape)].reshape(shape)


def _padded(order: np.ndarray) -> np.ndarray:
    """Return the order in whole blocks, filled up with its last point."""
    return np.concatenate([order, order[-1:].repeat(-len(order) % BLOCK)]).reshape(-1, BLOCK)


def _fields(index: np.ndarray, count: int, dtype: np.dtype, *values: Tensor | None) -> np.ndarray:
    """Return each block's log weights, shifts and factors. The padding has no weight and no factor."""
    out = _aligned((len(index), 3, BLOCK), dtype)
    for field, (value, padding) in enumerate(zip(values, (NOTHING, -NOTHING, 0), strict=True)):
        if value is not None:
            out[:, field] = value.numpy()[index]
        out[-1, field, count - (len(index) - 1) * BLOCK :] = padding
    return out


def _run(job: str, pairs: Pairs, channels: int, shift: Tensor | None, factor: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the ``(M, C)`` totals of the rows and the ``(N, C)`` totals of the columns."""
    x, y, symmetric = pairs.x.detach().numpy(), pairs.y.detach().numpy(), pairs.symmetric
    (m, dim), n, dtype = x.shape, len(y), y.dtype
    width = VECTOR_BYTES // dtype.itemsize
    span, prune = width * VECTORS, min(m, n) >= SORTED_POINTS and pruning.pays(y, pairs.kernel)
    y_order = pruning.kd_order(y, BLOCK) if prune else np.arange(n)
    x_order = y_order if symmetric else pruning.kd_order(x, BLOCK) if prune else np.arange(m)
    x_index, y_index = _padded(x_order), _padded(y_order)
    x_blocks = x.take(x_index, axis=0)
    y_blocks = _aligned((len(y_index), BLOCK // span, dim, span), dtype)
    y_blocks[:] = (
        (x_blocks if symmetric else y.take(y_index, axis=0)).reshape(-1, BLOCK // span, span, dim).swapaxes(2, 3)
    )

    rows = _fields(x_index, m, dtype, pairs.log_w if symmetric else None, shift, factor)
    columns = rows if symmetric else _fields(y_index, n, dtype, pairs.log_w, None, None)
    place = np.full(n + 1, -1)  # of each column in the sorted order; a skip of -1 stays -1
    place[y_order] = np.arange(n)
    skip = np.full(x_index.shape, -1) if pairs.skip is None else place[pairs.skip.numpy()[x_index]]
    mask = _aligned((2 * span + 1,), dtype)
    mask[span] = float(np.finfo(dtype).max) ** 0.49

    bounds = (np.zeros((1, 2, dim)), np.zeros((1, 2, dim)), np.full(len(x_index), math.inf))
    if prune:
        y_boxes = pruning.boxes(y.take(y_index, axis=0) if not symmetric else x_blocks)
        x_boxes = y_boxes if symmetric else pruning.boxes(x_blocks)
        bounds = (x_boxes, y_boxes, pruning.reaches(x_boxes, y_boxes, columns[:, 0], pairs.kernel))

    blocks, program = np.arange(len(x_index))[pairs.part], _program(job, pairs.kernel, symmetric, dtype)
    threads = max(1, min(torch.get_num_threads(), len(blocks)))
    row_totals = np.full((*x_index.shape, channels), -math.inf if job == "peaks" else 0.0)
    column_totals = np.zeros((threads, len(y_index) if symmetric or job == "pulls" else 0, channels * BLOCK))

    def work(thread: int, part: np.ndarray) -> None:
        scratch = (_aligned((BLOCK, channels, width), dtype), _aligned((BLOCK // span, channels, span), dtype))
        data = (x_blocks, y_blocks, rows, columns, skip, mask)
        program(part[thread::threads].copy(), m, data, bounds, scratch, row_totals, column_totals[thread])

    with ThreadPoolExecutor(threads) as pool:
        for part in np.array_split(blocks, 1 + m * n * (dim + 16) // 2**38):  # rounds leave room for Ctrl-C
            others = [pool.submit(work, thread, part) for thread in range(1, threads)]
            work(0, part)
            for other in others:
                other.result()

    on_x, on_y = np.empty((m, channels), dtype), np.zeros((n, channels), dtype)
    on_x[x_order] = row_totals.reshape(-1, channels)[:m]
    if column_totals.size:
        on_y[y_order] = column_totals.sum(0).reshape(-1, channels, span).swapaxes(1, 2).reshape(-1, channels)[:n]
    return torch.from_numpy(on_x), torch.from_numpy(on_y)


def float32_radius(pairs: Pairs) -> float:
    return 500.0


def sums(pairs: Pairs, shift: Tensor | None, moment: bool) -> Tensor:
    shift = torch.full_like(pairs.x[:, 0], -headroom(pairs.kernel)) if shift is None else shift
    factor = pairs.log_w.exp() if pairs.symmetric else None
    on_x, on_y = _run("moments" if moment else "sums", pairs, 1 + moment, shift, factor)
    return on_x + on_y if pairs.symmetric else on_x


def peaks(pairs: Pairs) -> Tensor:
    return _run("peaks", pairs, 1, None, None)[0][:, 0]


def pulls(pairs: Pairs, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    on_x, on_y = _run("pulls", pairs, pairs.x.shape[1], shift, scale)
    return on_x, -on_y


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
    from scipy.spatial import KDTree

    if y.shape[1] > TREE_DIM:
        return tiles.nearest(x, y, k, metric, skip)
    ranks = range(1, k + 1 + (skip is not None))
    found = torch.from_numpy(KDTree(y.numpy()).query(x.numpy(), ranks, p=metric.p, workers=torch.get_num_threads())[1])
    return found if skip is None else found.gather(1, (found == skip[:, None]).argsort(stable=True)[:, :k])
