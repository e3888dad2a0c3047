"""Our extension, not the paper's: ``q = KDE ** β``, where the sharpness β undoes the kernel's blur."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.interpolation.base import Parameters
from torch_mcde.core.interpolation.sampled import FunctionOfKDE
from torch_mcde.core.logspace import systematic_indices
from torch_mcde.core.proposals import KernelDensity, Mixture
from torch_mcde.inputs import is_traced

MEAN_SHIFT_POINTS = 4096  # the proposal's mean shift looks at no more points, so its cost is linear in N
MEAN_SHIFT_POINTS_PER_DIM = 256
DEFENSIVE_SHARE = 0.1  # of the samples come from the plain KDE, whose wider tails bound the weights


class Smooth(FunctionOfKDE):
    """``q = KDE ** β``. At a point of the chain it is the degree to the power β."""

    def from_kde(self, log_kde: Tensor, parameters: Parameters) -> Tensor:
        positive = log_kde != -math.inf
        log_q = parameters.log_beta.exp() * log_kde.where(positive, 0.0)
        return log_q.where(positive, -math.inf)

    def from_degrees(self, log_degrees: Tensor, parameters: Parameters) -> Tensor:
        return self.from_kde(log_degrees, parameters)

    def is_kde(self, parameters: Parameters) -> bool:
        """At β = 1 it is, unless the derivative of ``Z`` in β is wanted: that takes samples."""
        log_beta = parameters.log_beta
        differentiated = (log_beta.requires_grad and torch.is_grad_enabled()) or is_traced(log_beta)
        return float(log_beta.detach()) == 0 and not differentiated

    def proposal(self, parameters: Parameters, slack: float) -> Mixture:
        """Return a proposal shaped like ``q``.

        For a whole β and the Gaussian kernel, ``q`` is a mixture of kernels of width ``h / √β`` at the means
        of β-tuples of nearby points. On average a tuple with ``x_n`` in it has its mean ``1 - 1/β`` of the way
        along the mean shift from ``x_n``, and the weight ``KDE(x_n) ** (β - 1)``.
        """
        plain = super().proposal(parameters, slack)
        beta = math.exp(float(parameters.log_beta))
        if beta == 1:
            return plain

        chain = self.chain.distinct
        log_deviation = parameters.log_h + math.log(chain.kernel.deviation(chain.dim))
        shift, log_kde = _gaussian_mean_shift(chain, log_deviation, np.random.default_rng(self.seed))
        tuple_means = chain.z + max(0.0, 1 - 1 / beta) * shift
        log_tuple_weights = (chain.log_w + (beta - 1) * log_kde).log_softmax(0)
        tuples = replace(chain, z=tuple_means, log_w=log_tuple_weights)
        sharpened = KernelDensity(tuples, parameters.log_h - parameters.log_beta / 2)
        return Mixture([DEFENSIVE_SHARE, 1 - DEFENSIVE_SHARE], [*plain.components, sharpened], plain.mirrors)


def _gaussian_mean_shift(chain: Chain, log_h: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the step from each point to the kernel-weighted mean around it, and the log kernel sum there."""
    reducer = chain.with_gaussian_kernel().reducer.for_subsets(chain.z)
    points = chain.z
    log_w = chain.log_w
    own_place = chain.indices  # of each point among those that are looked at, or -1
    if chain.size > MEAN_SHIFT_POINTS:
        size = min(MEAN_SHIFT_POINTS, MEAN_SHIFT_POINTS_PER_DIM * chain.dim)
        rows, counts = systematic_indices(chain.log_w, size, rng).unique(return_counts=True)
        points = chain.z[rows]
        log_w = (counts.to(chain.z) / size).log()
        own_place = torch.full_like(own_place, -1)
        own_place[rows] = chain.indices[: len(rows)]

    shift_to_others, log_others = reducer.mean_shift(chain.z, points, log_h, log_w, own_place)
    log_sum = log_others.logaddexp(chain.log_w)
    share_of_others = (log_others - log_sum).exp()
    return shift_to_others * share_of_others[:, None], log_sum
