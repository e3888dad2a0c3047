"""Why a row is odd."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_mcde.density import MCDEDensity
from torch_mcde.inputs import to_float64

PEERS = 10  # the normal rows whose mean a row is compared with


class Explanation(NamedTuple):
    """How a row differs from the normal rows nearest to it."""

    columns: list[tuple[str, float]]  # the oddest first, each with its share of the squared difference
    expected: list[float]  # what those normal rows hold in these columns, on average
    neighbors: list[int]  # the nearest normal rows, as indices of the fitted rows


def explain(
    density: MCDEDensity,
    rows: Tensor,
    normal: Tensor,
    index: Tensor,
    names: Sequence[str],
    columns: int,
    neighbors: int,
) -> list[Explanation]:
    """Compare rows with the stored points that the mask ``normal`` picks; ``index`` numbers the stored points."""
    chain, points = density._view()[0].chain, to_float64(density.points[normal])
    near = chain.reducer.nearest(density.frame(rows)[0], chain.z[normal], min(max(PEERS, neighbors), len(points)))
    expected = points[near[:, :PEERS]].mean(1)
    deviation = points.std(0, correction=0) if density.preprocess != "shrunk" else density.frame.scale
    squares = ((rows - expected) / deviation.maximum(1e-3 * density.frame.scale)).square()
    shares, odd = (squares / squares.sum(1, True)).nan_to_num(0.0).topk(min(columns, rows.shape[1]))
    parts = (odd, shares, expected.gather(1, odd), index[normal][near[:, :neighbors]])
    return [
        Explanation([(names[j], share) for j, share in zip(which, how_much, strict=True)], values, nearest)
        for which, how_much, values, nearest in zip(*(part.tolist() for part in parts), strict=True)
    ]
