"""The part of `MCDEDensity` that holds its state, and keeps what is derived from it up to date."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_mcde.core.chain import Chain
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation import INTERPOLATIONS, Interpolation, Params
from torch_mcde.core.preprocess import Preprocess
from torch_mcde.inputs import group_rows, outside_inference_mode, to_float64
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer, first_order
from torch_mcde.state import NotFittedError, Stored

LARGE_STDERR = 0.05


def _bits(x: Tensor) -> Tensor:
    return x.detach().reshape(-1).view(torch.int64 if x.element_size() == 8 else torch.int32)


def checksum(x: Tensor) -> Tensor:
    """Return an integer that changes with the values of a vector or matrix, or their order, on any device alike."""
    words = x.detach().reshape(len(x), -1).contiguous().view(torch.int32)
    sums = torch.cat([words.sum(0, dtype=torch.int32), words.sum(1, dtype=torch.int32)])
    factors = torch.arange(1, len(sums) + 1, device=x.device) * 0x2545F4914F6CDD1D
    return (sums * (factors ^ (factors >> 29) | 1)).sum()


class Estimate(Stored):
    """Points, weights and parameters, with two caches that are keyed on their values.

    One is the interpolation with its chain, which is rebuilt on demand and never saved. The other is the
    last normaliser, which is saved, so that a loaded module scores as it did without sampling again.
    """

    _saved = (
        *("bandwidth_rule", "sharpness_rule", "kernel", "metric", "movement_bias", "interpolation"),
        *("preprocess", "per_dimension", "n_samples", "seed", "learns_sharpness", "capacity"),
    )
    bandwidth_rule: str | float
    sharpness_rule: str | float
    kernel: str
    metric: str
    movement_bias: float
    interpolation: str
    preprocess: str
    per_dimension: bool
    n_samples: int | None
    seed: int
    backend: str

    points: Tensor  # (N, D), in the user's units
    weights: Tensor
    anchor: Tensor  # log β and log h, as the fit found them
    known_key: Tensor
    known_normalizer: Tensor

    def __init__(self, frame: Preprocess, log_bandwidth: float) -> None:
        super().__init__()
        self.frame = frame
        self.log_bandwidth = nn.Parameter(torch.tensor(log_bandwidth))
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        self.learns_sharpness, self.capacity = False, 4096
        for name in ("points", "weights", "anchor", "known_normalizer"):
            self.register_buffer(name, torch.empty(0))
        self.register_buffer("known_key", torch.empty(0, dtype=torch.int64))
        self._cache: tuple[object, Interpolation, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}  # type: ignore[no-untyped-call]

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._settle()
        return super().train(mode)

    def _save_to_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        self._settle()
        super()._save_to_state_dict(*args)  # type: ignore[no-untyped-call]

    def _settle(self) -> None:
        """Bring the saved normaliser up to date. Parameters that have none still save; using them raises."""
        if self.points.numel() and not self.points.is_meta and not torch.compiler.is_compiling():
            try:
                with outside_inference_mode(False):
                    self._normalizer()
            except ValueError:
                self._assign(known_key=self.known_key[:0])

    def _draft(self, x: Tensor, weights: Tensor) -> Self:
        """Return a twin that holds other points, to work on without touching this module."""
        draft = copy.copy(self)
        draft._buffers, draft._modules = dict(self._buffers), {}
        draft._parameters = {name: nn.Parameter(x.new_zeros(())) for name in self._parameters}
        draft.frame = Preprocess(self.frame.bounds, self.frame.boundary).fit(x, weights, self.preprocess)
        log_h = x.new_zeros(x.shape[1:] if self.per_dimension else ())
        draft._assign(points=x, weights=weights, log_bandwidth=log_h, anchor=x.new_zeros(1 + log_h.numel()))
        draft._assign(known_key=x.new_empty(0, dtype=torch.int64), known_normalizer=x.new_empty(0))
        return draft

    def _adopt(self, draft: Self) -> Self:
        """Take over another module's fit, keeping the parameters that an optimiser may hold."""
        self._assign(**draft._buffers, **draft._parameters)  # type: ignore[arg-type]
        self.frame = draft.frame.train(self.training)
        for name in (*self._saved, "_cache"):
            setattr(self, name, getattr(draft, name))
        return self

    def _require_fit(self) -> None:
        if not self.points.numel():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(x) first.")

    def _params(self, log_bandwidth: Tensor | None = None, log_sharpness: Tensor | None = None) -> Params:
        log_h = self._active(self.log_bandwidth if log_bandwidth is None else log_bandwidth)
        log_beta = to_float64(self.log_sharpness if log_sharpness is None else log_sharpness)
        log_beta = log_beta.where(log_beta > -1e-4, -2e-4 - log_beta)  # an optimiser bounces off β = 1, smoothly there
        if not self.learns_sharpness:
            fixed = 1.0 if isinstance(self.sharpness_rule, str) else self.sharpness_rule
            log_beta = torch.full_like(log_beta, math.log(fixed))
        return Params(log_h, log_beta)

    def _active(self, log_bandwidth: Tensor) -> Tensor:
        # A copy, which a backward pass can keep while the parameter moves on.
        return to_float64(log_bandwidth[self.frame.active] if log_bandwidth.ndim else log_bandwidth.clone())

    def _options_key(self) -> int:
        options = (self.kernel, self.metric, self.movement_bias, self.interpolation, self.n_samples, self.seed)
        key = 0
        for character in " ".join([str(option) for option in options]):  # by hand, so that torch.export can trace it
            key = (key * 257 + ord(character)) % (2**31 - 1)
        return key

    def _data_key(self) -> Tensor:
        """Return checksums of the options and the data, which notice any way of changing them."""
        return torch.stack([checksum(part) for part in (self.points, self.weights, self.anchor)]) + self._options_key()

    def _build(self, groups: Tensor | None) -> tuple[Interpolation, Tensor]:
        z, log_factor = self.frame(self.points)
        reducer = Reducer(RadialKernel(self.kernel, self.metric), self.backend, self.points.dtype)
        log_w = to_float64(self.weights.detach()).log().log_softmax(0)
        chain = Chain(z, log_w, reducer, self.movement_bias, self.frame.mirrors(), groups)
        anchor = Params(self._active(self.anchor[1:].view_as(self.log_bandwidth)), to_float64(self.anchor[0]))
        return INTERPOLATIONS[self.interpolation](chain, self.seed, self.n_samples, anchor), log_factor

    def _view(self) -> tuple[Interpolation, Tensor]:
        """Return the interpolation of the points as they are now, and the frame's log factor at each."""
        self._require_fit()
        if torch.compiler.is_exporting():
            return self._build(None)
        points, *rest = self._data_key().tolist()
        setup = (rest, self.backend, self.points.device, self.points.dtype)
        key = (setup, points)
        if self._cache is None or self._cache[0] != key:
            with outside_inference_mode(False):
                view, log_factor = self._build(group_rows(self.points))
                if self._cache is not None and self._cache[0][0] == setup:  # type: ignore[index]
                    view = self._cache[1].moved(view.chain)
            self._cache = (key, view, log_factor)
        _, view, log_factor = self._cache
        if self.points.requires_grad and torch.is_grad_enabled():
            z, log_factor = self.frame(self.points)
            view = view.moved(replace(view.chain, z=z))
        return view, log_factor

    def _normalizer(self) -> Normalizer:
        """Return the normaliser at the current parameters. Its gradient is computed only if it is used."""
        self._require_fit()
        key = torch.cat([self._data_key(), _bits(self.log_bandwidth).long(), _bits(self.log_sharpness).long()])
        if torch.compiler.is_exporting():
            message = "The parameters have changed: call eval() on the module, then export it again."
            torch._assert_async((key == self.known_key).all(), message)
            return Normalizer(to_float64(self.known_normalizer[0]))
        if not bool(self.log_bandwidth.isfinite().all() & self.log_sharpness.isfinite()):
            raise ValueError("log_bandwidth or log_sharpness is not finite. Lower the learning rate.")
        if self.points.requires_grad and torch.is_grad_enabled():
            return self._view()[0].normalizer(self._params())
        if not torch.equal(key, self.known_key):
            with outside_inference_mode():  # with gradients on, the sums remember their slopes for the backward pass
                log_z, stderr, ess = self._view()[0].normalizer(self._params())
            self._assign(known_key=key, known_normalizer=self.points.new_tensor([float(log_z.detach()), stderr, ess]))
            if stderr > LARGE_STDERR:
                warnings.warn(
                    "The normaliser is uncertain: the standard error of log Z is above "
                    f"{LARGE_STDERR}; see normalizer(). Raise n_samples. Ratios of densities are not affected.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        log_z = to_float64(self.known_normalizer[0])
        if torch.is_grad_enabled():
            log_z = _Deferred.apply(
                log_z, self, self._view()[0], self.log_bandwidth.clone(), self.log_sharpness.clone()
            )
        return Normalizer(log_z, *self.known_normalizer[1:].tolist())


class _Deferred(torch.autograd.Function):
    """A known ``log Z``, so that scoring rows with gradients enabled costs no pass over the samples."""

    @staticmethod
    def forward(ctx: Any, log_z: Tensor, owner: Estimate, view: Interpolation, *copies: Tensor) -> Tensor:  # type: ignore[override]
        with torch.enable_grad():
            ctx.leaves = [parameter.detach().requires_grad_() for parameter in copies]
            ctx.view, ctx.params = view, owner._params(*ctx.leaves)
        ctx.save_for_backward(*copies)
        return log_z.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        with torch.enable_grad():
            log_z = ctx.view.normalizer(ctx.params).log_z
        grads = torch.autograd.grad(log_z, ctx.leaves, grad, retain_graph=True, materialize_grads=True)
        return None, None, None, *grads
