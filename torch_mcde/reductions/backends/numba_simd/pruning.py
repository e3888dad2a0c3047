"""Blocks of nearby points, and how far each block's sums reach. Tiles beyond that are not visited."""

import math
from typing import NamedTuple

import numpy as np

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.backends.numba_simd.jit import compiled

MIN_POINTS = 16384  # with fewer rows or columns, sorting costs more than pruning saves
NEGLIGIBLE_LOG_KERNEL = -25  # marks the usual reach of a kernel with tails
SPREAD_SAMPLE = 512  # about this many points tell the spread of them all
SPLIT_SAMPLE = 32  # and this many the widest axis of a node of the k-d tree
COMPACT_REACH = 1.0001  # the support's radius, with a margin for rounding
MASS_MARGIN = 1e-9  # keeps a lower bound on a block's weight below it in spite of rounding

# The corners of a (2, D) box.
LOW = 0
HIGH = 1


class Bounds(NamedTuple):
    """A tile matters only if its two boxes are within the reach of its block of rows."""

    row_boxes: np.ndarray  # (A, 2, D)
    column_boxes: np.ndarray  # (B, 2, D)
    reach: np.ndarray  # (A,); where it is infinite, no box is read


def is_worthwhile(x: np.ndarray, y: np.ndarray, kernel: RadialKernel) -> bool:
    """Say whether the points are many, and spread along some axis well beyond the kernel's usual reach."""
    if min(len(x), len(y)) < MIN_POINTS:
        return False
    usual_reach = 1.0
    if kernel.has_tails:
        usual_reach = (-NEGLIGIBLE_LOG_KERNEL / kernel.profile.rate) ** (1 / kernel.profile.power)
    sample = y[:: 1 + len(y) // SPREAD_SAMPLE]
    spread = 2 * sample.std(0).max()
    return bool(spread > usual_reach)


def kd_order(points: np.ndarray, block: int) -> np.ndarray:
    """Return an order in which each run of `block` points is a leaf of a k-d tree."""
    order = np.arange(len(points))
    nodes = [order]  # views, so that sorting a node sorts its part of the order
    while nodes:
        node = nodes.pop()
        if len(node) > block:
            sample = points[node[:: len(node) // SPLIT_SAMPLE]]
            widest_axis = np.ptp(sample, axis=0).argmax()
            middle = math.ceil(len(node) / block / 2) * block
            coordinates = points[:, widest_axis][node]
            node[:] = node[coordinates.argpartition(middle)]
            nodes += [node[:middle], node[middle:]]
    return order


def find_bounds(x: np.ndarray, y: np.ndarray, log_w: np.ndarray, kernel: RadialKernel) -> Bounds:
    """Return the bounds for `(A, BLOCK, D)` rows, and `(B, BLOCK, D)` columns with `(B, BLOCK)` log weights."""
    column_boxes = _bounding_boxes(y)
    row_boxes = column_boxes if x is y else _bounding_boxes(x)
    return Bounds(row_boxes, column_boxes, reaches(row_boxes, column_boxes, log_w, kernel))


def no_bounds(x: np.ndarray) -> Bounds:
    """Return bounds under which `(A, BLOCK, D)` rows visit every tile."""
    n_blocks, _, dim = x.shape
    no_boxes = np.zeros((0, 2, dim))
    return Bounds(no_boxes, no_boxes, np.full(n_blocks, math.inf))


def diagonal_only(bounds: Bounds) -> Bounds:
    """Return bounds under which symmetric pairs visit only the tiles on the diagonal."""
    return Bounds(bounds.row_boxes, bounds.column_boxes, np.full_like(bounds.reach, -math.inf))


def tightened(bounds: Bounds, least_log_sums: np.ndarray, log_w: np.ndarray, kernel: RadialKernel) -> Bounds:
    """Shorten the reaches, given for each block of rows another lower bound on the log sums of all its rows."""
    reach = np.minimum(bounds.reach, _reach_of_sums(least_log_sums, log_w, kernel))
    return Bounds(bounds.row_boxes, bounds.column_boxes, reach)


def reaches(row_boxes: np.ndarray, column_boxes: np.ndarray, log_w: np.ndarray, kernel: RadialKernel) -> np.ndarray:
    """Return for each block of rows a distance beyond which all columns together cannot change a sum.

    Every row's sum is at least the best block's weight, less the one column that it may skip, times the
    kernel at that block's farthest corner. So an isolated point gets a long reach, and stays exact.
    """
    if not kernel.has_tails:
        return np.full(len(row_boxes), COMPACT_REACH)
    profile = kernel.profile
    weights = np.exp(log_w, dtype=np.float64)
    mass = weights.sum(1) * (1 - MASS_MARGIN) - weights.max(1)
    log_mass = np.log(mass, where=mass > 0, out=np.full_like(mass, -np.inf))
    p = float(kernel.metric.p)
    least_log_sums = _least_log_sums(row_boxes, column_boxes, log_mass, p, profile.power, profile.rate)
    return _reach_of_sums(least_log_sums, log_w, kernel)


def _reach_of_sums(least_log_sums: np.ndarray, log_w: np.ndarray, kernel: RadialKernel) -> np.ndarray:
    """Solve `(total weight) K = eps (least sum)` for the distance."""
    total_weight = np.exp(log_w, dtype=np.float64).sum()
    eps = np.finfo(log_w.dtype).eps
    t = (math.log(total_weight / eps) - least_log_sums) / kernel.profile.rate
    return t ** (1 / kernel.profile.power)


@compiled
def min_box_distance(a: np.ndarray, b: np.ndarray, p: float) -> float:
    """Return the least distance between a point of one box and a point of the other."""
    rdist = 0.0
    for axis in range(a.shape[1]):
        gap = max(a[LOW, axis] - b[HIGH, axis], b[LOW, axis] - a[HIGH, axis], 0.0)
        rdist = _add_axis(rdist, gap, p)
    return math.sqrt(rdist) if p == 2 else rdist


@compiled
def max_box_distance(a: np.ndarray, b: np.ndarray, p: float) -> float:
    """Return the greatest distance between a point of one box and a point of the other."""
    rdist = 0.0
    for axis in range(a.shape[1]):
        extent = max(a[HIGH, axis] - b[LOW, axis], b[HIGH, axis] - a[LOW, axis])
        rdist = _add_axis(rdist, extent, p)
    return math.sqrt(rdist) if p == 2 else rdist


@compiled
def _add_axis(rdist: float, length: float, p: float) -> float:
    if p == 2:
        return rdist + length * length
    if p == 1:
        return rdist + length
    return max(rdist, length)


@compiled
def _bounding_boxes(blocks: np.ndarray) -> np.ndarray:
    """Return the `(B, 2, D)` boxes around `(B, BLOCK, D)` points."""
    n_blocks, _, dim = blocks.shape
    boxes = np.empty((n_blocks, 2, dim))
    for block in range(n_blocks):
        box = boxes[block]
        box[LOW] = np.inf
        box[HIGH] = -np.inf
        for point in blocks[block]:
            for axis in range(dim):
                box[LOW, axis] = min(box[LOW, axis], point[axis])
                box[HIGH, axis] = max(box[HIGH, axis], point[axis])
    return boxes


@compiled
def _least_log_sums(
    row_boxes: np.ndarray, column_boxes: np.ndarray, log_mass: np.ndarray, p: float, power: int, rate: float
) -> np.ndarray:
    """Return for each block of rows a lower bound on the log sums of all its rows."""
    least = np.full(len(row_boxes), -np.inf)
    for a in range(len(row_boxes)):
        for b in range(len(column_boxes)):
            distance = max_box_distance(row_boxes[a], column_boxes[b], p)
            least[a] = max(least[a], log_mass[b] - rate * distance**power)
    return least
