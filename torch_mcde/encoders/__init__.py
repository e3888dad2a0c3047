"""From images and text to rows that a density can take. Nothing here needs Lightning."""

from torch_mcde.encoders.autoencoders import Autoencoder, ConvAutoencoder, MLPAutoencoder, VariationalAutoencoder

__all__ = ["Autoencoder", "ConvAutoencoder", "MLPAutoencoder", "VariationalAutoencoder"]
