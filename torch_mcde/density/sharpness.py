"""The joint search for the bandwidth and the sharpness β of the smooth interpolation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.integration import draw_mixture
from torch_mcde.core.interpolation import Params, Smooth
from torch_mcde.density.bandwidth import Search

MAX_DIM = 64  # above this the sampler is not trusted, and β stays at 1, where Z is exact
SAMPLES = 4096
MIN_ESS = 0.05  # share of the samples. Below it, a search would exploit the noise of Z.
STEP = math.log(1.25)
MIN_GAIN = 3e-4  # nats. A wider kernel is slower, since less of it can be pruned, so it must earn its place.
WINDOW = 0.3  # one set of samples serves the values of log β this near to its own


class _Trial(NamedTuple):
    loss: float
    offset: float  # of log h, from the start
    log_beta: float


def _best_beta(search: Search, log_h: Tensor, offset: float, guess: float, free: bool) -> _Trial:
    """Return the loss at one bandwidth, with the best β near a guess for which the sampler is sound."""
    smooth, points, log_h = search.interpolation, search.points, log_h + offset
    assert isinstance(smooth, Smooth)
    heights = search.left_out(log_h)
    size = SAMPLES * (2 if len(points.z) <= 4096 else 1)
    for _ in range(3):
        rng = np.random.default_rng([smooth.seed, 2**32])  # apart from the samples of the final Z
        z, log_g = draw_mixture(smooth.mixture(Params(log_h, log_h.new_tensor(guess)), 0.0), points, size, rng)
        log_kde = points.log_kde(z, log_h)
        low, high = (max(0.0, guess - WINDOW), guess + WINDOW) if free else (guess, guess)
        grid = torch.linspace(low, high, 41 if free else 1, dtype=z.dtype, device=z.device)
        log_weights = grid.exp()[:, None] * log_kde - log_g
        total = log_weights.logsumexp(1)
        share = log_weights.softmax(1).square().sum(1).reciprocal() / size
        losses = grid.exp() * heights + total - math.log(size) + ((1 / share - 1).clamp_min(0) / size).sqrt()
        losses = losses.where(share >= MIN_ESS, math.inf) if free else losses
        best = int(losses.nan_to_num(math.inf, math.inf).argmin())
        search.tick()
        guess = float(grid[best])
        if not free or guess == 0 or 0 < best < len(grid) - 1 or not losses[best] < math.inf:
            break
    return _Trial(float(losses[best].nan_to_num(math.inf, math.inf)), offset, guess)


def sharpen(search: Search, log_h: Tensor, log_beta: float | None, move_bandwidth: bool) -> tuple[Tensor, float]:
    """Return ``log h`` and ``log β``. A given ``log_beta`` stays, and so does ``log_h`` unless it may move.

    The search starts at the plain kernel density estimate and widens the kernel step by step.
    """
    free = log_beta is None
    trials = [_best_beta(search, log_h, 0.0, 0.15 if log_beta is None else log_beta, free)]
    while move_bandwidth and len(trials) < 12:
        last = trials[-1]
        growth = last.log_beta - trials[-2].log_beta if len(trials) > 1 else STEP / 2
        trials.append(_best_beta(search, log_h, last.offset + STEP, last.log_beta + free * max(growth, 0), free))
        if trials[-1].loss > last.loss - MIN_GAIN:
            break
    best = min(trials)
    if free and not best.loss < float(search.left_out(log_h)):
        return log_h, 0.0
    index = trials.index(best)
    if 0 < index < len(trials) - 1 and trials[index - 1].loss + trials[index + 1].loss < math.inf:
        before, after = trials[index - 1], trials[index + 1]  # to the vertex of the parabola through three trials
        move = (before.loss - after.loss) / (2 * (before.loss - 2 * best.loss + after.loss) + 1e-12)
        toward = after if move > 0 else before
        return log_h + best.offset + move * STEP, best.log_beta + abs(move) * (toward.log_beta - best.log_beta)
    return log_h + best.offset, best.log_beta
