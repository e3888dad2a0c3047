"""No estimator's results depend on the order of rows or columns, on units, on offsets, or on how copies are given."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from torch_mcde import AdaptiveDensity, ChainClusters, MCDEDensity, OutlierScorer
from torch_mcde.core import preprocessing, whitening
from torch_mcde.density import clusters
from torch_mcde.functional import log_density
from torch_mcde.inputs import sample_rows
from torch_mcde.outliers.excess import excess_scores
from torch_mcde.sklearn import AdaptiveDensityEstimator, DensityEstimator, OutlierDetector

pytestmark = pytest.mark.filterwarnings("ignore:Storing")
rng = np.random.default_rng


def table(n, seed):
    """Two groups, a related column, and counts."""
    r = rng(seed)
    first = r.normal(size=n) + 8 * (r.random(n) < 0.4)
    return np.c_[first, 2 * first + 0.2 * r.normal(size=n), r.lognormal(0, 0.5, n), r.poisson(3, n)]


def with_gaps(x):
    return np.where((x[:, 2:3] > 1.5) & (np.arange(4) == 1), np.nan, x)


DENSITIES = {
    "sharpened": lambda x, q, **w: MCDEDensity().fit(x, **w)(q),
    "local": lambda x, q, **w: MCDEDensity(sharpness=1, preprocess="local").fit(x, **w)(q),
    "robust": lambda x, q, **w: MCDEDensity(sharpness=1, preprocess="robust", per_dimension=True).fit(x, **w)(q),
    "adaptive": lambda x, q, **w: AdaptiveDensity().fit(x, **w)(q),
    "sklearn": lambda x, q, weights=None: DensityEstimator(sharpness=1).fit(x, None, weights).score_samples(q),
    "sklearn adaptive": lambda x, q, weights=None: AdaptiveDensityEstimator().fit(x, None, weights).score_samples(q),
}
SCORES = {
    "relations": lambda x, q: OutlierScorer().fit(x)(q),
    "novelty": lambda x, q: OutlierScorer(novelty=True).fit(x)(q),
    "random subset": lambda x, q: OutlierScorer(max_points=80).fit(x)(q),
    "coreset": lambda x, q: OutlierScorer(max_points=80, selection="coreset").fit(x)(q),
    "sklearn detector": lambda x, q: OutlierDetector(novelty=True).fit(x).score_samples(q),
    "excess": lambda x, q: excess_scores(q, baseline=x),
    "clusters": lambda x, q: ChainClusters().fit(x)(q),
}
LOG_DENSITIES = DENSITIES | {"function": lambda x, q: log_density(torch.tensor(q), torch.tensor(x))}


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    """Few rows are then sampled as many are."""
    monkeypatch.setattr(preprocessing, "_RANGE_SAMPLE", 50)
    monkeypatch.setattr(whitening, "_LOCAL_ROWS", 50)
    monkeypatch.setattr(clusters, "MAX_POINTS", 100)
    with torch.no_grad():
        yield


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", LOG_DENSITIES | SCORES)
def test_row_order_units_and_offsets(name, seed):
    estimate = (LOG_DENSITIES | SCORES)[name]
    r = rng(seed)
    x, q = table(120, seed), 1.2 * table(30, seed + 10)
    units = 10 ** r.uniform(-6, 6, 4)
    offsets = r.uniform(-1e4, 1e4, 4)
    moved = np.asarray(estimate((r.permutation(x) + offsets) * units, (q + offsets) * units))
    log_jacobian = np.log(units).sum() if name in LOG_DENSITIES else 0
    np.testing.assert_allclose(moved + log_jacobian, estimate(x, q), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["sharpened", "adaptive", "relations", "novelty"])
@pytest.mark.parametrize("has_a_sum", [False, True])
def test_column_order(name, has_a_sum):
    estimate = (DENSITIES | SCORES)[name]
    x, q = table(120, 0), 1.5 * table(30, 1)
    if has_a_sum:
        x[:, 1], q[:, 1] = x[:, 0] + x[:, 2], q[:, 0] + q[:, 2]
    order = [2, 0, 3, 1]
    noise_of_normalizer = 0.03 if name == "sharpened" else 1e-3
    np.testing.assert_allclose(estimate(x[:, order], q[:, order]), estimate(x, q), rtol=1e-3, atol=noise_of_normalizer)


def test_the_search_for_the_sharpness_ends_in_one_place_for_any_order_of_columns():
    x = rng(0).normal(size=(150, 4)) @ rng(1).normal(size=(4, 4))
    first, second = MCDEDensity().fit(x), MCDEDensity().fit(x[:, [2, 0, 3, 1]])
    assert first.sharpness > 2
    np.testing.assert_allclose([second.bandwidth, second.sharpness], [first.bandwidth, first.sharpness], rtol=1e-5)


@pytest.mark.parametrize("name", DENSITIES)
def test_counts_are_copies_and_a_zero_removes_a_row(name):
    x, q = table(60, 0), table(30, 1)
    counts = rng(0).integers(0, 25, 60)
    counts[:3] = 0
    x[:3] *= 1e9
    repeated = DENSITIES[name](x.repeat(counts, 0), q)
    np.testing.assert_allclose(DENSITIES[name](x, q, weights=counts), repeated, rtol=1e-3, atol=1e-3)


def test_rows_with_gaps_in_any_order_and_unit():
    x, q = with_gaps(table(120, 0)), table(30, 1)
    moved = AdaptiveDensity().fit(1000 * rng(0).permutation(x) + 5)(1000 * q + 5) + 4 * np.log(1000)
    np.testing.assert_allclose(moved, AdaptiveDensity().fit(x)(q), rtol=1e-3, atol=1e-3)


def test_an_update_after_counts_is_one_after_copies():
    x, later, q = table(40, 0), table(60, 1) + 3, table(30, 2)
    counts = np.arange(40) % 4
    fits = MCDEDensity(sharpness=1).fit(x, weights=counts), MCDEDensity(sharpness=1).fit(x.repeat(counts, 0))
    np.testing.assert_allclose(*(density.update(later).eval()(q) for density in fits), rtol=1e-4)


def test_a_sample_meets_every_sensor_that_is_read_in_turn():
    x = torch.randn(4000, 2) + 100 * (torch.arange(4000) % 4)[:, None]
    sensors = (sample_rows(x, 1000)[:, 0] / 100).round().long()
    assert sensors.bincount().tolist() == pytest.approx([250] * 4, abs=45)


def test_sensors_in_turn_give_the_results_of_shuffled_rows():
    r = rng(0)
    x = np.c_[r.normal(1, 0.1, 200), r.normal(size=200)]
    x[3::4, 0] = r.normal(101_325, 500, 50)
    for estimate in (DENSITIES["sklearn"], SCORES["novelty"]):
        np.testing.assert_allclose(estimate(x, x[:20] + 0.1), estimate(r.permutation(x), x[:20] + 0.1), rtol=1e-4)
    labels = [ChainClusters().fit(rows)(x) for rows in (x, r.permutation(x))]
    assert adjusted_rand_score(*labels) == 1


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize(
    ("others", "own", "constant"), [(1, 1, 0), (1e9, 1, 0), (1, 1e-9, 0), (1, 1, 1e9), (1, 1, 0.1)]
)
def test_any_change_in_a_constant_column_is_flagged(novelty, others, own, constant):
    x = np.c_[others * rng(0).normal(size=(200, 2)), np.full(200, constant)]
    scorer = OutlierScorer(novelty=novelty).fit(x)
    assert scorer.predict(np.array([[0, 0, constant + 500 * own]]))
    assert not scorer.predict(torch.tensor([[0, 0, constant]], dtype=torch.float32))


@pytest.mark.parametrize("name", ["sklearn", "adaptive", "function"])
def test_a_constant_columns_width_ignores_the_other_columns(name):
    x = np.c_[table(60, 0)[:, :2], np.zeros(60)]
    units = np.array([1e6, 1e6, 1])
    moved = np.asarray(LOG_DENSITIES[name](x * units, x[:5] * units + [0, 0, 0.002])) + np.log(units).sum()
    np.testing.assert_allclose(moved, LOG_DENSITIES[name](x, x[:5] + np.array([0, 0, 0.002])), rtol=1e-3)
