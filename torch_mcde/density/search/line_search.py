"""The minimum of a loss over one scale of the bandwidth, without a gradient or a given range."""

import math
from collections.abc import Callable

from torch import Tensor

from torch_mcde.density.search.losses import Progress

GRID_STEP = math.log(1.5)
TOLERANCE = 0.003  # in log h

# In steps of the grid
_FARTHEST_FINITE = 80
_FARTHEST_UP = 12  # from the first finite loss
_FARTHEST_DOWN = -60
_PATIENCE_IF_ROUGH = 5


def line_search(loss: Callable[[float], Tensor], rough: bool, progress: Progress) -> float:
    """Return the offset of ``log h`` with the least loss: walk a grid from zero, then refine by Brent's method.

    Args:
        loss: A function of the offset. It is infinite where a point has no neighbour in reach.
        rough: The loss may have local minima, so the walk goes on for some steps after it has stopped falling.
        progress: Is called after each evaluation.
    """
    from scipy.optimize import minimize_scalar

    seen: dict[float, float] = {}

    def loss_at(offset: float) -> float:
        if offset not in seen:
            seen[offset] = float(loss(offset))
            progress()
        return seen[offset]

    patience = _PATIENCE_IF_ROUGH if rough else 1
    best = _lowest_on_grid(lambda step: loss_at(step * GRID_STEP), patience)

    ceiling = loss_at(best * GRID_STEP) + 1e3  # Brent's parabolas need finite values
    bracket = ((best - 1) * GRID_STEP, (best + 1) * GRID_STEP)
    minimize_scalar(lambda offset: min(loss_at(offset), ceiling), bounds=bracket, options={"xatol": TOLERANCE})
    return min(seen, key=loss_at)


def _lowest_on_grid(loss_at: Callable[[int], float], patience: int) -> int:
    """Widen the kernel until the loss is finite, then walk up and down while it falls."""
    first = next((step for step in range(_FARTHEST_FINITE) if loss_at(step) < math.inf), None)
    if first is None:
        raise ValueError("No bandwidth gives every point a neighbour. Use a kernel with tails.")

    best = first
    for direction, last in ((1, first + _FARTHEST_UP), (-1, _FARTHEST_DOWN)):
        step = best
        while step != last and abs(step - best) < patience and loss_at(step) < math.inf:
            step += direction
            if loss_at(step) < loss_at(best) - 1e-6:
                best = step
    return best
