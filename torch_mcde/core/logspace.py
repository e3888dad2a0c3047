"""Sums and draws of weights that are given as logarithms."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import outside_transforms, unwrapped


def log_sum_exp(terms: Tensor) -> Tensor:
    """Return ``torch.logsumexp`` over the first axis, with a zero gradient where every term is -inf."""
    empty = (terms == -math.inf).all(0)
    return terms.masked_fill(empty, 0).logsumexp(0).masked_fill(empty, -math.inf)


def draw_indices(log_weights: Tensor, n: int, rng: np.random.Generator) -> Tensor:
    """Draw ``n`` independent indices, each with odds ``exp(log_weights)``."""
    return _quantiles(log_weights, 1 - rng.random(n))


def systematic_indices(log_weights: Tensor, n: int, rng: np.random.Generator) -> Tensor:
    """Draw ``n`` indices at even steps through the total weight, which has less noise than `draw_indices`."""
    return _quantiles(log_weights, (np.arange(n) + 1 - rng.random()) / n)


def _quantiles(log_weights: Tensor, levels: np.ndarray) -> Tensor:
    """The sums run on the CPU: on CUDA, ``cumsum`` raises if algorithms must be deterministic."""
    with outside_transforms(grad=False):
        log_weights = unwrapped(log_weights).detach()
        cumulative = (log_weights - log_weights.max()).exp().cpu().double().numpy().cumsum()
    indices = np.searchsorted(cumulative, levels * cumulative[-1]).clip(max=len(cumulative) - 1)
    return torch.as_tensor(indices, device=log_weights.device)
