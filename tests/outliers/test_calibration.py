"""P-values, thresholds and alarm rates."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.outliers.test_scorer import SETTINGS
from tests.samples import cloud
from torch_mcde import OutlierScorer, thresholds
from torch_mcde.outliers.calibration import Calibration


@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("kind", ["continuous", "counts", "half repeated"])
def test_the_alarm_rate_is_the_share_of_normal_rows_flagged(kind, options):
    x = cloud(4000, 4, dtype=torch.float32)
    x = x.round().add(0.5) if kind == "counts" else x
    if kind == "half repeated":
        x[::2] = x[:5].repeat(400, 1)
    scorer = OutlierScorer(**options).fit(x[:1000])
    for rate in (0.05, 0.2):
        scorer.alarm_rate = rate
        flags = scorer.predict(x[1000:])
        assert flags.float().mean().item() == pytest.approx(rate, abs=0.02 + rate / 10)
        assert torch.equal(flags, scorer.p_value(x[1000:]) <= rate)
        assert scorer.predict().float().mean().item() == pytest.approx(rate, abs=0.01)


def test_p_values_by_hand_with_ties():
    calibration, scores = torch.tensor([1.0, 2, 2, 3]), torch.tensor([0.0, 2, 2 + 2e-7, 2.5, 9])
    assert_close(thresholds.p_values(scores, calibration), torch.tensor([1, 0.8, 0.8, 0.4, 0.2]))
    assert (scores > thresholds.threshold(calibration, 0.4)).tolist() == [False, False, False, True, True]
    with pytest.warns(UserWarning, match="at least 9 calibration rows"):
        assert thresholds.threshold(calibration, 0.1) == math.inf


def test_calibrate_takes_the_threshold_from_other_rows():
    scorer, held_out = OutlierScorer(alarm_rate=0.1).fit(cloud(100, 2)), cloud(199, 2)
    assert scorer.calibrate(held_out).predict(held_out).sum() == 19


def test_reference_rows_are_ranked_among_themselves():
    calibration = Calibration(torch.tensor([3.0, 1, 2, 2, 5]))
    assert_close(calibration.own_p_values(), torch.tensor([0.4, 1, 0.8, 0.8, 0.2]))
    assert calibration.own_flags(0.6).tolist() == [True, False, False, False, True]  # the tie stays normal
    assert (calibration.own_threshold(0.6), calibration.own_threshold(0.1)) == (2, math.inf)
