"""Running an encoder for scores, so that a row gives the same latents whatever mode its caller is in."""

import contextlib
from collections.abc import Iterator
from typing import NotRequired, TypedDict

import torch
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import Autoencoder


class Encoding(TypedDict):
    """What an encoder makes of N rows."""

    latent: Tensor  # (N, L)
    error: NotRequired[Tensor]  # (N,), the mean squared residual, where there is a decoder


def encode(encoder: nn.Module, x: Tensor) -> Encoding:
    """Return the latents of `(N, ...)` rows and, from an `Autoencoder`, their reconstruction errors."""
    check_finite(x)
    with _eval_mode(encoder), torch.autocast(x.device.type, enabled=False):
        z = encoder(x)
        encoding = Encoding(latent=z.unsqueeze(-1).flatten(1))  # an output of shape (N,) is one latent
        if isinstance(encoder, Autoencoder):
            encoding["error"] = encoder.residuals(x, z).square().flatten(1).mean(1)
            _check_output(encoding["error"])
    _check_output(encoding["latent"])
    return encoding


def residuals(autoencoder: Autoencoder, x: Tensor) -> Tensor:
    """Return what the autoencoder fails to reconstruct of each value, in the shape of `x`."""
    with _eval_mode(autoencoder):
        return autoencoder.residuals(x, autoencoder(x))


def check_finite(x: Tensor) -> None:
    """Refuse rows that no encoder can take."""
    if not x.isfinite().all():
        raise ValueError("The rows hold NaN or infinite values.")


def _check_output(values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError("The encoder gives NaN or infinite values. Try a lower learning_rate.")


@contextlib.contextmanager
def _eval_mode(module: nn.Module) -> Iterator[None]:
    """Switch a module to eval mode, and afterwards give each of its parts its own mode back."""
    was_training = {part: part.training for part in module.modules()}
    try:
        module.eval()
        yield
    finally:
        for part, training in was_training.items():
            part.training = training
