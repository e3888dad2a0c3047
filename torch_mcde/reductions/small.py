"""Small sums, which the dense form has finished before a back end has set up its pass."""

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import dense

MAX_ELEMENTS = 2**17  # of the pairs, times the dimension where distances come from differences


def small_log_sum(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None, kernel: RadialKernel
) -> Tensor | None:
    """Return `Reducer.log_sum`, or `None` if the sum is large or needs a back end's care. It reads one value."""
    by_product = dense.product_pays(y, kernel)
    elements = len(y if x is None else x) * (len(y) if by_product else y.numel())
    if elements > MAX_ELEMENTS:
        return None

    bandwidth = log_h.exp()
    scaled_y = y / bandwidth
    scaled_x = None if x is None else x / bandwidth
    if not _is_moderate(scaled_x, scaled_y, log_h):
        return None
    return dense.log_row_sums(dense.log_terms(scaled_x, scaled_y, log_w, skip, kernel, by_product))


def _is_moderate(scaled_x: Tensor | None, scaled_y: Tensor, log_h: Tensor) -> bool:
    """Say whether everything is finite, and the points are near enough to the origin for a product."""
    points = [scaled_y] if scaled_x is None else [scaled_x, scaled_y]
    norms = [torch.linalg.vector_norm(part.detach(), dim=1) for part in points]
    largest = torch.cat([*norms, log_h.detach().reshape(-1)]).abs().max()
    return float(largest) < dense.MAX_SQUARE_NORM**0.5
