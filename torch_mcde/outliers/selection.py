"""Which of the fitted rows the density stores."""

import numpy as np
import torch
from torch import Tensor


def select_rows(x: Tensor, max_points: int | None, seed: int) -> tuple[Tensor, Tensor]:
    """Return the indices of at most ``max_points`` random rows, in rising order, and the indices of the others."""
    count = len(x) if max_points is None else max_points
    shuffled = torch.as_tensor(np.random.default_rng(seed).permutation(len(x)), device=x.device)
    return shuffled[:count].sort().values, shuffled[count:]
