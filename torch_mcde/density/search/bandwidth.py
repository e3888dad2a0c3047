"""The rules that choose a bandwidth."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.interpolation import PiecewiseInterpolation
from torch_mcde.density.search.line_search import line_search
from torch_mcde.density.search.losses import Losses
from torch_mcde.kernels import RadialKernel

RuleName = Literal["nll", "loo", "cv", "scott", "silverman"]

MAX_ASPECT = 20.0  # how far one dimension's bandwidth may depart from the common one


def rule_of_thumb(rule: str, n: int, dim: int, kernel: RadialKernel) -> float:
    """Return Silverman's bandwidth for unit variance, or else Scott's. Every kernel gets the Gaussian's variance."""
    size = n * (dim + 2) / 4 if rule == "silverman" else n
    return float(size ** (-1 / (dim + 4))) / kernel.deviation(dim)


def find_bandwidth(losses: Losses, rule: str, per_dimension: bool) -> Tensor:
    """Return ``log h`` by a rule: a scalar, or ``(D,)``.

    Here "nll" is the paper's loss only for a piecewise interpolation. For the others it is the leave-one-out
    loss, from which the search for β goes on.
    """
    chain = losses.chain
    log_scale = _log_scale(losses, per_dimension)
    start = log_scale + math.log(rule_of_thumb(rule, chain.size, chain.dim, chain.kernel))
    if rule in ("scott", "silverman"):
        return start
    if per_dimension:
        start = _gaussian_bandwidths(losses, log_scale) - math.log(chain.kernel.deviation(chain.dim))

    loss = losses.leave_one_out
    rough = not chain.kernel.has_tails  # a compact kernel's loss has kinks, and the uniform kernel's has steps
    if rule == "cv":
        loss = losses.cross_validated
    elif rule == "nll" and isinstance(losses.interpolation, PiecewiseInterpolation):
        loss = losses.piecewise_nll
        rough = True
    return start + line_search(lambda offset: loss(start + offset), rough, losses.progress)


def _log_scale(losses: Losses, per_dimension: bool) -> Tensor:
    """Return the log standard deviation of each dimension, or the log of their root mean square."""
    chain = losses.chain
    mean = losses.weights @ chain.z
    variances = losses.weights @ (chain.z - mean).square() * chain.size / (chain.size - 1)
    log_common = variances.log().logsumexp(0) / 2 - math.log(chain.dim) / 2
    if not per_dimension:
        return log_common
    return (variances.log() / 2).where(variances > 0, log_common)


def _gaussian_bandwidths(losses: Losses, log_scale: Tensor) -> Tensor:
    """Return each dimension's ``log h`` by the leave-one-out loss of the Gaussian kernel, which has a gradient."""
    from scipy.optimize import minimize

    chain = losses.chain.with_gaussian_kernel()
    scott = log_scale + math.log(rule_of_thumb("scott", chain.size, chain.dim, chain.kernel))
    common_offset = line_search(
        lambda offset: losses.negative_log_degree(scott + offset, chain), rough=False, progress=losses.progress
    )
    start = scott + common_offset

    def loss_and_gradient(offsets: np.ndarray) -> tuple[float, list[float]]:
        with torch.enable_grad():
            log_h = (start + start.new_tensor(offsets)).requires_grad_()
            loss = losses.negative_log_degree(log_h, chain)
            (gradient,) = torch.autograd.grad(loss, log_h)
        losses.progress()
        return float(loss.detach()), gradient.tolist()

    limits = [(-math.log(MAX_ASPECT), math.log(MAX_ASPECT))] * chain.dim
    stopping = {"maxiter": 25, "gtol": 1e-3}
    found = minimize(loss_and_gradient, np.zeros(chain.dim), jac=True, bounds=limits, options=stopping)
    return start + start.new_tensor(found.x)
