"""Anomalies among the fitted rows vouch neither for themselves nor for rows like them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.outliers.test_scorer import embeddings
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.sklearn import OutlierDetector

SETTINGS = {
    "default": dict,
    "local": lambda: {"method": "local"},
    "global": lambda: {"method": "global"},
    "step": lambda: {"method": "step"},
    "own density": lambda: {"density": MCDEDensity(bandwidth="loo", sharpness=1)},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_single_anomalies_are_flagged_again_in_any_order_or_dtype_and_as_near_copies(setting):
    x = torch.randn(800, 4)
    x[:4] += 30 * torch.eye(4)
    scorer = OutlierScorer(**SETTINGS[setting]()).fit(x)
    assert scorer.predict()[:4].all()
    assert scorer.predict(x.flip(0).double())[-4:].all()
    assert scorer.predict(x[:4] + 0.05 * torch.randn(4, 4)).all()
    assert scorer.predict(torch.randn(2000, 4)).float().mean() < 0.025


def test_a_mild_anomaly_keeps_its_score_when_it_comes_again():
    x = torch.randn(800, 4)
    x[0] = torch.tensor([5.5, 0, 0, 0])
    scorer = OutlierScorer().fit(x)
    assert_close(scorer(x[0]), scorer.fitted_scores()[0])
    assert scorer.predict(x[0])


@pytest.mark.parametrize("jitter", [0.0, 0.1])
@pytest.mark.parametrize("setting", SETTINGS)
def test_an_error_code_is_flagged_though_it_is_commoner_than_the_alarm_rate(setting, jitter):
    x = 50 + 3 * torch.randn(1000, 4)
    x[:25] = 999 + jitter * torch.randn(25, 4)
    scorer = OutlierScorer(alarm_rate=0.01, **SETTINGS[setting]()).fit(x)
    assert scorer.predict().tolist() == [True] * 25 + [False] * 975
    assert scorer.predict(torch.full((4,), 999.0))
    assert torch.equal(scorer.p_value() <= 0.01, scorer.predict())


def test_the_scikit_learn_detector_flags_that_error_code_too():
    x = np.random.default_rng(0).normal(50, 3, (1000, 4))
    x[:25] = 999
    assert OutlierDetector().fit_predict(x).tolist() == [-1] * 25 + [1] * 975


def test_embeddings_that_are_anomalous_alone_or_in_a_group_are_flagged_again():
    x = embeddings(1000)
    x[:3] += 2 * torch.randn(3, 256)
    x[3:13] = x[3] + 3 * torch.randn(256)
    scorer = OutlierScorer(alarm_rate=0.03).fit(x)
    assert scorer.predict()[:13].all()
    assert scorer.predict(x[:13] + 0.05 * torch.randn(13, 256)).all()
    assert scorer.predict(embeddings(2000)).float().mean() < 0.04


def test_only_a_small_group_beyond_a_wide_gap_or_tied_at_the_top_is_left_out_of_the_calibration():
    rest = torch.linspace(0, 1, 190)
    nearly_equal = 1e-3 * torch.arange(10)
    tops = [(9 + nearly_equal, 10), (1.5 + nearly_equal, 2), (torch.full((10,), 1.5), 10), (torch.full((11,), 9.0), 0)]
    for top, flagged in tops:
        calibration = Calibration(torch.cat([rest, top]), may_hold_anomalies=True)
        assert calibration.own_flags(0.01).sum() == flagged


def test_the_default_score_against_its_formula():
    x = torch.randn(200, 3, dtype=torch.float64).exp()
    scorer = OutlierScorer().fit(x)
    density = scorer.density
    knots, normal_scores = density.frame.normal_scores.numpy()
    scale = (x - x.median(0).values).abs().mean(0)  # no deviation here is wild enough to be capped
    ranks = np.stack([np.interp(x[:, j], knots[:, j], normal_scores[:, j]) for j in range(3)], 1)
    z = x / scale + torch.tensor(ranks)
    kernel = (-torch.cdist(z, z, p=1) / density.bandwidth.detach()).exp().fill_diagonal_(0)
    weights = density.weights
    assert (weights == 0).sum() == 20
    assert_close(scorer.fitted_scores(), -(kernel @ weights / (weights.sum() - weights)).log())
    assert_close(torch.tensor(normal_scores[-1]), torch.special.ndtri(x.new_full((3,), 200 / 201)))


def test_the_default_density_is_a_density_in_the_users_units():
    x = torch.randn(300, 1, dtype=torch.float64).exp().mul(3).round()
    density = OutlierScorer().fit(x).density.requires_grad_(False)
    grid = torch.linspace(-30, 120, 150_001, dtype=torch.float64)
    mass = density(grid).exp() * 1e-3
    assert mass.sum().item() == pytest.approx(1, abs=0.005)
    assert density.sample(20_000).mean().item() == pytest.approx((mass @ grid).item(), abs=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_flagged_row_is_flagged_again_even_the_last(dtype):
    x = torch.randn(400, 4)
    scorer = OutlierScorer(alarm_rate=0.03).fit(x)
    assert scorer.predict().sum() == 12
    assert torch.equal(scorer.predict(x.flip(0).to(dtype)).flip(0), scorer.predict())


@pytest.mark.parametrize(("copies", "value", "dim"), [(12, 30.0, 5), (45, 1e6, 5), (40, -999.0, 30), (12, 30.0, 30)])
def test_an_error_code_is_flagged_although_it_exceeds_the_alarm_rate(copies, value, dim):
    x = torch.randn(1000, dim, dtype=torch.float64)
    x[:copies] = x[-1]
    x[:copies, 0] = value
    scorer = OutlierScorer().fit(x)
    for flags in (scorer.predict(), scorer.predict(x.float())):
        assert flags[:copies].all()
        assert flags[copies:].sum() <= 10


@pytest.mark.parametrize("geometry", ["euclidean", "cosine"])
@pytest.mark.parametrize(("spread", "jitter"), [(10, 0), (1.3, 0), (1.3, 0.1), (10, 1)])
def test_a_group_of_embeddings_cannot_hide_in_the_whitening(spread, jitter, geometry):
    x = torch.randn(500, 40) @ torch.randn(40, 160) / 40**0.5 + 0.3 * torch.randn(500, 160)
    x[:4] = spread * torch.randn(160) + jitter * torch.randn(4, 160)
    scorer = OutlierScorer(geometry=geometry).fit(x)
    assert scorer.predict()[:4].all()
    assert scorer.predict(x[:4]).all()
