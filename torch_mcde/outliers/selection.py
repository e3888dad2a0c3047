"""Which of the fitted rows the density stores."""

from typing import Literal

import torch
from torch import Tensor

from torch_mcde.inputs import shuffled_rows, to_float64
from torch_mcde.outliers.coreset import farthest_points_of_stream, sketch

SelectionName = Literal["random", "coreset"]

_VALUES_AT_A_TIME = 2**22


def select_rows(
    x: Tensor, max_points: int | None, seed: int, selection: SelectionName = "random"
) -> tuple[Tensor, Tensor]:
    """Return the indices of at most ``max_points`` rows, in rising order, and the indices of the others."""
    is_stored = torch.ones(len(x), dtype=torch.bool, device=x.device)
    if max_points is not None and max_points < len(x):
        shuffled = shuffled_rows(x, seed)
        chosen = slice(max_points) if selection == "random" else _coreset(x, shuffled, max_points, seed)
        is_stored[:] = False
        is_stored[shuffled[chosen]] = True
    return is_stored.nonzero().flatten(), (~is_stored).nonzero().flatten()


def _coreset(x: Tensor, order: Tensor, count: int, seed: int) -> Tensor:
    """Return the places in ``order`` of rows that cover the others, with each column in standard deviations."""
    std, mean = torch.std_mean(to_float64(x), dim=0)
    std = torch.where(std > 0, std, 1)
    batches = (x[rows] for rows in order.split(max(1, _VALUES_AT_A_TIME // x.shape[1])))
    return farthest_points_of_stream((sketch((batch - mean) / std, seed) for batch in batches), count)
