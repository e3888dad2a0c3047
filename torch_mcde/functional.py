"""Stateless forms of the density, differentiable in every tensor, for use inside a training step.

They are the smooth estimator at ``b = 1`` and ``β = 1``, where the normaliser is exact. Nothing is preprocessed.
"""

import math
from typing import get_args

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.core.chain import Chain
from torch_mcde.density.search.bandwidth import rule_of_thumb
from torch_mcde.inputs import eager, saturating_cast, to_float64
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName, RadialKernel
from torch_mcde.reductions import BackendName, Reducer

__all__ = ["batch_nll", "log_density"]

_DEAD_UNIT_VARIANCE = 1e-6  # relative to the mean variance: a column that does not vary still gets a bandwidth


@eager
def batch_nll(
    z: Tensor,
    bandwidth: Tensor | float | None = None,
    *,
    kernel: KernelName = "gaussian",
    metric: MetricName = "euclidean",
    backend: BackendName = "auto",
) -> Tensor:
    """Return the mean negative log density of each row under the others.

    That is ``-mean_m log(Σ_{n ≠ m} K_h(z_m - z_n) / (N - 1))``, where ``K_h`` is the normalised kernel. It
    estimates the rows' entropy, so by itself it shrinks them; pair it with a term that does not.

    Args:
        z: ``(N, D)`` rows, at least three.
        bandwidth: ``h`` in the units of ``z``: a scalar or ``(D,)``. None takes Scott's rule on each column.
        kernel: The kernel ``K``.
        metric: The distance.
        backend: What computes the sums over pairs.

    Returns:
        A scalar. It is infinite if a compact kernel leaves a row without a neighbour.

    Examples:
        >>> z = torch.randn(500, 1, requires_grad=True)
        >>> round(batch_nll(z).item(), 1)  # the entropy of the standard normal
        1.4
    """
    z = inputs.as_rows(z, "z", torch.device("cpu"))
    points = to_float64(z)
    reducer = _reducer(kernel, metric, backend, z.dtype)
    log_h = _log_bandwidth(bandwidth, points, reducer.kernel)
    chain = _chain(points - _center(points), reducer)
    log_weight_of_others = math.log1p(-1 / len(z))
    return saturating_cast(log_weight_of_others - chain.log_kde_of_others(log_h).mean(), z.dtype)


@eager
def log_density(
    q: Tensor,
    points: Tensor,
    bandwidth: Tensor | float | None = None,
    *,
    kernel: KernelName = "gaussian",
    metric: MetricName = "euclidean",
    backend: BackendName = "auto",
) -> Tensor:
    """Return the log density that points give to queries: ``log(Σ_n K_h(q - x_n) / N)``.

    Args:
        q: ``(..., D)`` queries.
        points: ``(N, D)`` rows, at least three.
        bandwidth: ``h`` in the units of the points: a scalar or ``(D,)``. None takes Scott's rule on each column.
        kernel: The kernel ``K``.
        metric: The distance.
        backend: What computes the sums over pairs.

    Returns:
        ``(...)`` values.

    Examples:
        >>> log_density(torch.zeros(1), torch.zeros(3, 1), bandwidth=1.0).exp()  # 1 / √(2π)
        tensor([0.3989])
    """
    points = inputs.as_rows(points, "points", torch.device("cpu"))
    rows, shape = inputs.as_queries(q, points)
    points = to_float64(points)
    reducer = _reducer(kernel, metric, backend, rows.dtype)
    log_h = _log_bandwidth(bandwidth, points, reducer.kernel)
    center = _center(points)
    log_kde = _chain(points - center, reducer).log_kde(to_float64(rows) - center, log_h)
    return saturating_cast(log_kde, rows.dtype).reshape(shape)


def _reducer(kernel: str, metric: str, backend: str, dtype: torch.dtype) -> Reducer:
    inputs.check_choice("kernel", kernel, KERNELS)
    inputs.check_choice("metric", metric, METRICS)
    inputs.check_choice("backend", backend, get_args(BackendName))
    return Reducer(RadialKernel(kernel, metric), backend, dtype)


def _center(points: Tensor) -> Tensor:
    """The reductions want points near the origin."""
    return points.detach().median(0).values


def _chain(points: Tensor, reducer: Reducer) -> Chain:
    log_w = points.new_full((len(points),), -math.log(len(points)))
    return Chain(points, log_w, reducer)


def _log_bandwidth(bandwidth: Tensor | float | None, points: Tensor, kernel: RadialKernel) -> Tensor:
    n, dim = points.shape
    if bandwidth is None:
        variances = points.var(0)
        h = (variances + _DEAD_UNIT_VARIANCE * variances.mean()).sqrt() * rule_of_thumb("scott", n, dim, kernel)
        if not bool(h.all()):
            raise ValueError("All rows are identical, so Scott's rule gives no bandwidth. Pass one.")
        return h.log()

    if isinstance(bandwidth, Tensor):
        h = bandwidth.to(points)
    else:
        h = points.new_tensor(inputs.check_positive("bandwidth", bandwidth))
    if h.shape not in ((), (dim,)) or not bool(((h > 0) & h.isfinite()).all()):
        raise ValueError(f"bandwidth must be positive and finite, and a scalar or of shape ({dim},).")
    return h.log()
