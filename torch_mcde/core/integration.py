"""Importance sampling: the normaliser ``Z = ∫ q`` with its error, and draws from ``q / Z``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import ZeroDensityError
from torch_mcde.core.proposals import Mixture

BATCH = 16384  # samples in memory at a time


class Normalizer(NamedTuple):
    """The integral ``Z = ∫ q`` of the interpolated stationary vector, and how well it is known.

    Attributes:
        log_z: ``log Z``, a scalar.
        stderr: Its standard error, which is 0 where ``Z`` is exact.
        ess: The effective sample size behind it, which is infinite where ``Z`` is exact.
    """

    log_z: Tensor
    stderr: float = 0.0
    ess: float = math.inf

    @property
    def constant(self) -> Tensor:
        """``1 / Z``: the paper's C1 for ``interpolation="kde"``, and its C2 for ``"linear"``."""
        return (-self.log_z).exp()


def importance_estimate(log_sum: Tensor, log_sum_of_squares: Tensor, n: int) -> Normalizer:
    """Return ``Z`` as the mean of ``n`` importance weights, given their sum and the sum of their squares."""
    if float(log_sum.detach()) == -math.inf:
        raise ZeroDensityError()
    ess = math.exp(float((2 * log_sum - log_sum_of_squares).detach()))
    relative_variance = max(1 / ess - 1 / n, 0.0)
    return Normalizer(log_sum - math.log(n), math.sqrt(relative_variance), ess)


def rejection_sample(log_q: Callable[[Tensor], Tensor], proposal: Mixture, n: int, rng: np.random.Generator) -> Tensor:
    """Draw ``(n, D)`` rows from the density that is proportional to ``exp(log_q)``.

    The envelope is the largest importance weight seen. When a larger one turns up, the rows kept so far are
    thinned to match it, so only a region that no proposal has reached can be under-represented.
    """
    candidates: list[Tensor] = []
    levels: list[Tensor] = []  # for each candidate, the highest log envelope under which it is accepted
    log_envelope = -math.inf
    while True:
        z, log_proposal = proposal.draw(BATCH, rng)
        log_weights = log_q(z) - log_proposal
        log_envelope = max(log_envelope, float(log_weights.max()))
        if log_envelope == -math.inf:
            raise ZeroDensityError()

        level = log_weights + z.new_tensor(rng.standard_exponential(len(z)))
        candidates.append(z[level >= log_envelope])
        levels.append(level[level >= log_envelope])
        accepted = torch.cat(levels) >= log_envelope
        if int(accepted.sum()) >= n:
            break

    rows = torch.cat(candidates)[accepted]
    shuffled = rng.permutation(len(rows))[:n]
    return rows[torch.as_tensor(shuffled, device=rows.device)]
