"""A detector has one threshold, which `calibrate` moves."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.runs import QUIET, fit, sheet, trainer
from tests.pictures import own_backbone, surfaces
from tests.readings import daily_cycle
from torch_mcde import NotFittedError, OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector, SeriesDataModule

pytestmark = QUIET

WIDER, MORE = 1.6 * sheet(400, seed=1), 1.6 * sheet(400, seed=2)


def flagged(detector, x):
    return float(detector.score(x)["anomaly"].float().mean())


@pytest.mark.parametrize("encoder", ["none", "mlp"])
def test_calibrate_gives_the_asked_rate_on_wider_rows_and_is_saved(encoder, tmp_path):
    run = trainer()
    detector = fit(sheet(300), encoder, run=run)
    before = detector.score(MORE)
    assert detector.calibrate(WIDER) is detector
    assert flagged(detector, MORE) < 0.09 < 0.2 < before["anomaly"].float().mean()
    assert_close(detector(MORE), before["score"])
    assert_close(detector.threshold, float(detector(WIDER).sort().values[-20]), rtol=1e-3, atol=1e-3)
    assert detector.scorer.predict(detector.encode(MORE)).float().mean() < 0.09

    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert_close(loaded.score(MORE), detector.score(MORE))
    assert_close(loaded.fitted_scores(), detector.fitted_scores())

    trainer().fit(detector, DataLoader(sheet(300), batch_size=32))
    assert flagged(detector, MORE) > 0.2


@pytest.mark.parametrize("encoder", ["none", "mlp"])
def test_a_loader_calibrates_as_its_rows_do(encoder):
    detector = fit(sheet(300), encoder)
    threshold = detector.calibrate(WIDER).threshold
    detector.calibrate(MORE).calibrate(DataLoader(TensorDataset(WIDER, torch.zeros(400)), batch_size=64))
    assert detector.threshold == pytest.approx(threshold, rel=1e-4)
    with pytest.raises(ValueError, match="calibration rows"):
        detector.calibrate(DataLoader(WIDER[:0]))
    assert detector.threshold == pytest.approx(threshold, rel=1e-4)


def test_images_and_readings_calibrate():
    images = LatentAnomalyDetector(backbone=own_backbone(), alarm_rate=0.1)
    trainer().fit(images, DataLoader(surfaces(20), batch_size=8))
    series = LatentAnomalyDetector("none", alarm_rate=0.1)
    trainer().fit(series, SeriesDataModule(daily_cycle(), time="time", window=24))
    later = daily_cycle(start="2024-03-25", seed=1)
    for detector, x in [(images, surfaces(19, seed=1, defective=True)), (series, later)]:
        ranked = detector(x).sort().values
        assert detector.calibrate(x).threshold == pytest.approx(float(ranked[-((len(x) + 1) // 10)]), rel=1e-4)


def test_an_unfitted_detector_cannot_be_calibrated():
    with pytest.raises(NotFittedError):
        LatentAnomalyDetector().calibrate(WIDER)


@pytest.mark.parametrize("change", ["calibrate", "fit"])
def test_without_a_decoder_the_detector_follows_its_scorer(change):
    detector = fit(sheet(300), "none")
    getattr(detector.scorer, change)(WIDER)
    assert_close(detector.score(MORE)["p_value"], detector.scorer.p_value(MORE))
    assert detector.threshold == float(detector.scorer.threshold)
    assert flagged(detector, MORE) < 0.09


def test_with_a_decoder_a_scorer_that_changed_alone_is_refused():
    detector = fit(sheet(400))
    detector.scorer.calibrate(detector.encode(WIDER))
    with pytest.raises(RuntimeError, match=r"detector\.calibrate"):
        detector.eval().score(MORE)
    assert flagged(detector.calibrate(WIDER), MORE) < 0.09
    detector.scorer.fit(detector.encode(WIDER))
    with pytest.raises(RuntimeError, match=r"Trainer\.fit again"):
        detector.score(MORE)


@pytest.mark.parametrize(("given", "wanted"), [(0.1, 0.1), (None, 0.03)])
def test_a_scorer_that_is_assigned_later_takes_a_given_alarm_rate(given, wanted):
    detector = LatentAnomalyDetector("none", alarm_rate=given)
    detector.scorer = OutlierScorer(alarm_rate=0.03)
    assert detector.alarm_rate == wanted


def test_the_alarm_rate_is_the_scorers(tmp_path):
    run = trainer()
    detector = fit(sheet(300), "none", run=run, alarm_rate=0.05)
    assert detector.scorer.alarm_rate == 0.05
    detector.scorer.alarm_rate = 0.2
    assert detector.fitted_scores()["anomaly"].sum() == 60

    run.save_checkpoint(tmp_path / "model.ckpt")
    load = LatentAnomalyDetector.load_from_checkpoint
    assert load(tmp_path / "model.ckpt", weights_only=True).alarm_rate == 0.2
    assert load(tmp_path / "model.ckpt", weights_only=True, alarm_rate=0.3).scorer.alarm_rate == 0.3
