"""The default for a table finds rows whose values are all usual, but do not go together."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

from tests.cli.files import ROOT
from torch_mcde import MCDEDensity, OutlierScorer


def pumps(count, noise=0.05):
    rng = np.random.default_rng(0)
    speed = rng.normal(size=count)
    columns = {"speed": speed, "flow": speed + noise * rng.normal(size=count)}
    return pd.DataFrame(columns | {name: rng.normal(size=count) for name in ("heat", "noise", "age")})


def added(x, q):
    """What the default adds to the stationary score, where both have the same weights."""
    scorers = [OutlierScorer(method=method, novelty=True).fit(x) for method in ("relations", "stationary")]
    return (scorers[0](q) - scorers[1](q)).numpy()


@pytest.mark.parametrize("copies", [1, 8])
def test_a_broken_relation_is_flagged_and_again_when_it_returns(copies, device):
    x = torch.tensor(pumps(400).to_numpy(), device=device)
    x[:copies] = x.new_tensor([0.6, -0.6, 0, 0, 0])
    assert not OutlierScorer(method="stationary", alarm_rate=0.05).fit(x).predict()[0]

    scorer = OutlierScorer(alarm_rate=0.05).fit(x)
    assert scorer.predict()[:copies].all()
    assert scorer.predict(x[:1] + 0.01).all()
    assert scorer(x[0]) == pytest.approx(float(scorer.fitted_scores()[0]), abs=0.01)
    assert scorer.explain(x[0])[0].columns[0][0] in ("x0", "x1")


def test_what_is_added_follows_a_least_squares_residual():
    x = pumps(3000, noise=0.2).to_numpy(copy=True)  # beside which the ridge is small
    x[:40, 1] = x[:40, 0] + np.resize([1, -1], 40)  # a heavy tail, so the relation is not plain
    q = np.zeros((4, 5))
    q[:, 1] = [0.2, 1.0, 1.5, -2.0]
    regression = LinearRegression().fit(np.delete(x, 1, 1), x[:, 1])
    error = np.std((x[:, 1] - regression.predict(np.delete(x, 1, 1)))[40:])
    residuals = np.abs(q[:, 1] - regression.predict(np.delete(q, 1, 1))) / error
    assert added(x, q) == pytest.approx(2 * np.log(np.maximum(residuals / 3, 1)), abs=0.3)  # trimming and ranks


@pytest.mark.parametrize("x", [pumps(400).drop(columns="speed"), pumps(40), pumps(400)[["flow"]]], ids=len)
def test_nothing_is_added_without_a_relation_or_the_rows_to_show_one(x):
    assert not added(x, 3 * x[::-1] * np.resize([1, -1], x.shape[1])).any()


def test_a_category_counts_once_though_its_indicators_are_related():
    frame = pumps(400).drop(columns="speed").assign(site=["north", "south"] * 200)
    assert not added(frame, frame[:5].assign(site="west")).any()


@pytest.mark.filterwarnings("ignore:Gaps count as")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gap_breaks_no_relation_and_hides_none_of_other_columns(dtype):
    frame = pumps(400).astype(dtype)
    frame.loc[:3, "speed"] = 1.0
    frame.loc[:3, "flow"] = np.array([np.nan, np.nan, -0.5, -0.5], dtype)
    frame.loc[3, "age"] = np.nan
    scorer = OutlierScorer().fit(frame)
    assert scorer.predict()[:4].tolist() == [False, False, True, True]
    assert scorer.predict(frame[:4]).tolist() == [False, False, True, True]


@pytest.mark.filterwarnings("ignore:Gaps count as")
@pytest.mark.parametrize("share", [0.06, 0.3])
def test_gaps_neither_hide_a_relation_nor_cost_their_rows_the_weight(share):
    frame = pumps(1000)
    gaps = int(share * len(frame))
    frame.loc[: gaps - 1, "flow"] = np.nan
    scorer = OutlierScorer(alarm_rate=0.03).fit(frame)
    assert scorer.predict(frame[:1].assign(speed=0.8, flow=-0.8)).all()
    assert (scorer.density.fitted_density().point_set.weights[:gaps] == 0).float().mean() < 0.2


@pytest.mark.filterwarnings("ignore:Gaps count as")
@pytest.mark.parametrize("share", [0.01, 0.02, 0.03, 0.05])
def test_gaps_in_other_columns_leave_enough_rows_to_regress(share):
    rng = np.random.default_rng(0)
    x, q = rng.normal(size=(2, 300, 20))
    x[:, 1] = x[:, 0] + 0.03 * x[:, 1]
    x[:, 2:][rng.random((300, 18)) < share] = np.nan
    q[:, :2] = [0.8, -0.8]
    scorer = OutlierScorer().fit(pd.DataFrame(x).add_prefix("c"))
    assert scorer.predict(pd.DataFrame(q).add_prefix("c")).float().mean() > 0.9


@pytest.mark.filterwarnings("ignore:Gaps count as")
def test_a_gap_among_whole_numbers_breaks_no_relation():
    frame = pumps(1500)
    frame["flow"] = (50 + 10 * frame["flow"]).round()
    scorer = OutlierScorer().fit(frame[:1000])
    assert scorer.predict(frame[1000:].assign(flow=np.nan)).float().mean() < 0.03


def test_the_reason_blames_no_sum_that_holds():
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(3, 0.5, (2, 1000))
    frame = pd.DataFrame({"a": a, "b": b, "total": a + b, "other": rng.normal(size=1000)})
    scorer = OutlierScorer().fit(frame)

    def expected(rows):
        reasons = scorer.explain(rows, columns=4)
        return pd.DataFrame([dict(zip(dict(why.columns), why.expected, strict=True)) for why in reasons])

    of_flagged = expected(frame[scorer.predict().numpy()])
    assert np.allclose(of_flagged["a"] + of_flagged["b"], of_flagged["total"], rtol=1e-4)
    broken = frame[:1].assign(a=20.0, b=20.0, total=55.0)
    assert expected(broken)["total"][0] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("value", [1e300, 1.7e308])
def test_the_reason_names_a_value_whose_square_overflows(value):
    x = torch.tensor(0.01 * pumps(400).to_numpy())
    q = x[:1].clone()
    q[0, 3] = value
    assert OutlierScorer().fit(x).explain(q)[0].columns[0] == ("x3", pytest.approx(1))


def test_a_median_that_is_a_common_value_breaks_a_relation():
    frame = pumps(600)
    frame[["speed", "flow"]] += 4
    frame.loc[:359, ["speed", "flow"]] = 0
    dry = frame[:1].assign(speed=4.0, flow=0.0)
    scores = [OutlierScorer().fit(x)(q) for x, q in [(frame, dry), (frame.to_numpy(), dry.to_numpy())]]
    assert float(scores[0]) == pytest.approx(float(scores[1]), abs=1e-3)
    assert OutlierScorer().fit(frame).predict(dry).all()


def test_values_near_a_large_median_are_no_gaps():
    frame = pumps(400)
    frame.loc[0, ["speed", "flow"]] = [1.0, -1.0]
    frame[["speed", "flow"]] += 1.7e9
    assert OutlierScorer().fit(frame).predict()[0]


def test_the_reason_names_the_relation_among_many_columns_and_a_wild_value_before_it():
    x = torch.randn(1050, 27)
    x[:, 1] = 100 + 10 * x[:, 0] + 0.2 * x[:, 1]
    scorer, q = OutlierScorer().fit(x[50:]), x[:50].clone()
    q[:, 0] = torch.linspace(-1, 1, 50)
    q[:, 1] = 110 + 10 * q[:, 0]
    q[:, 2:].clamp_(-2, 2)
    for row, why in zip(q, scorer.explain(q, columns=2), strict=True):
        expected = {name: value for (name, _), value in zip(why.columns, why.expected, strict=True)}
        assert expected.keys() == {"x0", "x1"}
        assert expected["x1"] == pytest.approx(100 + 10 * float(row[0]), abs=1.5)

    q[:, 1] = 400
    assert {why.columns[0][0] for why in scorer.explain(q)} == {"x1"}


def test_a_density_of_ones_own_must_keep_the_columns_apart():
    x = pumps(400).to_numpy(copy=True)
    x[0] = [0.6, -0.6, 0, 0, 0]
    with pytest.raises(ValueError, match=r"keeps the columns apart.*whiten"):
        OutlierScorer(MCDEDensity(), method="relations").fit(x)
    assert OutlierScorer(MCDEDensity(preprocess="robust"), method="relations", alarm_rate=0.05).fit(x).predict()[0]


def test_a_row_that_overflows_a_residual_gets_no_nan():
    x = torch.tensor(0.01 * pumps(400).to_numpy())
    x[0, :2] = 1.7e308
    assert OutlierScorer().fit(x[1:])(x[0]) > 1e6
    assert OutlierScorer().fit(x).fitted_scores().argmax() == 0


def test_false_alarms_keep_their_rate_with_many_related_columns():
    factors = torch.randn(6600, 5)
    x = factors @ torch.randn(5, 50) + 0.1 * torch.randn(6600, 50)
    scorer = OutlierScorer(alarm_rate=0.05).fit(x[:600], embeddings=False)
    assert 0.025 < scorer.predict(x[600:]).float().mean() < 0.075


def test_a_wild_value_outranks_a_broken_relation():
    frame = pumps(400)
    frame.loc[0, "age"] = 30
    frame.loc[1, ["speed", "flow"]] = [1.5, -1.5]
    assert OutlierScorer().fit(frame).fitted_scores().topk(2).indices.tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:These columns hold ids")
def test_most_faults_of_the_example_table_are_caught():
    frame = pd.read_csv(ROOT / "configs/data/pumps.csv")
    faults = frame.pop("fault").to_numpy(bool)
    assert OutlierScorer(alarm_rate=0.03).fit(frame).predict()[faults].sum() >= 9


@pytest.mark.parametrize("law", ["normal", "uniform", "lognormal"])
@pytest.mark.parametrize("error", [1e-3, 0.03, 0.1])
@pytest.mark.parametrize("other_columns", [0, 1, 12])
def test_a_plain_relation_that_is_broken_by_20_standard_errors_is_flagged(law, error, other_columns):
    rng = np.random.default_rng(0)
    a = getattr(rng, law)(size=1000)
    error *= a.std()
    x = np.c_[a, 5 - 3 * (a + error * rng.normal(size=1000)), rng.normal(size=(1000, other_columns))]
    scorer, fresh = OutlierScorer().fit(x[:600]), x[600:]
    assert scorer.predict(fresh).float().mean() < 0.03
    broken = fresh.copy()
    broken[:, 1] += 20 * 3 * error
    assert scorer.predict(broken).float().mean() > 0.95


def test_broken_rows_among_the_fitted_ones_are_flagged_and_explained():
    x = pumps(1000, noise=0.002).to_numpy(copy=True)
    x[:30, 1] += 0.04
    scorer = OutlierScorer(alarm_rate=0.04).fit(x)
    assert scorer.predict()[:30].all()
    assert {name for name, _ in scorer.explain(x[0], columns=2)[0].columns} == {"x0", "x1"}
