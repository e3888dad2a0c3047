"""The basins of the stationary vector, merged by persistence.

This is ToMATo (Chazal, Guibas, Oudot and Skraba, 2013), with π as the height. Each point climbs to a peak along a
graph of neighbours. Two basins meet at a saddle, and the lower peak survives if it stands significantly above that.
"""

import math

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor

from torch_mcde.core.chain import Chain

_SEARCH_ROWS = 256
_SEARCH_STEPS = 16
_LOG_H_RANGE = (-16.0, 2.0)  # relative to the points' median distance from the origin
_CLOSE_NEIGHBORS = 40  # at most; along a line, a few nearest ones would leave gaps in the graph
_SPACING_NEIGHBOR = 4  # a point's spacing is its distance to this one, so five points can be a cluster
_GAP_SPACINGS = 5
_PILE_COPIES = 5  # at least
_FEW_PILES = 50  # at most
_SHARE_IN_PILES = 0.9  # of the rows, at least, where those are a few repeated ones


def basins(chain: Chain, significance: float) -> np.ndarray:
    """Return for each of a Gaussian chain's `distinct_rows` the place, among them, of its cluster's peak."""
    points = chain.distinct
    copies = (points.log_w.exp() * chain.size).round()
    is_pile = (copies >= _PILE_COPIES) & ((2 * copies).sqrt() > significance)  # over a saddle of no rows
    piles = is_pile.nonzero()[:, 0]
    are_few_rows = 1 < len(piles) <= _FEW_PILES and float(copies[piles].sum()) >= _SHARE_IN_PILES * chain.size
    if not are_few_rows or _is_grid(points, piles):
        return _persistent_peaks(chain, significance)

    # No point lies in the valley between two piles. So each is a cluster, unless they form groups when counted once.
    once = Chain(points.z[piles], torch.zeros_like(copies[piles]).log_softmax(0), chain.reducer)
    rows = piles[once.distinct_rows]
    peaks = _persistent_peaks(once, significance)
    if len(np.unique(peaks)) == 1:
        peaks = np.arange(len(rows))
    nearest = chain.reducer.nearest(points.z, points.z[rows], 1)[:, 0]
    return rows.cpu().numpy()[peaks][nearest.cpu().numpy()]


def _is_grid(points: Chain, piles: Tensor) -> bool:
    """Say whether these are rounded values: over four, of which most are one same step from another, along an axis."""
    z = points.z[piles]
    nearest = points.reducer.nearest(z, z, 1, skip=torch.arange(len(z), device=z.device))[:, 0]
    steps = (z[nearest] - z).abs()
    lengths = steps.amax(1)
    has_equal = (lengths[:, None] / lengths - 1).abs().lt(1e-3).sum(1) > 2  # two neighbours always share a length
    is_on_grid = ((steps > 0).sum(1) == 1) & has_equal
    return len(z) > _SPACING_NEIGHBOR and int(is_on_grid.sum()) > len(z) / 2


def _persistent_peaks(chain: Chain, significance: float) -> np.ndarray:
    """Return the `basins` by ToMATo."""
    rows = chain.distinct_rows
    if len(rows) == 1:
        return np.zeros(1, dtype=np.int64)
    log_h = _log_bandwidth(chain)
    heights = chain.log_degrees(log_h, rows).cpu().numpy()
    counts = _effective_neighbors(chain, log_h, rows).cpu().numpy()

    # From here on a point is known by its rank, and the highest is 0.
    order = np.argsort(-heights, kind="stable")
    ranks = order.argsort()
    edges = ranks[_edges(chain, log_h)]
    heights, counts = heights[order], counts[order]

    peaks = _climb(edges, len(order))
    clusters = DisjointSet(np.unique(peaks).tolist())
    highest = {peak: peak for peak in clusters}
    for saddle, one, other in _saddles(edges, peaks):
        upper, lower = sorted((highest[clusters[one]], highest[clusters[other]]))
        if _standard_errors(counts[lower], heights[lower] - heights[saddle]) <= significance:
            clusters.merge(upper, lower)
            highest[clusters[upper]] = upper
    return order[[highest[clusters[peak]] for peak in peaks.tolist()]][ranks]


def _standard_errors(count: float, log_ratio: float) -> float:
    """Return a peak's persistence in standard errors. The root of a count has the variance 1/4."""
    count_at_saddle = count * math.exp(-log_ratio)
    return (math.sqrt(count) - math.sqrt(count_at_saddle)) / math.sqrt(1 / 4 + 1 / 4)


def _effective_neighbors(chain: Chain, log_h: Tensor, rows: Tensor) -> Tensor:
    """Return ``1 / Σ_n Q_mn²``: among how many points, in effect, a step from each row chooses."""
    log_sums, log_sums_of_squares = (
        chain.reducer.log_sum(chain.z[rows], chain.z, own_log_h, torch.zeros_like(chain.log_w), rows)
        for own_log_h in (log_h, log_h - math.log(2) / 2)
    )
    return (2 * log_sums - log_sums_of_squares).exp()


def _log_bandwidth(chain: Chain) -> Tensor:
    """Return the ``log h`` at which a typical step chooses among √N points. The likeliest is too rough for peaks.

    On a line, where no path leads around a dip, it takes ``N^(2/3)``.
    """
    wanted = chain.size ** (2 / 3 if chain.dim == 1 else 1 / 2)
    rows = chain.distinct_rows
    rows = rows[:: math.ceil(len(rows) / _SEARCH_ROWS)]
    norms = torch.linalg.vector_norm(chain.z[rows], dim=1)
    log_extent = norms[norms > 0].median().log()
    low, high = (log_extent + end for end in _LOG_H_RANGE)
    for _ in range(_SEARCH_STEPS):
        middle = (low + high) / 2
        if _effective_neighbors(chain, middle, rows).median() > wanted:
            high = middle
        else:
            low = middle
    return high


def _edges(chain: Chain, log_h: Tensor) -> np.ndarray:
    """Return the ``(2, E)`` edges to each distinct point's 1.5 log N nearest, and to more within a bandwidth.

    None of the former crosses a gap that is wide for both its ends, since π would show no valley along it.
    """
    z = chain.z[chain.distinct_rows]
    own = torch.arange(len(z), device=z.device)
    neighbors = chain.reducer.nearest(z, z, min(_CLOSE_NEIGHBORS, len(z) - 1), skip=own)
    distances = torch.stack([torch.linalg.vector_norm(z[column] - z, dim=1) for column in neighbors.T], 1)
    spacings = distances[:, :_SPACING_NEIGHBOR].amax(1)
    is_edge = distances <= _GAP_SPACINGS * spacings[:, None].maximum(spacings[neighbors])
    is_edge[:, round(1.5 * math.log(len(z))) :] = False
    is_edge |= distances < log_h.exp()
    return torch.stack([own[:, None].expand_as(neighbors)[is_edge], neighbors[is_edge]]).cpu().numpy()


def _climb(edges: np.ndarray, n_points: int) -> np.ndarray:
    """Return the peak that each point reaches, by steps to its highest neighbour."""
    parents = np.arange(n_points)
    np.minimum.at(parents, *edges)
    while (parents != parents[parents]).any():
        parents = parents[parents]
    return parents


def _saddles(edges: np.ndarray, peaks: np.ndarray) -> list[list[int]]:
    """Return the saddle and the two peaks of each pair of neighbouring basins, the highest saddle first."""
    crossing = edges[:, peaks[edges[0]] != peaks[edges[1]]]
    saddles = np.unique(np.column_stack([crossing.max(0), *np.sort(peaks[crossing], axis=0)]), axis=0)
    _, first = np.unique(saddles[:, 1:], axis=0, return_index=True)
    return saddles[np.sort(first)].tolist()
