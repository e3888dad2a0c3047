"""The normaliser of a fitted density: computed once, and differentiated only if its gradient is used."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mcde.core.integration import Normalizer
from torch_mcde.density.point_set import PointSet
from torch_mcde.reductions import first_order

LARGE_STDERR = 0.05


@dataclass
class NormalizerMemo:
    """``log Z``, its standard error and its effective sample size, once they are known.

    They are one vector in the points' dtype, as the module saves them, so that loading changes no result.
    """

    values: Tensor | None = None


def compute_normalizer(point_set: PointSet, log_bandwidth: Tensor, log_sharpness: Tensor) -> Normalizer:
    """Integrate the interpolation at these parameters."""
    if not bool(log_bandwidth.isfinite().all() & log_sharpness.isfinite()):
        raise ValueError("log_bandwidth or log_sharpness is not finite. Lower the learning rate.")
    normalizer = point_set.interpolation.normalizer(point_set.parameters(log_bandwidth, log_sharpness))
    if normalizer.stderr > LARGE_STDERR:
        warnings.warn(
            "The normaliser is uncertain: the standard error of log Z is above "
            f"{LARGE_STDERR}; see normalizer(). Raise n_samples. Ratios of densities are not affected.",
            RuntimeWarning,
            stacklevel=2,
        )
    return normalizer


class KnownLogZ(torch.autograd.Function):
    """Gives a known ``log Z`` its gradient. Only the backward pass visits the samples, so scoring rows does not."""

    @staticmethod
    def forward(ctx: Any, log_z: Tensor, point_set: PointSet, log_bandwidth: Tensor, log_sharpness: Tensor) -> Tensor:  # type: ignore[override]
        ctx.point_set = point_set
        ctx.save_for_backward(log_bandwidth, log_sharpness)
        return log_z.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        leaves = [parameter.detach().requires_grad_() for parameter in ctx.saved_tensors]
        with torch.enable_grad():
            log_z = ctx.point_set.interpolation.normalizer(ctx.point_set.parameters(*leaves)).log_z
        return None, None, *torch.autograd.grad(log_z, leaves, grad, materialize_grads=True)
