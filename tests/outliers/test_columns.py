"""Categories count once, by a bounded amount, and data frames are matched by name."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from scipy.stats import norm
from torch.testing import assert_close

from torch_mcde import MCDEDensity, OutlierScorer, excess_scores
from torch_mcde.sklearn import DensityEstimator, OutlierDetector
from torch_mcde.tables import read_table

LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}


def readings(n=2000):
    rng = np.random.default_rng(0)
    site = rng.choice(["north", "south", "east", "west"], n, p=[0.6, 0.3, 0.09, 0.01])
    return pd.DataFrame({"site": site, "heat": rng.normal(size=n), "flow": rng.normal(size=n)})


@pytest.mark.parametrize(
    "options", [{}, {"novelty": True}, {"method": "global"}, {"density": MCDEDensity(sharpness=1)}], ids=str
)
def test_a_rarer_category_scores_higher_but_never_above_a_wild_number(options):
    frame = readings()
    frame.loc[0, "site"] = None
    scorer = OutlierScorer(**options).fit(frame)
    sites = ["north", "west", "never seen", "north"]
    scores = scorer(pd.DataFrame({"site": sites, "heat": [0.0, 0, 0, 30], "flow": 0.0}))
    assert scores[0] < scores[2] < scores[3]
    assert scores[1] < scores[2]
    assert scorer.fitted_scores()[0] < scores[3]
    assert scorer.predict(pd.DataFrame({"site": ["never seen"], "heat": 0.0, "flow": 0.0})).all()


def test_a_category_lies_as_far_out_as_a_normal_number_that_is_as_rare():
    frame = readings()
    shares = frame.site.value_counts(normalize=True).sort_index()
    scale = OutlierScorer(novelty=True).fit(frame).density.frame.scale
    np.testing.assert_allclose(1 / scale[:4], norm.isf(shares / 2), rtol=1e-5)


def test_an_explanation_names_a_categorical_column_once_with_the_category_expected():
    frame = readings(600)
    frame.loc[frame.site == "south", ["heat", "flow"]] += 20
    [why] = OutlierScorer().fit(frame).explain(pd.DataFrame({"site": ["north"], "heat": 20.0, "flow": 20.0}))
    assert sorted(name for name, _ in why.columns) == ["flow", "heat", "site"]
    assert (why.columns[0][0], why.expected[0]) == ("site", "south")


def test_a_frame_scores_as_its_file_does(tmp_path):
    frame = readings(300)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    table = read_table(tmp_path / "rows.csv")
    from_file = OutlierScorer().fit(table.values, columns=table.schema)
    assert_close(from_file.fitted_scores(), OutlierScorer().fit(frame).fitted_scores(), check_dtype=False)
    with pytest.raises(ValueError, match="describes 6 values a row, but x has 2"):
        OutlierScorer().fit(table.values[:, :2], columns=table.schema)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_scorer_takes_categories_and_gaps_by_name_also_after_saving(library):
    frame = readings(300).astype({"site": "category", "flow": "Float64"})
    frame.loc[9, "flow"] = None
    frame.loc[3, "heat"] = 30
    convert = LIBRARIES[library]
    with pytest.warns(UserWarning, match="fitted median, in: flow"):
        scorer = OutlierScorer().fit(convert(frame))
    assert scorer.fitted_scores().argmax() == 3
    loaded = OutlierScorer()
    loaded.load_state_dict(scorer.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(scorer))):
        assert torch.equal(other(convert(frame[:5][["flow", "site", "heat"]])), scorer(frame[:5]))


def test_columns_that_the_scorer_does_not_use_are_named():
    frame = readings(100).assign(when=pd.date_range("2024-01-01", periods=100))
    with pytest.warns(UserWarning, match="not used: when"):
        scorer = OutlierScorer().fit(frame)
    assert torch.equal(scorer.fitted_scores(), OutlierScorer().fit(readings(100)).fitted_scores())


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_density_matches_numbers_by_name_and_names_what_it_has_no_meaning_for(library):
    convert = LIBRARIES[library]
    frame = readings(200)
    numbers = frame[["heat", "flow"]] * [1, 1000]
    density = MCDEDensity(sharpness=1).fit(convert(numbers))
    swapped = convert(numbers[["flow", "heat"]])
    assert torch.equal(density(swapped), density(numbers.to_numpy()))
    assert_close(excess_scores(swapped, numbers), excess_scores(numbers.to_numpy(), numbers.to_numpy()))
    assert torch.equal(density.update(swapped).points[200:], torch.tensor(numbers.to_numpy()))
    with pytest.raises(ValueError, match="site"):
        MCDEDensity().fit(convert(frame))


def test_the_scikit_learn_estimators_take_frames():
    frame = readings(300)
    frame.loc[3, "heat"] = 30
    detector = OutlierDetector().fit(frame)
    assert detector.feature_names_in_.tolist() == ["site", "heat", "flow"]
    np.testing.assert_array_equal(
        detector.score_samples(frame[["flow", "heat", "site"]]), -detector.scorer_.fitted_scores()
    )
    estimator = DensityEstimator(sharpness=1).fit(frame[["heat", "flow"]])
    assert estimator.score(frame[["flow", "heat"]]) == estimator.score(frame[["heat", "flow"]])


INSTANTS = np.datetime64("2024-01-01") + np.arange(20).astype("timedelta64[h]")
REFUSED = [
    (INSTANTS[:, None], "dates"),
    ((INSTANTS - INSTANTS[0])[:, None], "dates"),
    (np.array([[instant, 1.0] for instant in INSTANTS], dtype=object), "dates"),
    (pd.Series(INSTANTS).dt.tz_localize("UTC"), "dates"),
    (scipy.sparse.csr_array(np.eye(20)), "[sS]parse"),
]


@pytest.mark.parametrize("kind", [MCDEDensity, OutlierScorer, DensityEstimator, OutlierDetector])
@pytest.mark.parametrize(("data", "name"), REFUSED, ids=range(len(REFUSED)))
def test_dates_and_sparse_input_are_refused_by_name(data, name, kind):
    with pytest.raises((ValueError, TypeError), match=name):
        kind().fit(data)


def test_masked_values_are_not_read_as_numbers():
    with pytest.raises(ValueError, match="masked"):
        MCDEDensity().fit(np.ma.masked_equal([1.0, 2, 3, -999], -999))


@pytest.mark.parametrize("novelty", [False, True])
@pytest.mark.parametrize(
    ("usual", "rare", "fitted_rare"),
    [("no", "yes", 1), ("yes", "no", 0), (False, True, 1), (False, True, 0), (0, 1, 1), ("ok", "FAULT", 0)],
)
def test_a_rare_answer_counts_for_less_than_a_wild_number(usual, rare, fitted_rare, novelty):
    frame = pd.DataFrame({"a": torch.randn(2000), "flag": [rare] * fitted_rare + [usual] * (2000 - fitted_rare)})
    scorer = OutlierScorer(novelty=novelty).fit(frame)
    later = pd.DataFrame({"a": [0.0, 1.0, 30.0], "flag": [usual, rare, usual]})
    plain, with_rare_answer, wild = scorer(later)
    assert plain < with_rare_answer < wild


def test_an_explanation_expects_a_word_of_a_yes_or_no_column():
    scorer = OutlierScorer().fit(pd.DataFrame({"a": torch.randn(200), "vip": ["no"] * 199 + ["yes"]}))
    [why] = scorer.explain(pd.DataFrame({"a": [0.0], "vip": ["yes"]}))
    assert (why.columns[0][0], why.expected[0]) == ("vip", "no")


@pytest.mark.parametrize("kind", [MCDEDensity, OutlierScorer])
def test_one_row_as_a_series_no_rows_and_columns_without_names(kind):
    frame = pd.DataFrame(torch.randn(100, 2).numpy() * [1, 100], columns=["a", "b"])
    module = kind().fit(frame)
    torch.testing.assert_close(module(frame[["b", "a"]].iloc[0]), module(frame.iloc[:1])[0])
    assert module(frame[:0]).shape == (0,)
    torch.testing.assert_close(kind().fit(pd.DataFrame(frame.to_numpy()))(frame), module(frame))


@pytest.mark.parametrize("novelty", [False, True])
def test_a_text_that_never_changed_changes_no_score_until_it_does(novelty):
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)).astype("float32")).add_prefix("x")
    scorer = OutlierScorer(novelty=novelty).fit(numbers.assign(status="running"))
    assert_close(scorer.fitted_scores(), OutlierScorer(novelty=novelty).fit(numbers).fitted_scores())
    assert scorer.predict((numbers[:2] / 2).assign(status=["crashed", "running"])).tolist() == [True, False]
