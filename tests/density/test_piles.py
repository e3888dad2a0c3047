"""Columns with piles of equal values, whole numbers or gaps."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from torch_mcde import AdaptiveDensity, ChainClusters, MCDEDensity

rng = np.random.default_rng
N = 600


@pytest.fixture(scope="module")
def fitted():
    r = rng(0)
    level = r.normal(size=N)
    columns = {
        "level": level,
        "count": r.poisson(np.exp(level / 2)),
        "claim": (level + 0.3 * r.normal(size=N) > 0.25) * r.lognormal(2, 1, N),
        "is_on": r.random(N) < 0.2,
        "load": (80 + 20 * r.normal(size=N)).clip(max=100),
        "tenths": r.binomial(30, 0.5, N) / 10,
    }
    frame = pd.DataFrame(columns).astype(float)
    return AdaptiveDensity().fit(frame).requires_grad_(False), frame


def assert_can_be_held(rows):
    _, count, claim, is_on, load, tenths = rows.numpy().T
    assert (count >= 0).all()
    assert (count % 1 == 0).all()
    assert (claim >= 0).all()
    assert set(is_on) <= {0, 1}
    assert (load <= 100).all()
    np.testing.assert_allclose(tenths, tenths.round(1))


def test_samples_quantiles_and_filled_gaps_are_values_of_their_columns(fitted):
    density, frame = fitted
    assert_can_be_held(density.sample(3000))
    assert_can_be_held(density.distribution().sample((100,)))
    assert_can_be_held(torch.stack([density.marginal(name).quantile([1e-4, 0.3, 0.9999]) for name in frame], 1))
    assert_can_be_held(torch.stack([density.conditional(name, frame[:20]).sample() for name in frame], 1))
    assert_can_be_held(density.impute(frame[:12].mask(np.tile(np.eye(6, dtype=bool), (2, 1)))))


@pytest.mark.parametrize(("name", "value"), [("claim", 0), ("count", 0), ("count", 1), ("is_on", 0), ("load", 100)])
def test_a_pile_has_its_share_of_the_rows(fitted, name, value):
    density, frame = fitted
    law = density.marginal(name)
    assert law.cdf(value).item() == pytest.approx((frame[name] <= value).mean(), abs=0.02)
    assert law.cdf(value - 0.01).item() == pytest.approx((frame[name] < value).mean(), abs=0.02)
    assert (law.sample(10_000) == value).double().mean().item() == pytest.approx(
        (frame[name] == value).mean(), abs=0.03
    )


@pytest.mark.parametrize("name", ["count", "claim", "load", "tenths"])
def test_the_cdf_is_that_of_the_samples_and_reaches_each_level_at_its_quantile(fitted, name):
    density, _ = fitted
    law = density.conditional(name, {"level": 0.3})
    levels = torch.linspace(0.02, 0.98, 13, dtype=torch.float64)
    quantiles = law.quantile(levels)
    assert (law.cdf(quantiles) >= levels - 1e-6).all()
    assert (law.cdf(quantiles - 0.01) < levels).all()
    np.testing.assert_allclose(
        (law.sample(10_000)[:, None] <= quantiles).double().mean(0), law.cdf(quantiles), atol=0.02
    )


def test_a_gap_gets_the_pile_where_that_is_likeliest(fitted):
    density, frame = fitted
    claims = density.impute(frame[:2].assign(level=[-1.0, 1.5], claim=np.nan))[:, 2]
    assert claims[0] == 0
    assert 3 < claims[1] < 30


def test_a_loaded_state_keeps_the_supports(fitted):
    loaded = AdaptiveDensity()
    loaded.load_state_dict(fitted[0].state_dict())
    assert_can_be_held(loaded.sample(100))


def test_impute_reaches_the_large_values_of_a_column_that_is_mostly_zero():
    r = rng(0)
    claim = np.r_[np.zeros(990), r.lognormal(3, 1.5, 12)]
    x = np.c_[claim, 2 * claim]
    rows = x[claim.argsort()[-4:]]
    filled = MCDEDensity(sharpness=1).fit(x).impute(rows * [1, np.nan])
    np.testing.assert_allclose(filled, rows, rtol=0.05)


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_a_common_code_for_an_error_carries_no_gap_away(share):
    x = rng(0).normal(size=(300, 2))
    x[: int(300 * share), 0] = -9999
    assert AdaptiveDensity().fit(x).impute(x[-30:].clip(-1, 1) * [np.nan, 1])[:, 0].abs().max() < 1


@pytest.mark.parametrize("codes", [[-9999] * 12, [-9999] * 200, [-9999, 9999, 1e30] * 12])
def test_codes_for_errors_merge_no_clusters(codes):
    r = rng(0)
    groups = np.arange(600) % 2
    x = r.normal(size=(600, 2)) + groups[:, None] * [9, 0]
    labels = ChainClusters().fit(np.r_[x, np.c_[codes, r.normal(size=len(codes))]]).labels
    assert adjusted_rand_score(groups, labels[:600]) > 0.99


@pytest.mark.parametrize(
    "rows",
    [np.eye(2), np.eye(6), np.arange(3.0)[:, None], np.arange(12.0).reshape(6, 2), rng(0).normal(size=(8, 3))],
    ids=len,
)
def test_a_few_repeated_rows_are_a_cluster_each(rows):
    groups = np.arange(len(rows)).repeat(rng(0).integers(30, 100, len(rows)))
    assert adjusted_rand_score(groups, ChainClusters().fit(rows[groups]).labels) == 1


def test_repeated_rows_in_groups_and_rounded_values_are_not_split():
    r = rng(0)
    groups = np.arange(20) % 2
    x = r.normal(size=(20, 2)) + 12 * groups[:, None]
    assert adjusted_rand_score(groups.repeat(30), ChainClusters().fit(x.repeat(30, 0)).labels) == 1
    for rounded in (r.poisson(4, (2000, 1)), r.normal(size=(2000, 2)).round()):
        assert ChainClusters().fit(rounded).n_clusters == 1


def test_a_table_without_a_complete_row_is_fitted_and_filled():
    r = rng(0)
    a = r.uniform(-2, 2, 400)
    x = np.c_[a, 3 * a, a**2] + 0.1 * r.normal(size=(400, 3))
    gaps = np.arange(400)[:, None] % 3 == np.arange(3)
    holed = pd.DataFrame(np.where(gaps, np.nan, x), columns=["a", "line", "square"])
    filled = AdaptiveDensity().fit(holed).impute(holed).numpy()
    np.testing.assert_array_equal(filled[~gaps], x[~gaps])
    errors = np.sqrt(((filled - x) ** 2).sum(0) / gaps.sum(0))
    assert (errors < [0.15, 0.45, 0.35]).all()  # the least possible are 0.11, 0.32 and 0.13


def test_a_fitted_gap_gets_a_mean_and_not_its_drawn_value():
    x = rng(0).normal(size=(60, 2))
    holed = np.where(np.arange(60)[:, None] % 5 == [0, 1], np.nan, x)
    density = AdaptiveDensity().fit(holed)
    assert density.impute(holed)[np.isnan(holed)].std() < 0.5 < density.points[np.isnan(holed)].std()


@pytest.mark.parametrize(("value", "message"), [(np.nan, "Column 1 of x has only gaps"), (np.inf, "infinite")])
def test_a_column_without_a_number_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveDensity().fit(np.c_[np.arange(20.0), np.full(20, value)])
