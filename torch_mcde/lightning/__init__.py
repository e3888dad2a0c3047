"""Anomaly detection on an encoder's latents, with PyTorch Lightning.

`detector` holds the module and its hooks, and hands each job to a file of its own:

| File | Job |
|---|---|
| `options` | Checks the detector's arguments. |
| `batches`, `training_rows` | Find the rows in a user's batch, and in the training loader. |
| `holdout`, `optimization` | Say which rows the autoencoder trains on, and how. |
| `fitting` | Fits the density on the training rows' latents. |
| `scoring` | Turns latents into scores, p-values and flags. |
| `evaluation`, `metrics` | Join an epoch's results, and measure them against labels. |
| `distributed` | Exchanges rows between processes. |
| `data/` | Holds the data modules. |
"""

from torch_mcde.encoders import Autoencoder, ConvAutoencoder, MLPAutoencoder, VariationalAutoencoder
from torch_mcde.lightning.data import DigitsDataModule, FashionMNISTDataModule, TableDataModule, TextDataModule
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
