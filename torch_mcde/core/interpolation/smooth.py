"""Our extension, not the paper's: ``q = KDE ** β``, where the sharpness β undoes the kernel's blur."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain, choose
from torch_mcde.core.integration import Kernels, Mixture
from torch_mcde.core.interpolation.base import Params
from torch_mcde.core.interpolation.sampled import Sampled
from torch_mcde.kernels import RadialKernel

GUIDE_POINTS = 4096  # the proposal's mean shift looks at no more points, so its cost is linear in N
DEFENSIVE = 0.1  # the share of samples from the plain KDE, whose wider tails bound the weights


class Smooth(Sampled):
    def from_kde(self, log_kde: Tensor, params: Params) -> Tensor:
        positive = log_kde != -math.inf
        return (params.log_beta.exp() * log_kde.where(positive, 0.0)).where(positive, -math.inf)

    def from_heights(self, log_heights: Tensor, params: Params) -> Tensor:
        return self.from_kde(log_heights, params)

    def is_kde(self, params: Params) -> bool:
        return float(params.log_beta.detach()) == 0 and not (params.log_beta.requires_grad and torch.is_grad_enabled())

    def mixture(self, params: Params, slack: float) -> Mixture:
        """Return a proposal shaped like ``q``.

        For a whole β and the Gaussian kernel, ``q`` is a mixture of kernels of width ``h / √β`` at the means
        of β-tuples of nearby points. On average a tuple with ``x_n`` in it has its mean ``1 - 1/β`` of the way
        along the mean shift from ``x_n``, and the weight ``KDE(x_n) ** (β - 1)``.
        """
        plain, beta = super().mixture(params, slack), math.exp(float(params.log_beta))
        if beta == 1:
            return plain
        points = self.chain.distinct
        log_sigma = params.log_h + math.log(points.reducer.kernel.deviation(points.dim))
        shift, log_kde = _mean_shift(points, log_sigma, np.random.default_rng(self.seed))
        log_w = (points.log_w + (beta - 1) * log_kde).log_softmax(0)
        moved = replace(points, z=points.z + max(0.0, 1 - 1 / beta) * shift, log_w=log_w)
        return [(DEFENSIVE, plain[0][1]), (1 - DEFENSIVE, Kernels(moved, params.log_h - params.log_beta / 2))]


def _mean_shift(points: Chain, log_sigma: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the step from each point to the kernel-weighted mean around it, and the log kernel sum there."""
    guide = replace(points, reducer=replace(points.reducer, kernel=RadialKernel()).for_subsets(points.z))
    own = torch.arange(len(points.z), device=points.z.device)
    if len(own) > GUIDE_POINTS:
        size = min(GUIDE_POINTS, 256 * points.dim)
        rows, counts = choose(points.log_w, size, rng, even=True).unique(return_counts=True)
        guide = replace(guide, z=points.z[rows], log_w=(counts.to(points.z) / size).log())
        own = torch.full_like(own, -1).index_put_((rows,), own[: len(rows)])
    shift, log_others = guide.reducer.mean_shift(points.z, guide.z, log_sigma, guide.log_w, own)
    log_sum = log_others.logaddexp(points.log_w)
    return shift * (log_others - log_sum).exp()[:, None], log_sum
