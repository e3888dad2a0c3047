"""Encoders turn rows, images and text into the vectors that a density is fitted on. Nothing here needs Lightning.

- `autoencoders` has the trainable networks. `scaling` standardises their input, and `loss` is their training loss.
- `encoding` runs any encoder for scoring.
- `pretrained` loads a Hugging Face model. `backbones` embeds the patches of images with it, and `text` embeds texts.
"""

from torch_mcde.encoders.autoencoders import Autoencoder, ConvAutoencoder, MLPAutoencoder, VariationalAutoencoder

__all__ = ["Autoencoder", "ConvAutoencoder", "MLPAutoencoder", "VariationalAutoencoder"]
