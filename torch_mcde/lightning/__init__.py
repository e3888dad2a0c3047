"""Anomaly detection on an encoder's latents, with PyTorch Lightning.

`detector` holds the module and its hooks, and hands each job to a file of its own:

| File | Job |
|---|---|
| `options` | Checks the detector's arguments. |
| `pipelines/` | Fits and scores each kind of input: rows, the patches of images, and series. |
| `loaders/` | Reads a user's loaders and batches. |
| `training` | Sizes, scales and trains the autoencoder. `holdout` keeps some rows from it. |
| `fitting` | Follows one fit, and says when its density is out of date. |
| `precision`, `averaging` | Follow the Trainer's precision, and its weight averaging. |
| `evaluation`, `metrics` | Join an epoch's results, and measure them against labels. |
| `batches`, `distributed` | Join and select batches of results, in one process and across several. |
| `data/` | Holds the data modules. |

`guard_callback` fits a `Guard` for any other LightningModule.
"""

from torch_mcde.encoders import Autoencoder, ConvAutoencoder, MLPAutoencoder, VariationalAutoencoder
from torch_mcde.lightning.data import (
    DigitsDataModule,
    FashionMNISTDataModule,
    ImageFolderDataModule,
    SeriesDataModule,
    TableDataModule,
    TextDataModule,
)
from torch_mcde.lightning.detector import LatentAnomalyDetector
from torch_mcde.lightning.guard_callback import GuardCallback

__all__ = [
    "Autoencoder",
    "ConvAutoencoder",
    "DigitsDataModule",
    "FashionMNISTDataModule",
    "GuardCallback",
    "ImageFolderDataModule",
    "LatentAnomalyDetector",
    "MLPAutoencoder",
    "SeriesDataModule",
    "TableDataModule",
    "TextDataModule",
    "VariationalAutoencoder",
]
