"""The kernel sum in standard operators on an `M x N` matrix.

Autograd differentiates it to any order, and ONNX Runtime has all its operators in float32 and float64. It serves
exported programs, the blocks of higher derivatives, and small sums, which end before a back end has set up its pass.

Where a kernel has a cusp at distance zero, its derivatives there are taken to be zero.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.kernels import CosineProfile, Metric, RadialKernel
from torch_mcde.reductions.pairs import COORDINATE_LIMIT_POWER
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct

MAX_DIM_OF_DIFFERENCES = 8  # above this the product `|x|² + |y|² - 2 x·y` pays for any kernel
MAX_SQUARE_NORM = 1e6  # within it, the product in float64 gives distances to 1e-4 and their squares to 1e-9
PRODUCT_ROUNDING = 16  # a bound on the product's error, in units of `eps |x|²`
AXES_AT_ONCE = 16  # differences take this many `M x N` matrices at a time
MAX_SMALL_ELEMENTS = 2**17  # of the pairs, times the dimension where distances come from differences


def dense_log_terms(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, kernel: RadialKernel, skip: Tensor | None = None
) -> Tensor:
    """Return the `(M, N)` matrix of `log(w_j K(‖(x_i - y_j) / h‖))`, without reading any value.

    The arguments are those of `Reducer.log_sum`. A term that is skipped, has no weight or is out of the kernel's
    reach is -inf. A row is NaN if its query, the bandwidth or any of the points is not finite.

    Euclidean distances above 8 dimensions come from a matrix product. Their squares then have an error of about
    `eps |x / h|²`, so the points should be near the origin.

    Examples:
        >>> y = torch.tensor([[0.0], [3.0]])
        >>> dense_log_terms(None, y, torch.zeros(()), torch.zeros(2), RadialKernel("exponential")).tolist()
        [[-inf, -3.0], [-3.0, -inf]]
    """
    by_product = kernel.metric.is_euclidean and y.shape[1] > MAX_DIM_OF_DIFFERENCES
    bandwidth = log_h.exp()
    scaled_x = None if x is None else x / bandwidth
    terms = log_terms(scaled_x, y / bandwidth, log_w, skip, kernel, by_product)

    # A product with NaN reaches the gradients too, and does not depend on how a runtime's `max` treats NaN.
    faults = _count_not_finite(y) + _count_not_finite(log_h)
    if x is not None:
        faults = faults + (~x.isfinite()).sum(1, keepdim=True)
    return terms * torch.ones_like(faults, dtype=terms.dtype).masked_fill(faults > 0, math.nan)


def dense_log_sum(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, kernel: RadialKernel, skip: Tensor | None = None
) -> Tensor:
    """Return `log Σ_j w_j K(‖(x_i - y_j) / h‖)` for each row of `dense_log_terms`."""
    return log_row_sums(dense_log_terms(x, y, log_h, log_w, kernel, skip))


def small_log_sum(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None, kernel: RadialKernel
) -> Tensor | None:
    """Return `Reducer.log_sum`, or `None` if the sum is large or needs a back end's care. It reads one value."""
    by_product = product_pays(y, kernel)
    elements = len(y if x is None else x) * (len(y) if by_product else y.numel())
    if elements > MAX_SMALL_ELEMENTS:
        return None

    bandwidth = log_h.exp()
    scaled_y = y / bandwidth
    scaled_x = None if x is None else x / bandwidth
    if not _is_moderate(scaled_x, scaled_y, log_h):
        return None
    return log_row_sums(log_terms(scaled_x, scaled_y, log_w, skip, kernel, by_product))


def _is_moderate(scaled_x: Tensor | None, scaled_y: Tensor, log_h: Tensor) -> bool:
    """Say whether everything is finite, and the points are near enough to the origin for a product."""
    points = [scaled_y] if scaled_x is None else [scaled_x, scaled_y]
    norms = [torch.linalg.vector_norm(part.detach(), dim=1) for part in points]
    largest = torch.cat([*norms, log_h.detach().reshape(-1)]).abs().max()
    return float(largest) < MAX_SQUARE_NORM**0.5


def dense_mean_shift(
    x: Tensor, y: Tensor, log_h: Tensor, log_w: Tensor, kernel: RadialKernel, skip: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return `Reducer.mean_shift`."""
    terms = dense_log_terms(x, y, log_h, log_w, kernel, skip)
    log_sums = log_row_sums(terms)
    shares = (terms - terms.amax(1, keepdim=True)).exp()
    return shares @ y / shares.sum(1, keepdim=True) - x, log_sums


def dense_nearest(x: Tensor, y: Tensor, k: int, kernel: RadialKernel, skip: Tensor | None) -> Tensor:
    """Return `Reducer.nearest`: the largest terms of a kernel that falls everywhere."""
    falling = replace(kernel, kernel_name="gaussian")
    terms = dense_log_terms(x, y, y.new_zeros(()), y.new_zeros(y.shape[0]), falling, skip)
    return terms.topk(k, dim=1).indices


def in_bandwidths(points: Tensor, log_h: Tensor) -> Tensor:
    """Return `points / h`, limited so that no distance overflows."""
    limit = torch.finfo(points.dtype).max ** COORDINATE_LIMIT_POWER
    return (points / log_h.exp()).clamp(-limit, limit)


def product_pays(y: Tensor, kernel: RadialKernel) -> bool:
    """Say whether to take distances from a matrix product, provided that the rows are within `MAX_SQUARE_NORM`."""
    if not kernel.metric.is_euclidean or y.dtype != torch.float64:
        return False
    return kernel.kernel_name == "gaussian" or y.shape[1] > MAX_DIM_OF_DIFFERENCES


def log_terms(
    x: Tensor | None, y: Tensor, log_w: Tensor, skip: Tensor | None, kernel: RadialKernel, by_product: bool
) -> Tensor:
    """Return the `(M, N)` matrix of `log(w_j K)` for finite points that are already in bandwidths."""
    if x is None:
        x = y
        skip = torch.arange(y.shape[0], device=y.device)
    if y.shape[1] == 1:  # all metrics agree, and this one has no kink at zero
        kernel = replace(kernel, metric_name="euclidean")

    if by_product and kernel.kernel_name == "gaussian":
        terms = GaussianProduct.of(x, y).weighted(log_w).matrix()
    elif by_product:
        terms = log_w + _log_kernel(_rdist_by_product(x, y), kernel)
    else:
        terms = log_w + _log_kernel(_rdist_by_differences(x, y, kernel.metric), kernel)
    if skip is None:
        return terms
    return _without_skipped(terms, skip)


def log_row_sums(terms: Tensor) -> Tensor:
    """Return `terms.logsumexp(1)`, with derivatives of zero for a row whose terms are all -inf."""
    largest = terms.detach().amax(1)
    empty = largest == -math.inf
    shift = largest.masked_fill(empty, 0)
    sums = (terms - shift[:, None]).exp().sum(1)
    return sums.masked_fill(empty, 1).log() + largest


def _without_skipped(terms: Tensor, skip: Tensor) -> Tensor:
    """Add -inf to each row's skipped term, which is quicker than a mask. A row that skips none adds zero."""
    columns = skip[:, None]
    log_factors = torch.zeros_like(columns, dtype=terms.dtype).masked_fill(columns >= 0, -math.inf)
    return terms.scatter_add(1, columns.clamp_min(0), log_factors)


def _rdist_by_product(x: Tensor, y: Tensor) -> Tensor:
    product = GaussianProduct.of(x, y, SQUARED_DISTANCES)
    rdist = product.matrix()

    # What is only rounding becomes zero. A clamp would also lose the curvature there.
    rounding = PRODUCT_ROUNDING * torch.finfo(x.dtype).eps * product.x_terms.detach()[:, None]
    return rdist - rdist.detach().masked_fill(rdist > rounding, 0)


def _rdist_by_differences(x: Tensor, y: Tensor, metric: Metric) -> Tensor:
    x_axes = x.T.contiguous()[:, :, None].split(AXES_AT_ONCE)
    y_axes = y.T.contiguous()[:, None, :].split(AXES_AT_ONCE)
    differences = (x_part - y_part for x_part, y_part in zip(x_axes, y_axes, strict=True))
    if metric.is_euclidean:
        return functools.reduce(torch.add, ((part * part).sum(0) for part in differences))
    if metric.p == 1:
        return functools.reduce(torch.add, (part.abs().sum(0) for part in differences))
    return functools.reduce(torch.maximum, (part.abs().amax(0) for part in differences))


def _log_kernel(rdist: Tensor, kernel: RadialKernel) -> Tensor:
    if kernel.profile.power >= kernel.metric.power:
        return _log_profile(kernel.profile_argument(rdist), kernel)

    # The square root has no derivative at zero, so it never sees one.
    coincide = rdist == 0
    log_kernel = _log_profile(rdist.masked_fill(coincide, 1).sqrt(), kernel)
    if isinstance(kernel.profile, CosineProfile):  # it has no cusp: log cos(π d / 2) = -π² d² / 8 + ...
        return torch.where(coincide, rdist * (-(math.pi**2) / 8), log_kernel)
    return log_kernel.masked_fill(coincide, 0)


def _log_profile(t: Tensor, kernel: RadialKernel) -> Tensor:
    if kernel.has_tails:
        return t * -kernel.profile.rate
    value, _ = kernel.profile.evaluate(t)
    outside = value == 0
    return value.masked_fill(outside, 1).log().masked_fill(outside, -math.inf)


def _count_not_finite(values: Tensor) -> Tensor:
    return (~values.isfinite()).sum()
