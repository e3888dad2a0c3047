"""A density term in the loss gathers an autoencoder's latents into tighter clusters."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_mcde import MCDEDensity
from torch_mcde.functional import batch_nll

pixels = torch.tensor(load_digits().data, dtype=torch.float32) / 16


def train(weight: float) -> float:
    """Return the latents' NLL after training with this weight on the density term."""
    torch.manual_seed(0)
    # The normalisation fixes the latents' scale, which the density term would otherwise shrink.
    encoder = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 3), nn.BatchNorm1d(3, affine=False))
    decoder = nn.Sequential(nn.Linear(3, 64), nn.GELU(), nn.Linear(64, 64))
    optimizer, density = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=1e-2), MCDEDensity()
    for _ in range(300):
        x = pixels[torch.randint(len(pixels), (128,))]
        z = encoder(x)
        loss = nn.functional.mse_loss(decoder(z), x) + weight * batch_nll(z)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        density.update(z, capacity=1024)  # the last eight batches
    return density.nll().item()


plain, shaped = train(0.0), train(0.02)
print(f"NLL of the latents: {plain:.2f} without the term, {shaped:.2f} with it; lower by {plain - shaped:.2f}")
