"""Which rows the autoencoder trains on, and which the density is fitted on."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, SubsetRandomSampler

from tests.lightning.runs import QUIET, fit, sheet, trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import (
    Autoencoder,
    LatentAnomalyDetector,
)

pytestmark = QUIET


class Watched(Autoencoder):
    def __init__(self):
        super().__init__(nn.Linear(16, 2), nn.Linear(2, 16))
        self.seen = set()

    def loss(self, x):
        self.seen |= set(x[:, 0].tolist())
        return super().loss(x)


@pytest.mark.parametrize("batch_size", [1, 32])
def test_the_threshold_comes_from_rows_that_training_never_saw(batch_size):
    x, detector = sheet(100), LatentAnomalyDetector(Watched(), alarm_rate=0.2)
    trainer(max_epochs=1).fit(detector, DataLoader(x, batch_size, shuffle=True))
    unseen = torch.tensor([value not in detector.encoder.seen for value in x[:, 0].tolist()])
    assert unseen.sum() == 25
    assert len(detector.scorer.density.points) == 100
    fifth_highest = detector.fitted_scores()["score"][unseen].topk(5).values[-1]
    assert detector.threshold == pytest.approx(fifth_highest.item(), abs=1e-4)


def test_the_alarm_rate_holds_for_an_autoencoder_that_overfits():
    rows = torch.randn(4000, 200, generator=torch.Generator().manual_seed(0))
    train, fresh = rows[:1000], rows[1000:]
    options = {"latent_dim": 32, "alarm_rate": 0.05, "signal": "reconstruction"}
    rates = {
        holdout: fit(train, holdout=holdout, **options).score(fresh)["anomaly"].float().mean()
        for holdout in (0.25, 0.0)
    }
    assert 0.025 <= rates[0.25] <= 0.075
    assert rates[0.0] > 0.1


def test_rows_that_change_between_reads_give_a_warning():
    class Augmented(Dataset):
        def __len__(self):
            return 100

        def __getitem__(self, index):
            return torch.randn(16)

    with pytest.warns(UserWarning, match="random augmentation"):
        detector = fit(Augmented(), run=trainer(max_epochs=1))
    assert len(detector.scorer.density.points) == 100


def test_a_subset_sampler_limits_the_fitted_rows():
    x, detector = sheet(100), LatentAnomalyDetector("none")
    trainer().fit(detector, DataLoader(x, 16, sampler=SubsetRandomSampler(range(40, 100))))
    expected = OutlierScorer(novelty=True).fit(x[40:]).fitted_scores()
    torch.testing.assert_close(detector.fitted_scores()["score"], expected)
