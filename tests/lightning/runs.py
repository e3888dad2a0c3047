"""Made-up rows, and short fits on them."""

import pytest
import torch
from lightning.pytorch import Trainer, seed_everything
from torch.utils.data import DataLoader, IterableDataset

from torch_mcde.lightning import (
    LatentAnomalyDetector,
)


def sheet(rows, seed=0):
    """Rows near a plane in 16 dimensions."""
    plane = torch.randn(2, 16, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(rows, 2, generator=generator) @ plane + 0.1 * torch.randn(rows, 16, generator=generator)


def labelled():
    odd = 2 * torch.randn(20, 16, generator=torch.Generator().manual_seed(2))
    return torch.cat([sheet(100, seed=1), odd]), (torch.arange(120) >= 100).long()


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def stored(loader=None, *, datamodule=None, input_key=None, **options):
    """The rows that a detector without an encoder stores."""
    detector = LatentAnomalyDetector("none", input_key=input_key)
    trainer(**options).fit(detector, loader, datamodule=datamodule)
    return detector.scorer.density.points


def assert_density_is_of_its_encoder(detector, x):
    torch.testing.assert_close(detector.scorer.density.points, detector.encode(x).detach(), rtol=1e-4, atol=1e-4)
    own, new = detector.fitted_scores(), detector.score(x)
    torch.testing.assert_close(own["reconstruction"], new["reconstruction"], rtol=1e-4, atol=1e-4)


def trainer(**options):
    switches = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    return Trainer(**dict.fromkeys(switches, False) | {"max_epochs": 4, "accelerator": "cpu"} | options)


def fit(x, encoder="mlp", *, run=None, validation=None, **options):
    seed_everything(0, verbose=False)
    detector = LatentAnomalyDetector(encoder, **{"latent_dim": 4, "alarm_rate": 0.05} | options)
    (run or trainer()).fit(detector, DataLoader(x, batch_size=32, shuffle=True), validation)
    return detector


QUIET = [
    pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),  # Lightning's own use of torch
]
