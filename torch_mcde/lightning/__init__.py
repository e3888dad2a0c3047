"""Anomaly detection on an encoder's latents, with PyTorch Lightning."""

from torch_mcde.lightning.autoencoders import (
    Autoencoder,
    ConvAutoencoder,
    MLPAutoencoder,
    VariationalAutoencoder,
)
from torch_mcde.lightning.data import (
    DigitsDataModule,
    FashionMNISTDataModule,
    TableDataModule,
    TextDataModule,
)
from torch_mcde.lightning.detector import LatentAnomalyDetector

__all__ = [
    "Autoencoder",
    "ConvAutoencoder",
    "DigitsDataModule",
    "FashionMNISTDataModule",
    "LatentAnomalyDetector",
    "MLPAutoencoder",
    "TableDataModule",
    "TextDataModule",
    "VariationalAutoencoder",
]
