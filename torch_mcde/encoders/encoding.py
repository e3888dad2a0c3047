"""Run an encoder for scoring: in eval mode and without autocast, so that a row always gives the same latents."""

import contextlib
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import Autoencoder, Denoising
from torch_mcde.inputs import is_exporting, without_autocast

Rows = Tensor | dict[str, Tensor]  # `(N, ...)`, or several such inputs that a frozen module takes by keyword

_LOCAL_SIDE = 5  # pixels; one pixel's error would be mostly noise
_MIN_SIDE_FOR_LOCAL_ERROR = 32  # in a smaller image, the mean does not hide what such a square holds


class Encoding(TypedDict):
    """An encoder's output for N rows."""

    latent: Tensor  # (N, L)
    error: NotRequired[Tensor]  # (N,), the mean squared residual, where there is a decoder
    local_error: NotRequired[Tensor]  # (N,), its highest mean in any small square, if the rows are also large images


def encode(encoder: nn.Module, x: Rows) -> Encoding:
    """Return the latents of `(N, ...)` rows and, from an `Autoencoder`, their reconstruction errors."""
    check_finite(x)
    device = _inputs(x)[0].device
    with eval_mode(encoder), without_autocast(device):
        if isinstance(encoder, Autoencoder):
            assert isinstance(x, Tensor)
            return _encode_and_reconstruct(encoder, _in_dtype_of(encoder, x))
        return Encoding(latent=_as_latents(_run_frozen(encoder, x)))


def residuals(autoencoder: Autoencoder, x: Tensor, latents: Tensor | None = None) -> Tensor:
    """Return `x` minus its reconstruction, which is decoded from the `(N, L)` `latents` or else from those of `x`."""
    x = _in_dtype_of(autoencoder, x)
    with eval_mode(autoencoder):
        z = autoencoder(x)
        if latents is not None:
            z = latents.to(z.dtype).reshape(z.shape)
        return _at_least_float32(autoencoder.residuals(x, z))


def without_residuals(autoencoder: Autoencoder, x: Tensor, residuals: Tensor) -> Tensor:
    """Return the reconstruction of `x`, in the units of `x`, given its residuals."""
    if isinstance(autoencoder, Denoising):
        return autoencoder.scaling.inverse(autoencoder.scaling(x) - residuals)
    return x - residuals


def check_finite(x: Rows) -> None:
    """Raise a `ValueError` if the rows are sparse, or hold NaN or infinite values."""
    for part in _inputs(x):
        if part.layout != torch.strided:
            raise ValueError("The rows are sparse. Make them dense first, with to_dense().")
        if not is_exporting() and not part.isfinite().all():
            raise ValueError(f"The rows hold NaN or infinite values, as {part.dtype}.")


def _inputs(x: Rows) -> list[Tensor]:
    return [x] if isinstance(x, Tensor) else list(x.values())


def _encode_and_reconstruct(autoencoder: Autoencoder, x: Tensor) -> Encoding:
    z = autoencoder(x)
    squares = _at_least_float32(autoencoder.residuals(x, z)).square()
    error = squares.flatten(1).mean(1)
    _check_output(error)
    encoding = Encoding(latent=_as_latents(z), error=error)
    if squares.ndim == 4 and min(squares.shape[2:]) >= _MIN_SIDE_FOR_LOCAL_ERROR:
        local_means = nn.functional.avg_pool2d(squares.mean(1, keepdim=True), _LOCAL_SIDE, stride=1)
        encoding["local_error"] = local_means.flatten(1).amax(1)
    return encoding


def call_frozen(module: nn.Module, x: Rows) -> Any:
    """Call a user's module on rows, in the module's dtype and without gradients for its weights."""
    with _without_weight_gradients(module):
        if isinstance(x, Tensor):
            return module(_in_dtype_of(module, x))
        return module(**{name: _in_dtype_of(module, part) for name, part in x.items()})


def _run_frozen(module: nn.Module, x: Rows) -> Tensor:
    z = call_frozen(module, x)
    if not isinstance(z, Tensor):
        raise ValueError(
            f"The encoder must return a tensor, not {type(z).__name__}. Wrap it in a module that picks or pools one."
        )
    return z


def _as_latents(z: Tensor) -> Tensor:
    _check_output(z)
    return z.unsqueeze(-1).flatten(1)  # an output of shape (N,) is one latent


def _in_dtype_of(module: nn.Module, x: Tensor) -> Tensor:
    """Cast rows to the dtype of a user's module in half or double precision, as a Trainer casts its batches."""
    if isinstance(module, Denoising) or not x.is_floating_point():  # the built-in ones standardise first
        return x
    weight = next(module.parameters(), None)
    if weight is None or not weight.is_floating_point() or weight.dtype == torch.float32:
        return x
    return x.to(weight.dtype)


def _at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _check_output(values: Tensor) -> None:
    if not is_exporting() and not values.isfinite().all():
        raise ValueError("The encoder gives NaN or infinite values. Try a lower learning_rate.")


@contextlib.contextmanager
def _without_weight_gradients(module: nn.Module) -> Iterator[None]:
    """Freeze a module for one call only, since the caller may train it elsewhere. Its input keeps its gradient."""
    trainable = []
    if torch.is_grad_enabled():
        trainable = [weight for weight in module.parameters() if weight.requires_grad]
    try:
        for weight in trainable:
            weight.requires_grad_(False)
        yield
    finally:
        for weight in trainable:
            weight.requires_grad_(True)


@contextlib.contextmanager
def eval_mode(module: nn.Module) -> Iterator[None]:
    """Switch a module to eval mode, and afterwards restore the mode of each submodule."""
    was_training = {part: part.training for part in module.modules()}
    try:
        module.eval()
        yield
    finally:
        for part, training in was_training.items():
            part.training = training
