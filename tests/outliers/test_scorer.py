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
from torch_mcde import MCDEDensity, NotFittedError, OutlierScorer

SETTINGS = [{}, {"novelty": True}, {"method": "local"}, {"method": "global"}, {"geometry": "cosine"}]


def embeddings(n, dim=256):
    """Rows near a subspace of 20 dimensions."""
    basis = torch.randn(20, dim, generator=torch.Generator().manual_seed(1))
    return torch.randn(n, 20) @ basis + 0.5 * torch.randn(n, dim)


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
    x, normal, noisy = embeddings(300), embeddings(200), embeddings(200) + torch.randn(200, 256)
    scorer = OutlierScorer(novelty=novelty).fit(x)
    assert scorer.fitted_method == "neighbors"
    assert roc_auc_score([0] * 200 + [1] * 200, scorer(torch.cat([normal, noisy]))) > 0.99
    undamped = OutlierScorer(novelty=novelty, geometry="euclidean").fit(x)  # damping scales the noise too
    assert undamped(noisy).min() > undamped(normal).max()


def test_wide_tables_with_mixed_units_are_standardised():
    x = embeddings(200) * torch.logspace(-4, 4, 256)
    assert OutlierScorer(novelty=True).fit(x).density.preprocess == "standardize"


def test_cosine_geometry_ignores_length():
    x = embeddings(100, 32)
    scorer = OutlierScorer(geometry="cosine").fit(x * torch.rand(100, 1).add(0.1))
    assert_close(scorer(x[:9] * 50), OutlierScorer(geometry="cosine").fit(x)(x[:9]), rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match="Row 0 is zero"):
        scorer(torch.zeros(32))


def test_stored_and_new_embeddings_are_on_one_scale():
    scorer = OutlierScorer(novelty=True, alarm_rate=0.2).fit(embeddings(300, 768))
    assert scorer.predict(embeddings(1000, 768)).float().mean().item() == pytest.approx(0.2, abs=0.08)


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
    assert torch.equal(scorer(frame[["income", "age", "rate", "size"]]), scorer(x))
    with pytest.raises(ValueError, match="rate"):
        scorer(frame[["income", "age", "size"]])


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


def test_repeated_embeddings_are_not_flagged_for_a_networks_rounding():
    lines = torch.randn(4, 200)
    scorer = OutlierScorer(novelty=True, geometry="cosine").fit(lines.repeat(75, 1))
    assert not scorer.predict(lines.repeat(20, 1) * (1 + 1e-6 * torch.randn(80, 200))).any()
    assert scorer.predict(lines + 0.05 * torch.randn(4, 200)).all()
