"""Autoencoders: each maps rows to latents and says what it fails to reconstruct."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_mcde.state import Stored

_WIDTH = 256
_NOISE = 0.5  # in standard deviations of the input


class Autoencoder(nn.Module):
    """An encoder and its decoder, trained on the mean squared error. Rows reach them unchanged."""

    def __init__(self, encoder: nn.Module, decoder: nn.Module) -> None:
        super().__init__()
        self.encoder, self.decoder = encoder, decoder

    def forward(self, x: Tensor) -> Tensor:
        """Return the latents of ``x``."""
        return self.encoder(x)

    def residuals(self, x: Tensor, z: Tensor) -> Tensor:
        """Return what the latents ``z`` fail to reconstruct of ``x``, in the shape of ``x``."""
        return x - self.decoder(z).reshape(x.shape)

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the training loss of a batch, and the latents behind it."""
        z = self(x)
        return self.residuals(x, z).square().mean(), z


class _Scaling(Stored):
    """Standardises each column of a table; an image's pixels share one scale."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(()))
        self.register_buffer("std", torch.ones(()))

    def fit(self, x: Tensor) -> None:
        mean, variance = x.double().mean(0), x.double().var(0)
        std = (variance.mean() if x.ndim > 2 else variance).sqrt()
        dtype = torch.promote_types(x.dtype, torch.float32)
        self._assign(mean=mean.to(dtype), std=torch.where(std > 0, std, 1).to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.std).clamp(-1e6, 1e6)  # a wild value must not overflow when squared


class Denoising(Autoencoder):
    """The base of the built-in autoencoders: they standardise rows, and learn to remove noise from them.

    The noise keeps a network with as many latents as columns from learning the identity.
    """

    def __init__(self, encoder: nn.Module, decoder: nn.Module) -> None:
        super().__init__(encoder, decoder)
        self.scaling = _Scaling()

    def _standardize(self, x: Tensor) -> Tensor:
        return self.scaling(x).to(next(self.parameters()).dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.encoder(self._standardize(x))

    def residuals(self, x: Tensor, z: Tensor) -> Tensor:
        return super().residuals(self._standardize(x), z)

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        clean = self._standardize(x)
        z = self.encoder(clean + _NOISE * torch.randn_like(clean) if self.training else clean)
        return super().residuals(clean, z).square().mean(), z


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, outputs))


class MLPAutoencoder(Denoising):
    """A denoising autoencoder with one hidden layer on each side, for rows of any ``shape``."""

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        size = math.prod(shape)
        super().__init__(_perceptron(size, latent_dim), _perceptron(latent_dim, size))


class ConvAutoencoder(Denoising):
    """A convolutional denoising autoencoder for images of ``shape`` (channels, height, width)."""

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        if len(shape) != 3:
            raise ValueError(
                f"The convolutional autoencoder needs images of shape (channels, height, width), but the "
                f'rows have shape {tuple(shape)}. Use the "mlp" encoder.'
            )
        channels, height, width = shape
        down: list[nn.Module] = []
        up: list[nn.Module] = []
        while len(down) < 4 or max(height, width) > 8:  # halve the image, at least twice, and add channels
            wider = min(2 * channels, 64) if down else 16
            padding = (1 - height % 2, 1 - width % 2)
            down += [nn.Conv2d(channels, wider, 3, 2, 1), nn.SiLU()]
            up[:0] = [nn.SiLU(), nn.ConvTranspose2d(wider, channels, 3, 2, 1, padding)]
            channels, height, width = wider, (height + 1) // 2, (width + 1) // 2
        size = channels * height * width
        super().__init__(
            nn.Sequential(*down, nn.Flatten(), nn.Linear(size, latent_dim)),
            nn.Sequential(nn.Linear(latent_dim, size), nn.Unflatten(1, (channels, height, width)), *up),
        )


class VariationalAutoencoder(Denoising):
    """A VAE on perceptrons, whose noise is in the latents. A row's latent is its posterior mean."""

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        size = math.prod(shape)
        super().__init__(_perceptron(size, 2 * latent_dim), _perceptron(latent_dim, size))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).chunk(2, dim=1)[0]

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return minus the evidence lower bound, in units of the mean squared error, and the latents."""
        mean, log_variance = super().forward(x).chunk(2, dim=1)
        log_variance = log_variance.clamp(-20, 20)
        z = mean + (log_variance / 2).exp() * torch.randn_like(mean) if self.training else mean
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        error = self.residuals(x, z).square().mean()
        return error + 2 * _NOISE**2 * divergence / x[0].numel(), mean


AUTOENCODERS = {"mlp": MLPAutoencoder, "conv": ConvAutoencoder, "vae": VariationalAutoencoder}
