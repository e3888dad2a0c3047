"""The loss that a detector trains its autoencoder on."""

from torch import Tensor

from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.functional import batch_nll
from torch_mcde.inputs import MIN_ROWS

_MIN_VARIANCE = 1e-12  # a constant latent must not be divided by zero


def training_loss(autoencoder: Autoencoder, x: Tensor, nll_weight: float) -> Tensor:
    """Return the autoencoder's own loss on a batch, plus `nll_weight * NLL(z / std(z)) / L` for its L latents.

    The latents are standardised, since otherwise shrinking them would lower the loss without bound. A batch that is
    too small for a density gets no NLL term.
    """
    loss, z = autoencoder.loss(x)
    if not nll_weight or len(x) < MIN_ROWS:
        return loss
    z = z.flatten(1)
    std = (z.var(0) + _MIN_VARIANCE).sqrt()
    latent_dim = z.shape[1]
    return loss + nll_weight * batch_nll(z / std) / latent_dim
