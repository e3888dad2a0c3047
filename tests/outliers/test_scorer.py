import copy
import io
import math

import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity, NotFittedError, OutlierScorer, excess_scores, thresholds

SETTINGS = [{}, {"novelty": True}, {"method": "local"}, {"method": "global"}, {"geometry": "cosine"}]


def embeddings(n, dim=256):
    """Rows near a subspace of 20 dimensions."""
    basis = torch.randn(20, dim, generator=torch.Generator().manual_seed(1))
    return torch.randn(n, 20) @ basis + 0.5 * torch.randn(n, dim)


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
def test_the_local_score_is_the_papers(interpolation, device):
    x, q = cloud(120, 3, device), cloud(9, 3, device) * 2
    density = MCDEDensity(bandwidth=2.0, preprocess="none", interpolation=interpolation)
    scorer = OutlierScorer(density, method="local", k=7).fit(x)
    for found, weights in (
        (scorer.fitted_scores(), reference.log_weights(x, 2.0)),
        (scorer(q), reference.log_kernel(q, x, 2.0)),
    ):
        pi = reference.log_weights(x, 2.0).exp().sum(1) / 119
        own = weights.logsumexp(1) - math.log(119 if len(weights) == 120 else 120)
        assert_close(found, pi[weights.topk(7).indices].mean(1).log() - own)


def test_the_global_score_is_the_negative_log_density(device):
    x, q = cloud(200, 2, device), cloud(9, 2, device)
    scorer = OutlierScorer(method="global").fit(x)
    assert_close(scorer(q), -scorer.density(q))
    assert_close(scorer.fitted_scores(), -scorer.density.fitted_log_prob(), rtol=0, atol=0.05)


@pytest.mark.parametrize("backend", ["torch", "numba", "keops"])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_the_step_score_is_the_length_of_the_expected_step(kernel, backend):
    x, q = cloud(150, 3), cloud(9, 3) * 3
    density = MCDEDensity(bandwidth=1.5, kernel=kernel, preprocess="none", sharpness=1, backend=backend)
    own = reference.log_weights(x, 1.5, kernel=kernel).softmax(1) @ x - x
    steps = reference.log_kernel(q, x, 1.5, kernel).softmax(1) @ x - q
    covariance = 0.7 * own.T @ own / 150 + 0.3 * own.square().mean() * torch.eye(3).double()
    assert_close(OutlierScorer(density, method="step").fit(x)(q), (steps @ covariance.inverse() * steps).sum(1).sqrt())


@pytest.mark.parametrize("options", SETTINGS[:4], ids=str)
def test_outliers_rank_first_among_two_clusters(options, device):
    odd = torch.tensor([[6.0, 6, 0], [-6, 6, 3], [10, -7, 2]])
    x = torch.cat([odd, torch.randn(400, 3), torch.randn(100, 3) * 1.3 + torch.tensor([16, 0, 0])]).to(device)
    scorer = OutlierScorer(**options).fit(x)
    assert roc_auc_score([1] * 3 + [0] * 500, scorer.fitted_scores().cpu()) > 0.99
    assert scorer.predict(torch.tensor([[0.0, 0, 0], [0, 40, 0]], device=device)).tolist() == [False, True]


def test_a_tight_group_of_anomalies_does_not_hide_itself():
    x = torch.cat([torch.randn(40, 6) * 0.5 + 4, torch.randn(960, 6)])
    assert roc_auc_score([1] * 40 + [0] * 960, OutlierScorer().fit(x).fitted_scores()) > 0.97


@pytest.mark.parametrize("novelty", [False, True])
def test_embeddings_off_their_subspace_are_found(novelty):
    scorer = OutlierScorer(novelty=novelty).fit(embeddings(300))
    assert scorer.density.preprocess == "shrunk"
    assert scorer(embeddings(50) + torch.randn(50, 256)).min() > scorer(embeddings(50)).max()


def test_wide_tables_with_mixed_units_are_standardised():
    x = embeddings(200) * torch.logspace(-4, 4, 256)
    assert OutlierScorer(novelty=True).fit(x).density.preprocess == "standardize"


def test_cosine_geometry_ignores_length():
    x = embeddings(100, 32)
    scorer = OutlierScorer(geometry="cosine").fit(x * torch.rand(100, 1).add(0.1))
    assert_close(scorer(x[:9] * 50), OutlierScorer(geometry="cosine").fit(x)(x[:9]), rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match="Row 0 is zero"):
        scorer(torch.zeros(32))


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


def test_stored_and_new_embeddings_are_on_one_scale():
    scorer = OutlierScorer(novelty=True, alarm_rate=0.2).fit(embeddings(300, 768))
    assert scorer.predict(embeddings(1000, 768)).float().mean().item() == pytest.approx(0.2, abs=0.08)


def test_p_values_by_hand_with_ties():
    calibration, scores = torch.tensor([1.0, 2, 2, 3]), torch.tensor([0.0, 2, 2 + 2e-7, 2.5, 9])
    assert_close(thresholds.p_values(scores, calibration), torch.tensor([1, 0.8, 0.8, 0.4, 0.2]))
    assert (scores > thresholds.threshold(calibration, 0.4)).tolist() == [False, False, False, True, True]
    with pytest.warns(UserWarning, match="at least 9 calibration rows"):
        assert thresholds.threshold(calibration, 0.1) == math.inf


def test_calibrate_takes_the_threshold_from_other_rows():
    scorer, held_out = OutlierScorer(alarm_rate=0.1).fit(cloud(100, 2)), cloud(199, 2)
    assert scorer.calibrate(held_out).predict(held_out).sum() == 19


@pytest.mark.parametrize("options", SETTINGS[:4], ids=str)
def test_an_explanation_names_the_odd_column_and_normal_neighbours(options):
    x = torch.randn(400, 4, dtype=torch.float64) * torch.tensor([1, 1000, 0.01, 5])
    x[0, 2] = 0.2
    frame = pd.DataFrame(x.numpy(), columns=["age", "income", "rate", "size"])
    scorer = OutlierScorer(**options).fit(frame)
    [found] = scorer.explain(frame[:1], columns=2, neighbors=4)
    assert [found.columns[0][0], len(found.columns), len(found.neighbors)] == ["rate", 2, 4]
    assert found.columns[0][1] > 0.9
    assert abs(found.expected[0]) < 0.04
    assert 0 not in found.neighbors
    with pytest.raises(ValueError, match="not the fitted ones"):
        scorer(frame[["income", "age", "rate", "size"]])


def test_the_excess_score_finds_a_bump_that_the_pointwise_score_misses():
    baseline, bump = torch.randn(4000, 2), torch.randn(100, 2) * 0.1 + torch.tensor([0.8, -0.5])
    sample, labels = torch.cat([bump, torch.randn(3900, 2)]), [1] * 100 + [0] * 3900
    assert roc_auc_score(labels, OutlierScorer(novelty=True).fit(baseline)(sample)) < 0.65
    assert roc_auc_score(labels, excess_scores(sample, baseline)) > 0.9


def test_above_the_cap_every_row_is_still_scored():
    x = torch.cat([torch.randn(997, 3), torch.full((3, 3), 9.0) * torch.tensor([[1], [-1], [2]])])
    with pytest.warns(UserWarning, match="Storing 200 of 1,000 rows"):
        scorer = OutlierScorer(max_points=200).fit(x)
    assert len(scorer.density.points) == 200
    assert set(scorer.fitted_scores().topk(3).indices.tolist()) == {997, 998, 999}
    assert x[scorer.explain(x[-1])[0].neighbors].min() > -1


@pytest.mark.parametrize(
    "options", [*SETTINGS, {"density": MCDEDensity(kernel="exponential"), "k": 3, "method": "local"}], ids=str
)
def test_a_state_dict_restores_a_fresh_scorer(options):
    x, q = cloud(150, 3), cloud(20, 3)
    with torch.inference_mode():
        scorer = OutlierScorer(alarm_rate=0.1, **copy.deepcopy(options)).fit(x).calibrate(cloud(50, 3))
    torch.save(scorer.state_dict(), file := io.BytesIO())
    loaded = OutlierScorer()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for call in (lambda s: s(q), lambda s: s.p_value(q), lambda s: s.threshold, lambda s: s.fitted_scores()):
        assert torch.equal(call(loaded), call(scorer))
    assert_close(loaded.float()(q.float()), scorer(q).float(), rtol=1e-2, atol=1e-2)


def test_scores_follow_a_density_that_is_trained_afterwards():
    x = cloud(100, 2)
    scorer, wanted = (OutlierScorer(MCDEDensity(bandwidth=h, sharpness=1)).fit(x) for h in (0.3, 0.9))
    scorer.density.log_bandwidth.data.fill_(math.log(0.9))
    assert_close(scorer.fitted_scores(), wanted.fitted_scores())
    scorer.calibrate(x).density.log_bandwidth.data.fill_(0)
    with pytest.raises(RuntimeError, match="fit again"):
        scorer.predict(x)


def test_a_row_out_of_a_compact_kernels_reach_scores_infinity():
    density = MCDEDensity(kernel="uniform", bandwidth=1.0, sharpness=1, preprocess="none")
    scorer = OutlierScorer(density, method="local", k=1, alarm_rate=0.2).fit(
        torch.cat([torch.rand(20), torch.tensor([9, 11])])
    )
    assert scorer.fitted_scores().isinf().tolist() == [False] * 20 + [True] * 2
    assert scorer.p_value([50.0]).item() == pytest.approx(3 / 23)


def test_bad_input_is_named_and_changes_nothing():
    for option in ({"method": "x"}, {"k": 0}, {"alarm_rate": 1}, {"geometry": "x"}, {"max_points": 1}, {"density": 3}):
        with pytest.raises(ValueError, match=next(iter(option))):
            OutlierScorer(**option)
    scorer = OutlierScorer(method="local", k=10)
    for call in (scorer.fitted_scores, scorer.predict, lambda: scorer([0.0]), lambda: scorer.threshold):
        with pytest.raises(NotFittedError):
            call()
    before = scorer.fit(cloud(30, 2)).fitted_scores()
    for x, message in (
        (cloud(10, 2), "k must be below"),
        (torch.full((20, 2), math.nan), "NaN"),
        (torch.ones(20, 2), "identical"),
    ):
        with pytest.raises(ValueError, match=message):
            scorer.fit(x)
    assert torch.equal(scorer.fitted_scores(), before)


def test_the_calibration_follows_the_densitys_options_and_weights():
    x, weights = cloud(100, 2), torch.rand(100).double()
    scorer = OutlierScorer(MCDEDensity(bandwidth=2.0, sharpness=1, preprocess="none")).fit(x)
    scorer.density.kernel = "exponential"
    scorer.density.weights[:] = weights
    sums = (reference.log_weights(x, 2.0, kernel="exponential") + weights.log()).logsumexp(1)
    assert (scorer.fitted_scores() + sums - (weights.sum() - weights).log()).std() < 1e-9


def test_the_excess_score_refuses_rows_outside_the_bounds():
    with pytest.raises(ValueError, match="Row 2 of sample is outside"):
        excess_scores([0.2, 0.3, -3.0], torch.rand(50), density=MCDEDensity(bounds=[(0, 1)], boundary="transform"))
