"""Anomaly detection on an encoder's latents, with PyTorch Lightning.

`detector` holds the module and its hooks, and hands each job to a file of its own:

| File | Job |
|---|---|
| `options` | Checks the detector's arguments. |
| `unpacking`, `queries` | Find the rows and labels in a user's batch, and check the rows that `score` is given. |
| `training_rows` | Reads the training loader's rows as the training step sees them, with the next four. |
| `sources`, `samplers` | Read a loader again by index or as a stream, and say which indices it draws. |
| `limits`, `batch_hooks` | Say how far an epoch goes, and run Lightning's batch hooks. |
| `columns` | Finds the schema of a table that the rows come from. |
| `preparation` | Sizes and scales a built-in autoencoder. |
| `holdout`, `optimization` | Say which rows the autoencoder trains on, and how. |
| `ownership` | Keeps the Trainer away from the density and from a frozen encoder. |
| `precision`, `averaging` | Follow the Trainer's precision, and its weight averaging. |
| `fitting`, `refitting` | Fit the density on the training rows' latents, and say when that is done. |
| `scoring` | Says what scores each kind of data, and turns latents into scores, p-values and flags. |
| `images`, `image_fitting`, `inspection` | With a backbone: read batches of images, follow the fit, and score. |
| `series` | With a `SeriesDataModule`: follows the fit, and scores readings over time. |
| `evaluation`, `metrics` | Join an epoch's results, and measure them against labels. |
| `batches` | Joins and selects batches of results. |
| `distributed` | Exchanges rows between processes. |
| `data/` | Holds the data modules. |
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

__all__ = [
    "Autoencoder",
    "ConvAutoencoder",
    "DigitsDataModule",
    "FashionMNISTDataModule",
    "ImageFolderDataModule",
    "LatentAnomalyDetector",
    "MLPAutoencoder",
    "SeriesDataModule",
    "TableDataModule",
    "TextDataModule",
    "VariationalAutoencoder",
]
