"""Checkpoints and pickles, and the density that goes with their weights."""

import copy
import json
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.runs import QUIET, fit, labelled, sheet, trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import (
    Autoencoder,
    LatentAnomalyDetector,
)

pytestmark = QUIET

PICKLES = sorted((Path(__file__).parents[1] / "stored").glob("*/pickles/detector-*.pkl"))


@pytest.mark.parametrize("when", [{"every_n_train_steps": 5}, {"monitor": "val_auroc"}])
def test_every_checkpoint_holds_the_density_of_its_own_encoder(when, tmp_path):
    x, saver = sheet(200), ModelCheckpoint(tmp_path, save_top_k=-1, **when)
    run = trainer(max_epochs=2, callbacks=[saver], enable_checkpointing=True)
    fit(x, run=run, validation=DataLoader(TensorDataset(*labelled()), batch_size=64))
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 2
    for path in paths:
        loaded = LatentAnomalyDetector.load_from_checkpoint(path, weights_only=True)
        expected = OutlierScorer(novelty=True).fit(loaded.encode(x).detach()).fitted_scores()
        torch.testing.assert_close(loaded.fitted_scores()["density"], expected, rtol=1e-3, atol=1e-3)


def test_a_broken_off_fit_never_scores_with_an_older_density(fitted):
    class Break(Callback):
        def on_train_batch_end(self, *_):
            raise ArithmeticError

    detector = copy.deepcopy(fitted)
    with pytest.raises(ArithmeticError):
        trainer(callbacks=[Break()]).fit(detector, DataLoader(sheet(200), batch_size=32))
    with pytest.raises(RuntimeError, match="not fitted"):
        detector(sheet(5))


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    x, first, second = sheet(200), trainer(max_epochs=1), trainer(max_epochs=5)
    before = fit(x, run=first).fitted_scores()["reconstruction"].mean()
    first.save_checkpoint(tmp_path / "model.ckpt")
    detector = LatentAnomalyDetector(latent_dim=4)
    second.fit(detector, DataLoader(x, 32, shuffle=True), ckpt_path=tmp_path / "model.ckpt")
    assert second.global_step == 35
    assert detector.fitted_scores()["reconstruction"].mean() < before


def test_weights_changed_by_a_callback_get_their_own_density():
    class Shrink(Callback):
        def on_train_end(self, trainer, pl_module):
            next(pl_module.encoder.parameters()).data.mul_(0.5)

    x = sheet(100)
    detector = fit(x, run=trainer(max_epochs=1, callbacks=[Shrink()]), validation=DataLoader(x, 64))
    torch.testing.assert_close(detector.fitted_scores()["reconstruction"], detector.score(x)["reconstruction"])


def test_a_newer_format_is_refused(fitted):
    newer = torch.tensor(list(json.dumps({"format_version": 99}).encode()), dtype=torch.uint8)
    with pytest.raises(ValueError, match="format version 99"):
        LatentAnomalyDetector().load_state_dict(fitted.state_dict() | {"_extra_state": newer})


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_released_pickle_trains_again_and_saves_a_checkpoint(path, tmp_path):
    detector = pickle.loads(path.read_bytes())
    x = torch.rand(120, 3)
    run = trainer(max_epochs=2)
    run.fit(detector, DataLoader(x, 32), DataLoader(x, 64))
    run.save_checkpoint(tmp_path / "model.ckpt")

    own = {} if "encoder" in detector.hparams else {"encoder": Autoencoder(nn.Linear(3, 2), nn.Linear(2, 3))}
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True, **own)
    expected = OutlierScorer(novelty=True).fit(detector.encode(x).detach()).fitted_scores()
    torch.testing.assert_close(loaded.fitted_scores()["density"], expected, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(loaded.score(x), detector.score(x))
