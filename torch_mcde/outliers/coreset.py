"""A few rows that cover all the others: the greedy k-centre choice, as in PatchCore (Roth et al., 2022)."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_mcde.reductions import SQUARED_DISTANCES, GaussianProduct, Reducer

SKETCH_DIM = 64  # wider rows are projected to this many random directions, which keep distances within about 20%

_CANDIDATES = 512  # the farthest rows, among which several centres are chosen between two passes over all rows
_BLOCK_ROWS = 2048  # of a pass, so that their distances stay in the cache
_POOL_ROWS = 2**18  # the most that a stream holds beside its centres


def sketch(x: Tensor, seed: int = 0) -> Tensor:
    """Return ``(N, D)`` rows in float32 and in at most `SKETCH_DIM` columns, with about the same distances."""
    dim = x.shape[1]
    if dim <= SKETCH_DIM:
        return x.float()
    generator = torch.Generator().manual_seed(seed)
    directions = torch.randn(dim, SKETCH_DIM, generator=generator, dtype=torch.float32, device="cpu")
    return x.float() @ directions.to(x.device) / math.sqrt(SKETCH_DIM)


def farthest_points(x: Tensor, count: int) -> Tensor:
    """Choose the first row, and then again and again the row that is farthest from those chosen.

    No row is then more than twice as far from its nearest centre as under the best choice (Gonzalez, 1985).

    Args:
        x: ``(N, D)`` rows.
        count: How many to choose. If there are fewer rows, all are chosen.

    Returns:
        Distinct indices of rows, in rising order.

    Examples:
        >>> farthest_points(torch.tensor([[0.0], [1.0], [2.0], [9.0], [5.0]]), 3)
        tensor([0, 3, 4])
    """
    if count >= len(x):
        return torch.arange(len(x), device=x.device)
    x = x - x.mean(0)  # distances come from products, which lose digits far from the origin
    squares = x.new_full((len(x),), math.inf)  # of each row's distance to its nearest centre
    chosen = [torch.zeros(1, dtype=torch.int64, device=x.device)]
    missing = count - 1
    while missing > 0:
        _lower_squares(squares, x, chosen[-1])
        chosen.append(_next_centres(x, squares, missing))
        missing -= len(chosen[-1])
    return torch.cat(chosen).sort().values


def farthest_points_of_stream(batches: Iterable[Tensor], count: int) -> Tensor:
    """Do the same in bounded memory: whenever many rows have come, only the centres among them stay.

    Args:
        batches: ``(n, D)`` rows, at least one batch.
        count: How many to choose.

    Returns:
        Indices into the batches, joined end to end, in rising order.
    """
    rows: list[Tensor] = []
    indices: list[Tensor] = []
    seen = 0
    held = 0
    for batch in batches:
        rows.append(batch)
        indices.append(torch.arange(seen, seen + len(batch), device=batch.device))
        seen += len(batch)
        held += len(batch)
        if held >= count + _POOL_ROWS:
            pool = torch.cat(rows)
            centres = farthest_points(pool, count)
            rows = [pool[centres]]
            indices = [torch.cat(indices)[centres]]
            held = count
    return torch.cat(indices)[farthest_points(torch.cat(rows), count)]


def _lower_squares(squares: Tensor, x: Tensor, new_centres: Tensor) -> None:
    """Bring the squared distances up to date, in place. A centre's own is -inf, so that it is not chosen again."""
    centres = x[new_centres]
    for block, block_squares in zip(x.split(_BLOCK_ROWS), squares.split(_BLOCK_ROWS), strict=True):
        product = GaussianProduct.of(block, centres, SQUARED_DISTANCES)
        block_squares.clamp_(max=(product.relative().amin(1) + product.x_terms).clamp_min(0))
    squares[new_centres] = -math.inf


def _next_centres(x: Tensor, squares: Tensor, most: int) -> Tensor:
    """Choose among the farthest rows, for as long as no other row can be farther. Distances only ever fall."""
    farthest = squares.topk(min(_CANDIDATES, len(x)))
    candidates = x[farthest.indices]
    between = Reducer().distances(candidates).square().cpu()
    between.fill_diagonal_(-math.inf)
    remaining = farthest.values.cpu()
    bound_of_others = max(float(remaining[-1]), 0.0)

    places: list[int] = []
    while len(places) < most:
        place = int(remaining.argmax())
        if places and remaining[place] < bound_of_others:
            break
        places.append(place)
        remaining = remaining.minimum(between[place])
    return farthest.indices[places]
