"""The kernel sum in standard operators on an `M x N` matrix: the form that `torch.export` traces."""

import torch
from torch import Tensor

from torch_mcde.kernels import Metric, RadialKernel


def dense_log_sum(x: Tensor, y: Tensor, log_h: Tensor, log_w: Tensor, kernel: RadialKernel) -> Tensor:
    """Return `log Σ_j w_j K(‖(x_i - y_j) / h‖)` for each row of `x`."""
    bandwidth = log_h.exp()
    rdist = _reduced_distances(x / bandwidth, y / bandwidth, kernel.metric)
    t = kernel.profile_argument(rdist)
    if kernel.has_tails:
        log_kernel = -kernel.profile.rate * t
    else:
        value, _ = kernel.profile.evaluate(t)
        log_kernel = value.log()
    return (log_w + log_kernel).logsumexp(1)


def _reduced_distances(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    if metric.is_euclidean:
        square_norms = x.square().sum(1, keepdim=True) + y.square().sum(1)
        return (square_norms - 2 * x @ y.T).clamp_min(0)
    return torch.cdist(x, y, metric.p)
