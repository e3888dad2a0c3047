"""Stateless forms of the density, differentiable in every tensor, for use inside a training step.

They compute a plain kernel density estimate (KDE): the smooth estimator at ``b = 1`` and ``β = 1``, whose normaliser
is exact. The rows are not preprocessed.

They have derivatives of every order, in memory linear in the number of rows, and work under ``torch.func``,
``torch.compile(fullgraph=True)`` and ``torch.export``. An exported program holds the matrix of all pairs in memory.
It cannot raise an error, so it gives NaN for bad input.
"""

import math
import operator
from typing import get_args

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.inputs import constant_when_compiled, saturating_cast, to_float64, values_are_readable
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName, RadialKernel
from torch_mcde.reductions import BackendName, Reducer

__all__ = ["batch_nll", "log_density"]

_CPU = torch.device("cpu")  # for rows that are not yet tensors
_DEAD_UNIT_VARIANCE = 1e-6  # a column that does not vary still gets a bandwidth
_CENTER_ROWS = 15  # their median is within a third of a standard deviation of that of all rows


def batch_nll(
    z: Tensor,
    bandwidth: Tensor | float | None = None,
    *,
    kernel: KernelName = "gaussian",
    metric: MetricName = "euclidean",
    backend: BackendName = "auto",
) -> Tensor:
    """Return the mean negative log density of each row, under the KDE of the other rows.

    That is ``-mean_m log(Σ_{n ≠ m} K_h(z_m - z_n) / (N - 1))``, where ``K_h`` is the normalised kernel. It
    estimates the entropy of the rows. Minimising it alone shrinks them toward a point, so combine it with a loss
    that fixes their scale.

    Args:
        z: ``(N, D)`` rows, at least three.
        bandwidth: ``h`` in the units of ``z``: a scalar or ``(D,)``. None takes Scott's rule on each column.
        kernel: The kernel ``K``.
        metric: The distance.
        backend: The back end that computes the sums over pairs.

    Returns:
        A scalar. It is infinite if a compact kernel leaves a row without a neighbour.

    Examples:
        >>> z = torch.randn(500, 1, requires_grad=True)
        >>> round(batch_nll(z).item(), 1)  # the entropy of the standard normal
        1.4
    """
    z = inputs.as_rows(z, "z", _CPU)
    reducer = _reducer(kernel, metric, backend, z.dtype)
    log_kde = _log_kde(None, to_float64(z), bandwidth, reducer)
    return saturating_cast(-log_kde.mean(), z.dtype)


def log_density(
    q: Tensor,
    points: Tensor,
    bandwidth: Tensor | float | None = None,
    *,
    kernel: KernelName = "gaussian",
    metric: MetricName = "euclidean",
    backend: BackendName = "auto",
) -> Tensor:
    """Return the log density of queries under the KDE of the points: ``log(Σ_n K_h(q - x_n) / N)``.

    Args:
        q: ``(..., D)`` queries.
        points: ``(N, D)`` rows, at least three.
        bandwidth: ``h`` in the units of the points: a scalar or ``(D,)``. None takes Scott's rule on each column.
        kernel: The kernel ``K``.
        metric: The distance.
        backend: The back end that computes the sums over pairs.

    Returns:
        The ``(...)`` log densities.

    Examples:
        >>> log_density(torch.zeros(1), torch.zeros(3, 1), bandwidth=1.0).exp()  # 1 / √(2π)
        tensor([0.3989])
    """
    points = inputs.as_rows(points, "points", _CPU)
    rows, shape = inputs.as_queries(q, points)
    reducer = _reducer(kernel, metric, backend, rows.dtype)
    log_kde = _log_kde(to_float64(rows), to_float64(points), bandwidth, reducer)
    return saturating_cast(log_kde, rows.dtype).reshape(shape)


def _reducer(kernel: str, metric: str, backend: str, dtype: torch.dtype) -> Reducer:
    inputs.check_choice("kernel", kernel, KERNELS)
    inputs.check_choice("metric", metric, METRICS)
    inputs.check_choice("backend", backend, get_args(BackendName))
    return Reducer(RadialKernel(kernel, metric), backend, dtype)


def _log_kde(queries: Tensor | None, points: Tensor, bandwidth: Tensor | float | None, reducer: Reducer) -> Tensor:
    """Return the log kernel density estimate at the queries, or without any, at each point under the others."""
    kernel = reducer.kernel
    n = points.shape[0]
    dim = operator.index(points.shape[1])  # a compiler may leave the number of rows open, but not this
    log_h = _log_bandwidth(bandwidth, points, kernel, share_a_unit=queries is None)
    center = _center(points)
    if queries is None:
        n_terms = n - 1
    else:
        n_terms = n
        queries = queries - center

    # The weights take in the kernel's volume.
    log_w = -_log_count(n_terms, points) - _log_volume(kernel.kernel_name, kernel.metric_name, dim)
    log_sums = reducer.log_sum(queries, points - center, log_h, log_w.expand(n))
    return log_sums - log_h.expand(dim).sum()


def _center(points: Tensor) -> Tensor:
    """Return a centre of the points that ignores extreme values. The sums are most precise near the origin.

    It is the median of a few rows, by sorting: `median` raises on CUDA if algorithms must be deterministic.
    """
    rows = torch.arange(_CENTER_ROWS, device=points.device) * points.shape[0] // _CENTER_ROWS
    return points.detach().index_select(0, rows).sort(0).values[_CENTER_ROWS // 2]


def _log_bandwidth(
    bandwidth: Tensor | float | None, points: Tensor, kernel: RadialKernel, share_a_unit: bool
) -> Tensor:
    """Return ``log h``. A trace cannot check it, but the log of a bad bandwidth is not finite, which the sum checks."""
    if bandwidth is None:
        return _log_scott_bandwidth(points, kernel, share_a_unit)
    if not isinstance(bandwidth, Tensor):
        return points.new_full((), inputs.check_positive("bandwidth", bandwidth)).log()

    dim = points.shape[1]
    log_h = bandwidth.to(points).log()
    if log_h.shape not in ((), (dim,)) or (values_are_readable() and not bool(log_h.isfinite().all())):
        raise ValueError(f"bandwidth must be positive and finite, and a scalar or of shape ({dim},).")
    return log_h


def _log_scott_bandwidth(points: Tensor, kernel: RadialKernel, share_a_unit: bool) -> Tensor:
    """A loss takes the columns for one layer's units, and bounds the gradient of one that has nearly died."""
    dim = operator.index(points.shape[1])
    variances = points.var(0)
    if values_are_readable() and not bool(variances.any()):
        raise ValueError("All rows are identical, so Scott's rule gives no bandwidth. Pass one.")
    if share_a_unit:
        variances = variances + _DEAD_UNIT_VARIANCE * variances.mean()
    else:
        variances = variances.where(variances > 0, _DEAD_UNIT_VARIANCE)
    log_rate = -_log_count(points.shape[0], points) / (dim + 4)
    return variances.log() / 2 + (log_rate - _log_deviation(kernel.kernel_name, kernel.metric_name, dim))


def _log_count(n: int, like: Tensor) -> Tensor:
    """Return ``log n`` as a tensor, since `math.log` would fix a compiled graph's number of rows."""
    return like.new_full((), n).log()


@constant_when_compiled
def _log_volume(kernel: str, metric: str, dim: int) -> float:
    return RadialKernel(kernel, metric).log_volume(dim)


@constant_when_compiled
def _log_deviation(kernel: str, metric: str, dim: int) -> float:
    return math.log(RadialKernel(kernel, metric).deviation(dim))
