"""Autoencoders: each maps rows to latents, and gives the residuals of their reconstruction."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_mcde.encoders.scaling import Scaling

_NOISE = 0.5  # in standard deviations of the input
_HIDDEN_UNITS = 256
_MAX_LOG_VARIANCE = 20  # keeps a posterior's variance within float32

# A convolutional encoder halves the image and doubles its channels, within these limits.
_MIN_HALVINGS = 2
_MAX_FINAL_SIDE = 8
_FIRST_CHANNELS = 16
_MAX_CHANNELS = 64


class Autoencoder(nn.Module):
    """An encoder and its decoder, trained on the mean squared error.

    The loss is `mean((x - decoder(encoder(x)))²)`; override `loss` for another. Rows reach the encoder unchanged.

    Args:
        encoder: Maps `(N, ...)` rows to their latents.
        decoder: Maps the latents back, to as many values as a row has.

    Examples:
        >>> autoencoder = Autoencoder(torch.nn.Linear(20, 2), torch.nn.Linear(2, 20))
        >>> loss, latents = autoencoder.loss(torch.randn(64, 20))
        >>> latents.shape
        torch.Size([64, 2])
    """

    def __init__(self, encoder: nn.Module, decoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.decoder = decoder

    def forward(self, x: Tensor) -> Tensor:
        """Return the latents of `(N, ...)` rows."""
        return self.encoder(x)

    def residuals(self, x: Tensor, z: Tensor) -> Tensor:
        """Return the reconstruction residuals `x - decoder(z)`, in the shape of `x`."""
        return x - self.decoder(z).reshape(x.shape)

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scalar training loss of a batch, and the batch's latents."""
        z = self(x)
        return self.residuals(x, z).square().mean(), z


class Denoising(Autoencoder):
    """The base of the built-in autoencoders: they standardise rows, and learn to remove noise from them.

    The noise keeps a network with as many latents as columns from learning the identity. Residuals are in
    standard deviations.
    """

    def __init__(self, encoder: nn.Module, decoder: nn.Module) -> None:
        super().__init__(encoder, decoder)
        self.scaling = Scaling()

    def forward(self, x: Tensor) -> Tensor:
        return self.encoder(self._standardize(x))

    def residuals(self, x: Tensor, z: Tensor) -> Tensor:
        return super().residuals(self._standardize(x), z)

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        clean = self._standardize(x)
        noisy = clean
        if self.training:
            noisy = clean + _NOISE * torch.randn_like(clean)
        z = self.encoder(noisy)
        return super().residuals(clean, z).square().mean(), z

    def _standardize(self, x: Tensor) -> Tensor:
        weights_dtype = next(self.parameters()).dtype
        return self.scaling(x).to(weights_dtype)


class MLPAutoencoder(Denoising):
    """A denoising autoencoder with one hidden layer of 256 units on each side.

    Its loss is `mean((x - decoder(encoder(x + 0.5 ε)))²)`, for standardised rows `x` and standard normal `ε`.

    Args:
        shape: The shape of one row. It may have any number of dimensions.
        latent_dim: The number of latents.

    Examples:
        >>> MLPAutoencoder((20,), latent_dim=4)(torch.randn(64, 20)).shape
        torch.Size([64, 4])
    """

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        size = math.prod(shape)
        super().__init__(_perceptron(size, latent_dim), _perceptron(latent_dim, size))


class ConvAutoencoder(Denoising):
    """A convolutional denoising autoencoder for images of any size, with the loss of `MLPAutoencoder`.

    Strided convolutions halve the image at least twice, and until no side is above 8 pixels. A linear layer
    then gives the latents. The decoder mirrors that.

    Args:
        shape: The `(channels, height, width)` of one image.
        latent_dim: The number of latents.

    Examples:
        >>> ConvAutoencoder((3, 28, 20), latent_dim=4)(torch.rand(64, 3, 28, 20)).shape
        torch.Size([64, 4])
    """

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        if len(shape) != 3:
            raise ValueError(
                f"The convolutional autoencoder needs images of shape (channels, height, width), but the "
                f'rows have shape {tuple(shape)}. Use the "mlp" encoder.'
            )
        channels, height, width = shape
        down: list[nn.Module] = []
        up: list[nn.Module] = []
        halvings = 0
        while halvings < _MIN_HALVINGS or max(height, width) > _MAX_FINAL_SIDE:
            next_channels = _FIRST_CHANNELS if halvings == 0 else min(2 * channels, _MAX_CHANNELS)
            down = [*down, _halving(channels, next_channels), nn.SiLU()]
            up = [nn.SiLU(), _doubling(next_channels, channels, height, width), *up]
            channels = next_channels
            height = math.ceil(height / 2)
            width = math.ceil(width / 2)
            halvings += 1
        size = channels * height * width
        encoder = nn.Sequential(*down, nn.Flatten(), nn.Linear(size, latent_dim))
        decoder = nn.Sequential(nn.Linear(latent_dim, size), nn.Unflatten(1, (channels, height, width)), *up)
        super().__init__(encoder, decoder)


class VariationalAutoencoder(Denoising):
    """A VAE whose encoder and decoder are MLPs. It adds no noise to the input. A row's latent is its posterior mean.

    Its loss is `mean((x - decoder(z))²) + 2 σ² KL / D`, for standardised rows of `D` values. That is the negative
    evidence lower bound for a Gaussian decoder with `σ = 0.5`, in units of the mean squared error.

    Args:
        shape: The shape of one row. It may have any number of dimensions.
        latent_dim: The number of latents.

    Examples:
        >>> VariationalAutoencoder((20,), latent_dim=4)(torch.randn(64, 20)).shape
        torch.Size([64, 4])
    """

    def __init__(self, shape: Sequence[int], *, latent_dim: int = 32) -> None:
        size = math.prod(shape)
        super().__init__(_perceptron(size, 2 * latent_dim), _perceptron(latent_dim, size))

    def forward(self, x: Tensor) -> Tensor:
        mean, _ = self._posterior(x)
        return mean

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = self._posterior(x)
        z = mean
        if self.training:
            z = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        kl_divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        error = self.residuals(x, z).square().mean()
        row_size = x[0].numel()
        return error + 2 * _NOISE**2 * kl_divergence / row_size, mean

    def _posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the log variance of each row's latents."""
        mean, log_variance = super().forward(x).chunk(2, dim=1)
        return mean, log_variance.clamp(-_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE)


# The names that a detector takes for its encoder.
AUTOENCODERS: dict[str, Callable[..., Denoising]] = {
    "mlp": MLPAutoencoder,
    "conv": ConvAutoencoder,
    "vae": VariationalAutoencoder,
}


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, _HIDDEN_UNITS), nn.SiLU(), nn.Linear(_HIDDEN_UNITS, outputs))


def _halving(in_channels: int, out_channels: int) -> nn.Conv2d:
    """Return a layer that halves an image's sides, and rounds them up."""
    return nn.Conv2d(in_channels, out_channels, kernel_size=3, stride=2, padding=1)


def _doubling(in_channels: int, out_channels: int, height: int, width: int) -> nn.ConvTranspose2d:
    """Return a layer that brings a halved image back to this height and width."""
    extra = (1 - height % 2, 1 - width % 2)  # without it, every side comes out odd
    return nn.ConvTranspose2d(in_channels, out_channels, kernel_size=3, stride=2, padding=1, output_padding=extra)
