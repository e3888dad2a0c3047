"""The detector on a `SeriesDataModule`."""

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.lightning.runs import QUIET, trainer
from tests.readings import NIGHT, daily_cycle, warm_night
from torch_mcde import NotFittedError, OutlierScorer, SeriesScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector, SeriesDataModule

pytestmark = QUIET

NORMAL = daily_cycle()
LATER = warm_night(14, start="2024-03-25", seed=1).assign(fault=lambda frame: (frame.index == NIGHT).astype(int))


def data():
    return SeriesDataModule(NORMAL, time="time", window=24, test_path=LATER, label="fault")


def test_without_an_encoder_it_is_the_series_scorer():
    detector = LatentAnomalyDetector("none", alarm_rate=0.05)
    run = trainer()
    run.fit(detector, data())
    scorer = SeriesScorer(window=24, novelty=True, alarm_rate=0.05).fit(NORMAL, time="time")

    [predicted] = run.predict(detector, data())
    assert_close(predicted["score"], scorer(LATER))
    assert_close(predicted["anomaly"], scorer.predict(LATER))
    assert_close(detector.fitted_scores()["p_value"], scorer.p_value())
    assert detector.threshold == float(scorer.threshold)
    [metrics] = run.test(detector, data(), verbose=False)
    assert metrics["test_auroc"] == pytest.approx(roc_auc_score(LATER["fault"], scorer(LATER)))


@pytest.mark.parametrize(
    ("encoder", "options"),
    [("mlp", {}), ("vae", {"precision": "bf16-mixed"}), ("mlp", {"callbacks": EMAWeightAveraging(decay=0.5)})],
    ids=["mlp", "vae in bfloat16", "averaged"],
)
def test_an_autoencoder_trains_on_windows_and_its_checkpoint_scores_alike(encoder, options, tmp_path):
    detector = LatentAnomalyDetector(encoder, latent_dim=4)
    run = trainer(max_epochs=2, **options)
    run.fit(detector, data())
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)

    assert loaded.score(LATER)["score"].argmax() == NIGHT
    assert_close(loaded.score(LATER), detector.score(LATER))
    assert_close(loaded.score(NORMAL), detector.fitted_scores())
    without = SeriesScorer(window=24, novelty=True).fit(NORMAL, time="time")
    assert not torch.allclose(loaded(LATER), without(LATER), atol=0.01)
    with pytest.raises(ValueError, match="autoencoder"):
        loaded.series_scorer(LATER)
    with pytest.raises(ValueError, match="only their windows are encoded"):
        loaded.encode(LATER)


def test_an_autoencoder_that_loses_nothing_changes_nothing():
    detector = LatentAnomalyDetector(Autoencoder(nn.Identity(), nn.Identity()))
    trainer().fit(detector, data())
    without = SeriesScorer(window=24, novelty=True).fit(NORMAL, time="time")
    assert_close(detector(LATER), without(LATER), rtol=1e-4, atol=1e-4)


def test_rows_without_times_are_refused():
    detector = LatentAnomalyDetector("none")
    trainer().fit(detector, data())
    with pytest.raises(ValueError, match="SeriesDataModule"):
        trainer().predict(detector, DataLoader(torch.zeros(9, 24), batch_size=9))
    with pytest.raises(ValueError, match="data frame"):
        detector.score(torch.zeros(9, 1))

    other = LatentAnomalyDetector(nn.Linear(24, 2))
    with pytest.raises(ValueError, match="The stored encoder is none, but this detector's is Linear"):
        other.load_state_dict(detector.state_dict())
    with pytest.raises(NotFittedError):
        other.score(LATER)


def test_a_refused_series_state_leaves_a_detector_as_it_was():
    for_series = LatentAnomalyDetector("mlp", latent_dim=3)
    trainer(max_epochs=1).fit(for_series, data())
    rows = torch.randn(200, 5)
    for_rows = LatentAnomalyDetector("mlp", latent_dim=3, signal="density")
    trainer(max_epochs=1).fit(for_rows, DataLoader(rows, batch_size=100))
    before = for_rows(rows)
    with pytest.raises(ValueError, match="signal"):
        for_rows.load_state_dict(for_series.state_dict())
    assert torch.equal(for_rows(rows), before)


def test_readings_that_are_unlike_the_fitted_ones_do_not_pass_in_silence():
    frame = NORMAL.assign(flow=NORMAL["heat"] ** 2)
    detector = LatentAnomalyDetector("none")
    trainer().fit(detector, SeriesDataModule(frame, time="time"))
    with pytest.raises(ValueError, match="in that order"):
        trainer().predict(detector, SeriesDataModule(frame[["time", "flow", "heat"]], time="time"))
    with pytest.raises(ValueError, match="plain numbers"):
        trainer().predict(detector, SeriesDataModule(frame.assign(time=frame.index), time="time"))
    with pytest.warns(UserWarning, match="6 h apart"):
        trainer().predict(detector, SeriesDataModule(frame[::6], time="time"))


def test_a_detector_that_was_fitted_on_rows_refuses_readings():
    detector = LatentAnomalyDetector("none")
    trainer().fit(detector, DataLoader(torch.randn(30, 1), batch_size=30))
    with pytest.raises(ValueError, match="not Readings"):
        trainer().predict(detector, data())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoder": "conv"}, "encoder must be"),
        ({"encoder": nn.Linear(24, 2)}, "encoder must be"),
        ({"backbone": nn.Conv2d(1, 1, 1)}, "encoder must be"),
        ({"signal": "density"}, "signal"),
        ({"scorer": OutlierScorer(geometry="cosine")}, "novelty and alarm_rate"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(LatentAnomalyDetector(**options), data())
