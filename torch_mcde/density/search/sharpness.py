"""The joint search for the bandwidth and the sharpness β of the smooth interpolation.

The loss is ``-β mean(log degree) + log Z``. At one bandwidth, one set of importance samples gives ``Z`` for a whole
window of β. So the search tries a few bandwidths, and takes the best β at each.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.interpolation import Parameters, Smooth
from torch_mcde.density.search.losses import Losses

MAX_DIM = 64  # above this the sampler is not trusted, and β stays at 1, where Z is exact
SAMPLES = 4096  # and twice as many where the points are no more than that
MIN_ESS = 0.05  # share of the samples. Below it, a search would exploit the noise of Z.
MIN_GAIN = 3e-4  # nats. A wider kernel is slower, since less of it can be pruned, so it must earn its place.

WIDENING = math.log(1.25)  # of the kernel, from one trial to the next
MAX_TRIALS = 12
FIRST_LOG_BETA = 0.15
WINDOW = 0.3  # one set of samples serves the values of log β this near to its own
WINDOW_STEPS = 41
MAX_WINDOWS = 3  # at one bandwidth

_OWN_STREAM = 2**32  # keeps these samples apart from those of the final Z


class _Trial(NamedTuple):
    loss: float
    offset: float  # of log h, from the start
    log_beta: float


def find_sharpness(
    losses: Losses, log_h: Tensor, fixed_log_beta: float | None, moves_bandwidth: bool
) -> tuple[Tensor, float]:
    """Return ``log h`` and ``log β``.

    Args:
        losses: Those of a smooth interpolation.
        log_h: The bandwidth to start from.
        fixed_log_beta: Holds β, so that only the bandwidth is searched.
        moves_bandwidth: Whether to widen the kernel, step by step, while the loss falls.
    """
    if fixed_log_beta is None:
        trials = [_best_sharpness(losses, log_h, 0.0, FIRST_LOG_BETA)]
    else:
        trials = [_fixed_sharpness(losses, log_h, 0.0, fixed_log_beta)]

    while moves_bandwidth and len(trials) < MAX_TRIALS:
        last = trials[-1]
        offset = last.offset + WIDENING
        if fixed_log_beta is None:
            trials.append(_best_sharpness(losses, log_h, offset, _next_guess(trials)))
        else:
            trials.append(_fixed_sharpness(losses, log_h, offset, fixed_log_beta))
        if trials[-1].loss > last.loss - MIN_GAIN:
            break

    if fixed_log_beta is None:
        loss_of_plain_kde = float(losses.negative_log_degree(log_h))
        if not min(trials).loss < loss_of_plain_kde:
            return log_h, 0.0
    offset, log_beta = _vertex(trials)
    return log_h + offset, log_beta


def _next_guess(trials: list[_Trial]) -> float:
    """A wider kernel needs more sharpening: expect log β to grow as it did at the last step."""
    growth = WIDENING / 2
    if len(trials) > 1:
        growth = trials[-1].log_beta - trials[-2].log_beta
    return trials[-1].log_beta + max(growth, 0)


def _vertex(trials: list[_Trial]) -> tuple[float, float]:
    """Return the offset and log β at the vertex of the parabola through the best trial and its neighbours."""
    best = min(trials)
    index = trials.index(best)
    if index in (0, len(trials) - 1):
        return best.offset, best.log_beta
    before = trials[index - 1]
    after = trials[index + 1]
    if math.inf in (before.loss, after.loss):
        return best.offset, best.log_beta

    curvature = before.loss - 2 * best.loss + after.loss
    steps = (before.loss - after.loss) / (2 * curvature + 1e-12)
    neighbor = after if steps > 0 else before
    return best.offset + steps * WIDENING, best.log_beta + abs(steps) * (neighbor.log_beta - best.log_beta)


def _fixed_sharpness(losses: Losses, start: Tensor, offset: float, log_beta: float) -> _Trial:
    log_h = start + offset
    data_term = losses.negative_log_degree(log_h)
    loss, _ = _penalized_losses(losses, log_h, data_term, log_beta, log_h.new_tensor([log_beta]))
    return _Trial(float(loss), offset, log_beta)


def _best_sharpness(losses: Losses, start: Tensor, offset: float, guess: float) -> _Trial:
    """Return the best β near a guess for which the sampler is sound. The window follows a minimum at its edge."""
    log_h = start + offset
    data_term = losses.negative_log_degree(log_h)
    for _ in range(MAX_WINDOWS):
        lowest = max(0.0, guess - WINDOW)
        window = torch.linspace(lowest, guess + WINDOW, WINDOW_STEPS, dtype=log_h.dtype, device=log_h.device)
        loss, ess_share = _penalized_losses(losses, log_h, data_term, guess, window)
        loss = loss.where(ess_share >= MIN_ESS, math.inf)

        best = int(loss.argmin())
        guess = float(window[best])
        inside_window = 0 < best < WINDOW_STEPS - 1
        if inside_window or guess == 0 or float(loss[best]) == math.inf:
            break
    return _Trial(float(loss[best]), offset, guess)


def _penalized_losses(
    losses: Losses, log_h: Tensor, data_term: Tensor, proposal_log_beta: float, log_betas: Tensor
) -> tuple[Tensor, Tensor]:
    """Return for each ``log β`` the loss plus the standard error of ``log Z``, and the effective share of samples."""
    smooth = losses.interpolation
    assert isinstance(smooth, Smooth)
    size = 2 * SAMPLES if losses.chain.size <= SAMPLES else SAMPLES
    proposal = smooth.proposal(Parameters(log_h, log_h.new_tensor(proposal_log_beta)), slack=0.0)
    z, log_proposal = proposal.draw(size, np.random.default_rng([smooth.seed, _OWN_STREAM]))

    betas = log_betas.exp()
    log_weights = betas[:, None] * losses.chain.log_kde(z, log_h) - log_proposal
    log_z = log_weights.logsumexp(1) - math.log(size)
    ess_share = log_weights.softmax(1).square().sum(1).reciprocal() / size
    stderr = ((1 / ess_share - 1).clamp_min(0) / size).sqrt()
    losses.progress()

    loss = betas * data_term + log_z + stderr
    return loss.nan_to_num(nan=math.inf, posinf=math.inf), ess_share
