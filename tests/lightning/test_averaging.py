"""Weight averaging, beside averages that are taken by hand."""

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning.runs import QUIET, assert_density_is_of_its_encoder, fit, sheet, trainer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector

pytestmark = QUIET

X = sheet(120)
NEW = sheet(60, seed=1)


class History(Callback):
    def __init__(self):
        self.steps = []
        self.epochs = []

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.steps.append(first_weight(pl_module))

    def on_train_epoch_start(self, trainer, pl_module):
        self.epochs.append(first_weight(pl_module))


def first_weight(detector):
    return next(detector.encoder.parameters()).detach().clone()


def ema(weights):
    average = weights[0]
    for weight in weights[1:]:
        average = 0.9 * average + 0.1 * weight
    return average


@pytest.mark.parametrize(
    ("callback", "average"),
    [
        (lambda: EMAWeightAveraging(decay=0.9), ema),
        (lambda: EMAWeightAveraging(decay=0.9, use_buffers=False), ema),
        (WeightAveraging, lambda weights: torch.stack(weights).mean(0)),
    ],
)
def test_validation_checkpoints_and_the_result_belong_to_the_average(callback, average, tmp_path):
    history = History()
    saver = ModelCheckpoint(tmp_path, "{epoch}", monitor="val_reconstruction", save_top_k=-1)
    run = trainer(max_epochs=3, callbacks=[history, callback(), saver], enable_checkpointing=True)
    detector = fit(X, run=run, validation=DataLoader(NEW, 64))
    torch.testing.assert_close(first_weight(detector), average(history.steps))
    assert_density_is_of_its_encoder(detector, X)
    assert run.callback_metrics["val_flagged"] == detector.score(NEW)["anomaly"].float().mean()

    first = str(tmp_path / "epoch=0.ckpt")
    early = LatentAnomalyDetector.load_from_checkpoint(first, weights_only=True)
    torch.testing.assert_close(first_weight(early), average(history.steps[:4]))
    assert_density_is_of_its_encoder(early, X)
    torch.testing.assert_close(saver.best_k_models[first], early.score(NEW)["reconstruction"].mean())

    (result,) = run.predict(detector, DataLoader(NEW, 64), ckpt_path=first)
    torch.testing.assert_close(result, early.score(NEW))
    run.save_checkpoint(tmp_path / "later.ckpt")
    assert_density_is_of_its_encoder(LatentAnomalyDetector.load_from_checkpoint(tmp_path / "later.ckpt"), X)


@pytest.mark.parametrize("epochs", [1, 2])
def test_an_average_resumes(epochs, tmp_path):
    before, after = History(), History()
    saver = ModelCheckpoint(tmp_path)
    fit(
        X,
        run=trainer(max_epochs=1, callbacks=[before, EMAWeightAveraging(decay=0.9), saver], enable_checkpointing=True),
    )
    detector = LatentAnomalyDetector(latent_dim=4)
    run = trainer(max_epochs=epochs, callbacks=[after, EMAWeightAveraging(decay=0.9)])
    run.fit(detector, DataLoader(X, 32), ckpt_path=saver.best_model_path)
    assert_density_is_of_its_encoder(detector, X)
    if after.steps:
        torch.testing.assert_close(first_weight(detector), ema(before.steps + after.steps))


@pytest.mark.parametrize("batch_norm", [False, True])
def test_stochastic_weight_averaging(batch_norm):
    encoder = "mlp"
    if batch_norm:
        encoder = Autoencoder(nn.Sequential(nn.Linear(16, 3), nn.BatchNorm1d(3)), nn.Linear(3, 16))
    history = History()
    run = trainer(callbacks=[history, StochasticWeightAveraging(0.01, swa_epoch_start=2)])
    detector = fit(X, encoder, run=run, validation=DataLoader(NEW, 64))
    torch.testing.assert_close(first_weight(detector), torch.stack(history.epochs[1:4]).mean(0))
    assert_density_is_of_its_encoder(detector, X)


@pytest.mark.parametrize("encoder", ["none", nn.Linear(16, 3)])
def test_with_nothing_to_train_averaging_changes_nothing(encoder, tmp_path):
    run = trainer(callbacks=[EMAWeightAveraging()], min_epochs=2)
    detector = fit(X, encoder, run=run, validation=DataLoader(NEW, 64))
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", encoder=encoder)
    torch.testing.assert_close(loaded(NEW), detector(NEW))
    torch.testing.assert_close(detector(NEW), fit(X, encoder)(NEW))
