"""From images and text to rows that a density can take. Nothing here needs Lightning.

- `autoencoders` has the networks that train, with `scaling` and `loss`, and `encoding` runs any encoder for scores.
- `pretrained` loads a Hugging Face model. `backbones` takes patches of images from one, and `text` embeds texts.
"""

from torch_mcde.encoders.autoencoders import Autoencoder, ConvAutoencoder, MLPAutoencoder, VariationalAutoencoder

__all__ = ["Autoencoder", "ConvAutoencoder", "MLPAutoencoder", "VariationalAutoencoder"]
