"""The chain in motion: its transition matrix, and random walks."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.logspace import draw_indices

MAX_MATRIX_POINTS = 5000  # for the one function that builds an N x N matrix
_WORKING_VALUES = 2**20  # in memory at a time, beside the result


def transitions(chain: Chain, log_h: Tensor, rows: Tensor) -> Tensor:
    """Return these rows of the transition matrix ``Q``, equation 2.2. A point that can reach none stays put."""
    log_weights = chain.log_kernel(chain.z[rows, None], chain.z, log_h) + chain.log_w

    diagonal = rows[:, None] == chain.indices
    log_staying = math.log1p(-chain.bias) if chain.bias < 1 else -math.inf
    log_weights = log_weights.where(~diagonal, log_weights + log_staying)

    stuck = (log_weights == -math.inf).all(1, keepdim=True)
    return log_weights.masked_fill(stuck & diagonal, 0).softmax(1)


def transition_matrix(chain: Chain, log_h: Tensor) -> Tensor:
    """Return the whole ``(N, N)`` matrix ``Q``."""
    if chain.size > MAX_MATRIX_POINTS:
        raise ValueError(
            f"The transition matrix is limited to {MAX_MATRIX_POINTS} points (got {chain.size}). "
            "stationary() and walk() work at any size."
        )
    rows_at_a_time = max(1, _WORKING_VALUES // (chain.size * chain.dim))
    return torch.cat([transitions(chain, log_h, rows) for rows in chain.indices.split(rows_at_a_time)])


def walk(chain: Chain, log_h: Tensor, steps: int, start: int | None, rng: np.random.Generator) -> Tensor:
    """Return the indices of the ``steps`` points that follow ``start``, which is drawn from π if None."""
    if start is None:
        start = int(draw_indices(chain.log_stationary(log_h), 1, rng))

    cumulative_rows: dict[int, Tensor] = {}  # of Q, for the points that were visited lately
    state = start
    path = []
    for uniform in rng.random(steps):
        if state not in cumulative_rows:
            if len(cumulative_rows) * chain.size > _WORKING_VALUES:
                cumulative_rows.clear()
            row = torch.tensor([state], device=chain.z.device)
            cumulative_rows[state] = transitions(chain, log_h, row)[0].cpu().cumsum(0)  # CUDA's is not deterministic
        cumulative = cumulative_rows[state]
        state = int(torch.searchsorted(cumulative, cumulative[-1] * (1 - uniform)))
        path.append(state)
    return torch.tensor(path, dtype=torch.int64, device=chain.z.device)
