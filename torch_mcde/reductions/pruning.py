"""Blocks of nearby points, and how far each block's sums reach."""

import math
from typing import Any

import numba
import numpy as np

from torch_mcde.kernels import RadialKernel


def compiled(function: Any) -> Any:
    """Compile on first use, without the GIL, and keep the code on disk wherever a cache can be written."""
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Numba found no writable folder
        return numba.njit(nogil=True)(function)


def pays(points: np.ndarray, kernel: RadialKernel) -> bool:
    """Say whether the points spread, along some axis, well beyond the kernel's usual reach."""
    reach = (25 / kernel.profile.rate) ** (1 / kernel.profile.power) if kernel.profile.rate else 1.0
    return bool(2 * points[:: 1 + len(points) // 512].std(0).max() > reach)


def kd_order(points: np.ndarray, block: int) -> np.ndarray:
    """Return an order in which each run of ``block`` points is a leaf of a k-d tree."""
    order = np.arange(len(points))
    nodes = [order]
    while nodes:
        node = nodes.pop()
        if len(node) > block:
            axis = np.ptp(points[node[:: len(node) // 32]], axis=0).argmax()
            half = math.ceil(len(node) / block / 2) * block
            node[:] = node[points[:, axis][node].argpartition(half)]
            nodes += [node[:half], node[half:]]
    return order


@compiled
def boxes(blocks: np.ndarray) -> np.ndarray:
    """Return the ``(B, 2, D)`` lowest and highest corners of ``(B, n, D)`` points."""
    out = np.empty((len(blocks), 2, blocks.shape[2]))
    for b in range(len(blocks)):
        out[b, 0], out[b, 1] = np.inf, -np.inf
        for point in blocks[b]:
            for k in range(len(point)):
                out[b, 0, k], out[b, 1, k] = min(out[b, 0, k], point[k]), max(out[b, 1, k], point[k])
    return out


@compiled
def box_distance(a: np.ndarray, b: np.ndarray, p: float, farthest: bool) -> float:
    """Return the least or the greatest distance between two boxes, each ``(2, D)``."""
    total = 0.0
    for k in range(a.shape[1]):
        gap = max(a[1, k] - b[0, k], b[1, k] - a[0, k]) if farthest else max(a[0, k] - b[1, k], b[0, k] - a[1, k], 0.0)
        total = total + gap * gap if p == 2 else total + gap if p == 1 else max(total, gap)
    return math.sqrt(total) if p == 2 else total


@compiled
def _floors(x: np.ndarray, y: np.ndarray, log_mass: np.ndarray, p: float, power: int, rate: float) -> np.ndarray:
    out = np.full(len(x), -np.inf)
    for i in range(len(x)):
        for j in range(len(y)):
            out[i] = max(out[i], log_mass[j] - rate * box_distance(x[i], y[j], p, True) ** power)
    return out


def reaches(x_boxes: np.ndarray, y_boxes: np.ndarray, log_w: np.ndarray, kernel: RadialKernel) -> np.ndarray:
    """Return for each block of rows a distance beyond which all columns together cannot change a sum.

    Every row's sum is at least the best block's weight, less the one column that it may skip, times the
    kernel at that block's farthest corner. So a lonely point gets a long reach, and stays exact.
    """
    profile = kernel.profile
    if not profile.rate:
        return np.full(len(x_boxes), 1.0001)
    w = np.exp(log_w, dtype=np.float64)
    mass = w.sum(1) * (1 - 1e-9) - w.max(1)
    log_mass = np.log(mass, where=mass > 0, out=np.full_like(mass, -np.inf))
    floors = _floors(x_boxes, y_boxes, log_mass, float(kernel.metric.p), profile.power, profile.rate)
    return ((math.log(w.sum() / np.finfo(log_w.dtype).eps) - floors) / profile.rate) ** (1 / profile.power)
