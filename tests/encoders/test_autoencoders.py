"""The autoencoders, and how they are run for scores."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.distributions import Normal, kl_divergence

from torch_mcde.encoders import Autoencoder, ConvAutoencoder, VariationalAutoencoder
from torch_mcde.encoders.encoding import encode


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 20), (1, 28, 28), (2, 65, 33)])
def test_the_convolutional_decoder_returns_to_any_image_size(shape):
    autoencoder, x = ConvAutoencoder(shape, latent_dim=5), torch.rand(2, *shape)
    assert autoencoder(x).shape == (2, 5)
    assert autoencoder.decoder(autoencoder(x)).shape == x.shape


def test_the_variational_loss_is_the_scaled_evidence_lower_bound():
    x = torch.randn(30, 6)
    vae = VariationalAutoencoder((6,), latent_dim=2).eval()
    mean, log_variance = vae.encoder(x).chunk(2, dim=1)
    divergence = kl_divergence(Normal(mean, (log_variance / 2).exp()), Normal(0, 1)).sum(1)
    sigma = 0.5
    log_peak = Normal(0, sigma).log_prob(torch.tensor(0.0))
    log_likelihood = (Normal(vae.decoder(mean), sigma).log_prob(x) - log_peak).sum(1)
    torch.testing.assert_close(vae.loss(x)[0], (divergence - log_likelihood).mean() * 2 * sigma**2 / 6)


def test_encoding_ignores_the_callers_modes_and_leaves_them():
    linear, dropout, decoder = nn.Linear(6, 2), nn.Dropout(), nn.Linear(2, 6)
    autoencoder = Autoencoder(nn.Sequential(linear, dropout), decoder.eval())
    x = torch.randn(30, 6)
    with torch.autocast("cpu", torch.bfloat16):
        encoding = encode(autoencoder, x)
    torch.testing.assert_close(encoding["latent"], linear(x))
    torch.testing.assert_close(encoding["error"], (x - decoder(linear(x))).square().mean(1))
    assert dropout.training
    assert not decoder.training


def test_an_encoder_that_has_diverged_is_named():
    encoder = nn.Linear(6, 2)
    nn.init.constant_(encoder.weight, torch.inf)
    with pytest.raises(ValueError, match="encoder gives NaN or infinite"):
        encode(encoder, torch.randn(3, 6))


def test_the_encoders_do_not_load_lightning():
    modules = "torch_mcde.encoders.encoding, torch_mcde.encoders.loss, torch_mcde.encoders.text"
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'lightning' not in sys.modules"], check=True)
