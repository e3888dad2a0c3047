"""The normaliser of a fitted density: computed once, and differentiated only if its gradient is used."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mcde.core.integration import Normalizer
from torch_mcde.density.point_set import PointSet
from torch_mcde.inputs import outside_transforms, to_float64

LARGE_STDERR = 0.05


@dataclass
class NormalizerMemo:
    """What is known of one density's normaliser.

    Attributes:
        values: ``log Z``, its standard error and its effective sample size. They are one vector in the points'
            dtype, as the module saves them, so that loading changes no result.
        gradients: Those of ``log Z`` in ``log_bandwidth`` and ``log_sharpness``.
    """

    values: Tensor | None = None
    gradients: tuple[Tensor, ...] | None = None

    def gradients_at(self, point_set: PointSet, log_bandwidth: Tensor, log_sharpness: Tensor) -> tuple[Tensor, ...]:
        """Return the ``gradients``, which are computed if need be."""
        if self.gradients is None:
            with outside_transforms(grad=True):
                leaves = [parameter.detach().requires_grad_() for parameter in (log_bandwidth, log_sharpness)]
                self.gradients = torch.autograd.grad(_log_z(point_set, leaves), leaves, materialize_grads=True)
        return self.gradients


def _log_z(point_set: PointSet, parameters: Sequence[Tensor]) -> Tensor:
    return point_set.interpolation.normalizer(point_set.parameters(*parameters)).log_z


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
    def forward(ctx: Any, memo: NormalizerMemo, point_set: PointSet, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        ctx.memo = memo
        ctx.point_set = point_set
        ctx.save_for_backward(*parameters)
        assert memo.values is not None
        return to_float64(memo.values[0]).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if not torch.is_grad_enabled():
            gradients = ctx.memo.gradients_at(ctx.point_set, *ctx.saved_tensors)
            return None, None, *(grad * gradient for gradient in gradients)

        # The caller asked for a graph of the gradient, to differentiate it again.
        parameters = [saved if saved.requires_grad else saved.detach().requires_grad_() for saved in ctx.saved_tensors]
        log_z = _log_z(ctx.point_set, parameters)
        return None, None, *torch.autograd.grad(log_z, parameters, grad, create_graph=True, materialize_grads=True)
