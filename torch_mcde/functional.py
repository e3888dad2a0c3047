"""Stateless forms, differentiable in every tensor, for use inside a training step."""

import math
from typing import get_args

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.core.chain import Chain
from torch_mcde.density.bandwidth import rule_of_thumb
from torch_mcde.inputs import eager, saturating_cast, to_float64
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName, RadialKernel
from torch_mcde.reductions import BackendName, Reducer

__all__ = ["batch_nll", "log_density"]


@eager
def batch_nll(
    z: Tensor,
    bandwidth: Tensor | float | None = None,
    *,
    kernel: KernelName = "gaussian",
    metric: MetricName = "euclidean",
    backend: BackendName = "auto",
) -> Tensor:
    """Return the mean negative log density of each of ``(N, D)`` rows under the others.

    This is the smooth estimator at ``b = 1`` and ``β = 1``, where the normaliser is exact. ``bandwidth``
    is in the units of ``z``: a scalar or ``(D,)``. None takes Scott's rule on each column's deviation.
    The loss estimates the rows' entropy, so by itself it shrinks them; pair it with a term that does not.
    It is infinite if a compact kernel leaves a row without a neighbour.
    """
    z = inputs.as_rows(z, "z", torch.device("cpu"))
    chain, log_h, _ = _chain(z, bandwidth, kernel, metric, backend, z.dtype)
    return saturating_cast(math.log1p(-1 / len(z)) - chain.log_others(log_h).mean(), z.dtype)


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
    """Return the log density that ``(N, D)`` points give to ``(..., D)`` queries; see `batch_nll`."""
    points = inputs.as_rows(points, "points", torch.device("cpu"))
    rows, shape = inputs.as_queries(q, points)
    chain, log_h, center = _chain(points, bandwidth, kernel, metric, backend, rows.dtype)
    return saturating_cast(chain.log_kde(to_float64(rows) - center, log_h), rows.dtype).reshape(shape)


def _chain(
    points: Tensor,
    bandwidth: Tensor | float | None,
    kernel: str,
    metric: str,
    backend: str,
    dtype: torch.dtype,
) -> tuple[Chain, Tensor, Tensor]:
    inputs.check_choice("kernel", kernel, KERNELS)
    inputs.check_choice("metric", metric, METRICS)
    inputs.check_choice("backend", backend, get_args(BackendName))
    z, radial, (n, dim) = to_float64(points), RadialKernel(kernel, metric), points.shape
    if bandwidth is None:
        variance = z.var(0)  # a dead unit gets a small share of the others' spread
        h = (variance + 1e-6 * variance.mean()).sqrt() * rule_of_thumb("scott", n, dim, radial)
        if not bool(h.all()):
            raise ValueError("All rows are identical, so Scott's rule gives no bandwidth. Pass one.")
    else:
        h = (
            bandwidth.to(z)
            if isinstance(bandwidth, Tensor)
            else z.new_tensor(inputs.check_positive("bandwidth", bandwidth))
        )
        if h.shape not in ((), (dim,)) or not bool(((h > 0) & h.isfinite()).all()):
            raise ValueError(f"bandwidth must be positive and finite, and a scalar or of shape ({dim},).")
    center = z.detach().median(0).values
    return Chain(z - center, z.new_full((n,), -math.log(n)), Reducer(radial, backend, dtype)), h.log(), center
