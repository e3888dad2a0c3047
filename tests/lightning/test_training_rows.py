"""Which rows the autoencoder trains on, and which the density is fitted on."""

import itertools

import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from tests.lightning.runs import QUIET, Stream, assert_density_is_of_its_encoder, fit, sheet, stored, trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector
from torch_mcde.lightning.loaders import limits

pytestmark = QUIET

X = sheet(100)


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


# Samplers and limits


class ShuffledEvens:
    def __len__(self):
        return 50

    def __iter__(self):
        return iter(2 * torch.randperm(50))


class Circling:
    def __iter__(self):
        return itertools.cycle(range(30))


class Doubling(DataLoader):
    def __iter__(self):
        return (2 * batch for batch in super().__iter__())


@pytest.mark.parametrize(
    ("loading", "options", "expected"),
    [
        ({"sampler": [70, 3, 3, *range(10, 20)]}, {}, [3, *range(10, 20), 70]),
        ({"sampler": WeightedRandomSampler([0, 2] * 50, 30)}, {}, range(1, 100, 2)),
        ({"sampler": RandomSampler(range(40), replacement=True)}, {}, range(40)),
        ({"sampler": ShuffledEvens(), "drop_last": True}, {}, range(0, 100, 2)),
        ({"sampler": Circling()}, {"max_steps": 9}, range(30)),
        ({"sampler": DistributedSampler(X, num_replicas=2, rank=1, shuffle=False)}, {}, range(1, 100, 2)),
        ({"batch_size": 1, "batch_sampler": [[9, 8], [5, 4, 3], [1]]}, {"limit_train_batches": 2}, [3, 4, 5, 8, 9]),
        ({"batch_size": None, "sampler": BatchSampler(SubsetRandomSampler(range(60)), 16, True)}, {}, range(60)),
        ({"batch_size": None}, {"limit_train_batches": 20}, range(20)),
        ({"drop_last": True}, {}, range(96)),
        ({"drop_last": True, "shuffle": True}, {}, range(100)),
        ({}, {"limit_train_batches": 2}, range(32)),
        ({}, {"limit_train_batches": 0.5}, range(48)),
        ({"shuffle": True}, {"limit_train_batches": 2}, range(100)),
        ({"shuffle": True}, {"overfit_batches": 2}, range(32)),
        ({"shuffle": True}, {"fast_dev_run": True}, range(48)),
    ],
)
def test_the_density_stores_the_rows_that_the_loader_draws(loading, options, expected):
    loader = DataLoader(X, **{"batch_size": 16} | loading)
    assert torch.equal(stored(loader, **options), X[list(expected)])


def test_other_kinds_of_loader():
    assert torch.equal(stored(DataLoader(X.split(30), batch_size=None, shuffle=True)), X)
    assert torch.equal(stored(Doubling(X, 16)), 2 * X)
    by_name = {f"row {number}": row for number, row in enumerate(X)}
    assert torch.equal(stored(DataLoader(by_name, 16, sampler=list(by_name)[:50])), X[:50])
    with pytest.raises(ValueError, match="one loader"):
        stored([DataLoader(X, 16), DataLoader(X, 16)])


def test_a_reloaded_loader_gives_the_rows_and_keeps_the_held_out_ones_unseen():
    x = sheet(300)

    class Growing(LightningDataModule):
        def train_dataloader(self):
            return DataLoader(x[: 100 * (self.trainer.current_epoch + 1)], 32, shuffle=True)

    detector = LatentAnomalyDetector(Watched(), alarm_rate=0.2)
    trainer(max_epochs=3, reload_dataloaders_every_n_epochs=1).fit(detector, datamodule=Growing())
    assert_density_is_of_its_encoder(detector, x)
    unseen = torch.tensor([value not in detector.encoder.seen for value in x[:, 0].tolist()])
    assert unseen.sum() == 75
    assert torch.equal(detector.calibration.held_out, unseen)


# Batch hooks


class Normalising(LightningDataModule):
    """Each hook does its part, and the last also drops rows, but only in training."""

    def train_dataloader(self):
        return DataLoader([{"raw": 2 * (row + 8)} for row in X.double()], 16, shuffle=True)

    def val_dataloader(self):
        return self.train_dataloader()

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch["raw"] / 2

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch.to(device) - 8

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[batch[:, 0] > -1].float() if self.trainer.training else batch.float()


@pytest.mark.filterwarnings("error:.*change between reads", "ignore:.*too few rows")
def test_rows_pass_through_the_hooks_of_a_data_module_as_in_training():
    kept = X[X[:, 0] > -1]
    assert 50 < len(kept) < 100
    torch.testing.assert_close(stored(datamodule=Normalising()), kept)

    detector = LatentAnomalyDetector(latent_dim=4, holdout=0.5)
    trainer(max_epochs=2).fit(detector, datamodule=Normalising())
    assert_density_is_of_its_encoder(detector, kept)
    torch.testing.assert_close(detector.encoder.scaling.mean, kept[~detector.calibration.held_out].mean(0))


def test_a_hook_of_the_module_gets_batches_of_the_loaders_size():
    class Centring(LatentAnomalyDetector):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch - batch.mean(0)

    detector = Centring("none")
    trainer().fit(detector, DataLoader(X, 20))
    torch.testing.assert_close(detector.scorer.density.points, torch.cat([x - x.mean(0) for x in X.split(20)]))


# Streams


class Endless(Stream):
    def __iter__(self):
        return itertools.cycle(self.rows)


class Rewinding(IterableDataset):
    def __iter__(self):
        self.rows = iter(X)
        return self

    def __next__(self):
        return next(self.rows)


@pytest.mark.parametrize("stream", [Stream(X), Rewinding()])
def test_a_stream_gives_the_detector_that_its_rows_give(stream):
    detectors = []
    for rows in (X, stream):
        torch.manual_seed(0)
        detectors.append(LatentAnomalyDetector(Watched(), learning_rate=1e-9))
        run = trainer(max_epochs=1)
        run.fit(detectors[-1], DataLoader(rows, 16))
        assert run.global_step == 7
    assert detectors[0].encoder.seen == detectors[1].encoder.seen
    torch.testing.assert_close(detectors[1].fitted_scores(), detectors[0].fitted_scores(), rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_rows_that_each_worker_yields_are_stored_once():
    loader = DataLoader(Stream(X), 16, num_workers=2, persistent_workers=True)
    detector, run = LatentAnomalyDetector(latent_dim=4), trainer(max_epochs=1, val_check_interval=10)
    run.fit(detector, loader, DataLoader(X, 64))
    assert run.global_step == 14
    assert_density_is_of_its_encoder(detector, X)


def test_an_endless_stream_is_read_as_far_as_the_trainer_goes(monkeypatch):
    assert torch.equal(stored(DataLoader(Endless(X), 16), limit_train_batches=3), X[:48])
    assert torch.equal(stored(DataLoader(Endless(X), 16), max_steps=50), X)
    monkeypatch.setattr(limits, "MOST_UNANNOUNCED_ROWS", 500)
    with pytest.raises(ValueError, match="limit_train_batches"):
        stored(DataLoader(Endless(X), 16))


@pytest.mark.parametrize("encoder", ["none", "mlp"])
def test_what_can_be_read_only_once_is_refused(encoder):
    for loader in [(x for x in X.split(16)), DataLoader(Stream(row for row in X), 16)]:
        with pytest.raises(ValueError, match="read again"):
            trainer().fit(LatentAnomalyDetector(encoder), loader)


def test_a_sampler_that_follows_the_epoch_gives_the_rows_of_all_epochs():
    class Shards(torch.utils.data.Sampler):
        epoch = 0

        def set_epoch(self, epoch):
            self.epoch = epoch

        def __iter__(self):
            return iter(range(20 * self.epoch, 20 * self.epoch + 20))

        def __len__(self):
            return 20

    x = torch.randn(100, 3)
    assert torch.equal(stored(DataLoader(x, batch_size=10, sampler=Shards()), max_epochs=3), x[:60])
