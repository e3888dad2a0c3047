"""LatentAnomalyDetector's encoders, scores and refusals, under a real Trainer."""

import copy
import math

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.runs import QUIET, fit, labelled, sheet, trainer
from torch_mcde import OutlierScorer
from torch_mcde.functional import batch_nll
from torch_mcde.lightning import (
    LatentAnomalyDetector,
)

pytestmark = QUIET


@pytest.mark.parametrize("encoder", ["mlp", "conv", "vae", "none"])
def test_each_encoder_finds_anomalies_and_survives_a_checkpoint(encoder, device, tmp_path):
    shape = (-1, 1, 4, 4) if encoder == "conv" else (-1, 16)
    (x, labels), run = labelled(), trainer(accelerator=torch.device(device).type, devices=1, max_epochs=25)
    detector = fit(sheet(200).view(shape), encoder, run=run)
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", "cpu", weights_only=True)

    result = detector.score(x.view(shape))
    assert roc_auc_score(labels, result["score"].detach()) > 0.95
    assert ("reconstruction" in result) == (encoder != "none")
    torch.testing.assert_close(loaded.score(x.view(shape)), result)
    assert loaded.threshold == pytest.approx(detector.threshold)


def test_without_an_encoder_the_scores_are_the_scorers():
    x, new = sheet(100), labelled()[0]
    detector, scorer = fit(x, "none"), OutlierScorer(novelty=True).fit(x)
    torch.testing.assert_close(detector.fitted_scores()["score"], scorer.fitted_scores())
    torch.testing.assert_close(detector(new), scorer(new))


def test_a_pretrained_encoder_stays_frozen_and_must_be_passed_again(tmp_path):
    encoder, run, x = nn.Sequential(nn.Linear(16, 3), nn.BatchNorm1d(3), nn.Dropout()), trainer(), sheet(60)
    before = copy.deepcopy(encoder)
    detector = fit(x, encoder, run=run)
    torch.testing.assert_close(encoder.state_dict(), before.state_dict())
    torch.testing.assert_close(detector.encode(x), before.eval()(x))

    run.save_checkpoint(path := tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="encoder=module"):
        LatentAnomalyDetector.load_from_checkpoint(path, weights_only=True)
    loaded = LatentAnomalyDetector.load_from_checkpoint(path, encoder=before, weights_only=True)
    torch.testing.assert_close(loaded(x), detector(x))


def test_the_alarm_rate_can_change_after_the_fit(fitted):
    detector, x = copy.deepcopy(fitted), sheet(500, seed=5)
    detector.alarm_rate = 0.3
    result = detector.score(x)
    assert detector.threshold < fitted.threshold
    assert torch.equal(result["anomaly"], result["p_value"] <= 0.3)


@pytest.mark.parametrize("signal", ["density", "reconstruction"])
def test_either_signal_can_be_the_score(signal, fitted):
    detector, x = LatentAnomalyDetector(latent_dim=4, alarm_rate=0.05, signal=signal), labelled()[0]
    detector.load_state_dict(fitted.state_dict())
    assert torch.equal(detector(x).argsort(), fitted.score(x)[signal].argsort())


def test_the_nll_term_makes_the_latents_denser():
    def nll(weight):
        z = fit(sheet(200), nll_weight=weight, run=trainer(max_epochs=10)).encode(sheet(200)).detach()
        return batch_nll(z / z.std(0))

    assert nll(1.0) < nll(0.0) - 0.2


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions_train_and_score(precision):
    x, labels = labelled()
    run = trainer(precision=precision)
    logged = run.test(fit(sheet(200), run=run), DataLoader(TensorDataset(x, labels), 64), verbose=False)
    assert logged[0]["test_auroc"] > 0.95


def test_columns_of_any_scale_and_a_wild_value_give_finite_scores():
    scale = torch.logspace(-8, 8, 16, dtype=torch.float64)
    x, labels = labelled()
    x = x.double() * scale + 1e3 * scale
    x[-1, 0] = 1e30
    scores = fit(sheet(200).double() * scale + 1e3 * scale)(x).detach()
    assert scores.argmax() == 119
    assert math.isfinite(scores.max())
    assert roc_auc_score(labels, scores) > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoder": "resnet"}, "encoder must be"),
        ({"signal": "both"}, "signal must be"),
        ({"encoder": "none", "signal": "reconstruction"}, "needs an autoencoder"),
        ({"encoder": nn.Linear(2, 2), "nll_weight": 1}, "needs an autoencoder"),
        ({"alarm_rate": 5}, "alarm_rate"),
        ({"holdout": 1}, "holdout"),
        ({"latent_dim": 0}, "latent_dim"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LatentAnomalyDetector(**options)


def test_bad_rows_are_named(fitted):
    with pytest.raises(RuntimeError, match="not fitted"):
        LatentAnomalyDetector()(sheet(5))
    with pytest.raises(ValueError, match=r"shape \[16\], not \[3\]"):
        fitted(torch.zeros(5, 3))
    with pytest.raises(ValueError, match="NaN"):
        fitted(sheet(5) * math.nan)
    with pytest.raises(ValueError, match="NaN"):
        fit(sheet(100) * math.nan)
    with pytest.raises(ValueError, match="three rows"):
        fit(sheet(2))
    with pytest.raises(ValueError, match="needs images"):
        fit(sheet(100), "conv")
