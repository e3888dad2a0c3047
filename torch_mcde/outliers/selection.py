"""Which of the fitted rows the density stores."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import to_float64
from torch_mcde.outliers.coreset import farthest_points_of_stream, sketch

SelectionName = Literal["random", "coreset"]

_VALUES_AT_A_TIME = 2**22


def select_rows(
    x: Tensor, max_points: int | None, seed: int, selection: SelectionName = "random"
) -> tuple[Tensor, Tensor]:
    """Return the indices of at most ``max_points`` rows, in rising order, and the indices of the others."""
    count = len(x) if max_points is None else max_points
    shuffled = torch.as_tensor(np.random.default_rng(seed).permutation(len(x)), device=x.device)
    if selection == "random" or count >= len(x):
        return shuffled[:count].sort().values, shuffled[count:]

    is_stored = torch.zeros_like(shuffled, dtype=torch.bool)
    is_stored[_coreset(x, count, seed)] = True
    return is_stored.nonzero().flatten(), (~is_stored).nonzero().flatten()


def _coreset(x: Tensor, count: int, seed: int) -> Tensor:
    """Return the indices of rows that cover the others, with each column in units of its standard deviation."""
    std, mean = torch.std_mean(to_float64(x), dim=0)
    std = torch.where(std > 0, std, 1)
    batches = x.split(max(1, _VALUES_AT_A_TIME // x.shape[1]))
    return farthest_points_of_stream((sketch((batch - mean) / std, seed) for batch in batches), count)
