"""The quick path of ``log_prob``: a few queries to the smooth density of Gaussian kernels.

With ``s = (unit / h)²`` and a query's `Projection` ``u``,

    log f = β (log Σ_n w_n exp(s u·y_n - s |y_n|² / 2)) - Σ_k c_k u_k² + offset,

where ``c_k`` is ``β s / 2`` in the chain's coordinates and 1/2 in the flat ones. All but ``u`` is known beforehand.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcde.density.fitted import FittedDensity
from torch_mcde.inputs import outside_inference_mode, without_autocast
from torch_mcde.reductions import matmul, radius_of_product
from torch_mcde.state import Snapshot

_MAX_LOG_PARAMETER = 80.0  # beyond it, their powers leave float32's range


class _Constants(NamedTuple):
    term_offsets: Tensor  # (N,)
    offset: Tensor


class QuickDensity:
    """Answers for one fitted density, with one wait for the device. Make it with `of`."""

    def __init__(self, fitted: FittedDensity, log_h: float, log_beta: float) -> None:
        self._fitted = fitted
        self._dtype = fitted.points.dtype
        self._device_type = fitted.points.device.type
        self._projection = fitted.point_set.projection(log_h)
        self._points = self._projection.points
        self._most_queries = self._points.most_queries
        self._log_w = fitted.chain.log_w.to(self._points.dtype)
        self._s = math.exp(2 * (self._projection.log_unit - log_h))
        self._beta = math.exp(log_beta)

        # The quadratic term also tells how far out a query is. It is scaled to be one at the product's radius.
        radius = radius_of_product(fitted.points.shape[1], self._points.dtype)
        self._quadratic_at_radius = self._beta * radius**2 / 2
        self._reach_coefficients = self._coefficients(self._beta * self._s) / self._quadratic_at_radius

    @staticmethod
    def of(fitted: FittedDensity) -> "QuickDensity | None":
        """Return the quick path of a density that has one."""
        options = fitted.options
        is_gaussian = (options.interpolation, options.kernel, options.metric) == ("smooth", "gaussian", "euclidean")
        if not is_gaussian or not fitted.coordinates.is_affine:
            return None
        if options.per_dimension or options.backend not in ("auto", "torch"):
            return None
        log_h, log_beta = torch.stack(fitted.parameters).tolist()
        if not abs(log_h) + abs(log_beta) < _MAX_LOG_PARAMETER:  # also where one is NaN
            return None
        needs_float64 = fitted.point_set.projection(log_h).points.dtype != fitted.points.dtype
        if needs_float64 and fitted.points.device.type != "cpu":  # there, KeOps' differences in float32 are quicker
            return None
        return QuickDensity(fitted, log_h, log_beta)

    def log_prob(self, x: Tensor, log_bandwidth: Tensor, log_sharpness: Tensor, snapshot: Snapshot) -> Tensor | None:
        """Return ``log f`` at ``(M, D)`` rows, or None where the general path must answer.

        It must if the rows are many, not finite or far out, or if the module is not what it was.

        Args:
            x: The rows.
            log_bandwidth: The tensor to differentiate in. It equals the fitted density's own.
            log_sharpness: Likewise.
            snapshot: Of the module's tensors.
        """
        if x.dtype != self._dtype or not 0 < x.shape[0] <= self._most_queries:
            return None
        if torch.is_autocast_enabled(self._device_type):
            with torch.autocast(self._device_type, enabled=False):
                return self.log_prob(x, log_bandwidth, log_sharpness, snapshot)

        u = self._projection(x)
        values = u.detach() if u.requires_grad else u
        reach = matmul(values * values, self._reach_coefficients)
        if not snapshot.has_values_and(reach.amax(0, keepdim=True).clamp_min(1)):
            return None

        if u.requires_grad:
            return self._in_parameters(u, log_bandwidth, log_sharpness)
        log_prob = self._at_fixed_parameters(u, reach)
        if torch.is_grad_enabled() and (log_bandwidth.requires_grad or log_sharpness.requires_grad):
            call = _Call(log_prob, self._fitted, self._in_parameters, u)
            return _Deferred.apply(call, log_bandwidth, log_sharpness)  # most such calls only score rows
        return log_prob

    def _at_fixed_parameters(self, u: Tensor, reach: Tensor) -> Tensor:
        term_offsets, offset = self._constants
        log_sums = self._points.log_sums(u, self._s, term_offsets)
        log_prob = offset.add(reach, alpha=-self._quadratic_at_radius).add_(log_sums, alpha=self._beta)
        return log_prob if log_prob.dtype == self._dtype else log_prob.to(self._dtype)

    def _in_parameters(self, u: Tensor, log_bandwidth: Tensor, log_sharpness: Tensor) -> Tensor:
        fitted = self._fitted.differentiable_in(self._fitted.points, log_bandwidth, log_sharpness)
        log_h, log_beta = fitted.parameters
        s = (2 * (self._projection.log_unit - log_h)).exp()
        beta = log_beta.exp()
        log_sums = self._points.differentiable_log_sums(u, s, self._log_w)
        quadratic = (u * u * self._coefficients(beta * s)).sum(1)
        return (beta * log_sums - quadratic + _offset(fitted, log_h, beta)).to(self._dtype)

    def _coefficients(self, beta_s: Tensor | float) -> Tensor:
        is_active = self._projection.is_active
        return (is_active * beta_s + (1 - is_active)) / 2

    @cached_property
    def _constants(self) -> _Constants:
        with outside_inference_mode(grad=False):
            offset = _offset(self._fitted, self._fitted.log_h, self._beta)
            return _Constants(self._points.offsets(self._s, self._log_w), offset.to(self._points.dtype))


def _offset(fitted: FittedDensity, log_h: Tensor, beta: Tensor | float) -> Tensor:
    log_flat_peak = -len(fitted.coordinates.flat) * math.log(2 * math.pi) / 2
    return beta * fitted.chain.log_peak(log_h) - fitted.log_z() + fitted.coordinates.log_det + log_flat_peak


class _Call(NamedTuple):
    """``result = function(u, log_bandwidth, log_sharpness)``, at the parameters of ``fitted``."""

    result: Tensor
    fitted: FittedDensity
    function: Callable[..., Tensor]
    u: Tensor


class _Deferred(torch.autograd.Function):
    """Makes a known result a function of the parameters. Only a backward pass evaluates that function."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *parameters: Tensor) -> Tensor:
        ctx.call = call[1:]  # the result will hold this context, so it must not hold the result
        ctx.parameters = parameters
        return call.result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        fitted, function, u = ctx.call
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad(), without_autocast(grad.device):
            # An optimiser may have moved the parameters since. These have their old values, and lead to them.
            old_values = (fitted.log_bandwidth, fitted.log_sharpness)
            linked = [old + (live - live.detach()) for old, live in zip(old_values, ctx.parameters, strict=True)]
            linked = [parameter.requires_grad_() for parameter in linked]
            gradients = torch.autograd.grad(function(u, *linked), linked, grad, create_graph=create_graph)
        return None, *gradients
