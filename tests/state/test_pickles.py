"""Objects that earlier releases pickled open whole, and give the results that they gave."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torch_mcde import MCDEDensity, OutlierScorer

STORED = Path(__file__).parents[1] / "stored"
CLOSE = {"rtol": 1e-4, "atol": 1e-4}


def pickles(pattern):
    paths = sorted(STORED.glob(f"*/pickles/{pattern}.pkl"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parts[-3]}-{path.stem}")


def opened(path):
    return pickle.loads(path.read_bytes()), torch.load(path.with_suffix(".results"), weights_only=True)


def with_a_copy(thing):
    """An opened object must itself pickle again."""
    return [pickle.loads(pickle.dumps(thing)), thing]


@pickles("density-*")
def test_densities(path):
    loaded, saved = opened(path)
    for density in with_a_copy(loaded):
        assert_close(density(saved["q"]), saved["output"], **CLOSE)
        assert_close(density.nll(), saved["nll"], **CLOSE)
        assert density.state_dict().keys() == type(density)().state_dict().keys()


@pickles("unfitted-density")
def test_an_unfitted_density_keeps_its_options(path):
    density, saved = opened(path)
    found = density.fit(saved["x"])(saved["q"])
    assert_close(found, MCDEDensity(kernel="exponential").fit(saved["x"])(saved["q"]))
    assert_close(found, saved["output"], rtol=0, atol=0.2)  # the search for β has noise


@pickles("scorer-*")
def test_scorers_and_their_state_dicts(path):
    loaded, saved = opened(path)
    from_state = OutlierScorer()
    from_state.load_state_dict(saved["state"])
    for scorer in [from_state, *with_a_copy(loaded)]:
        assert_close(scorer(saved["q"]), saved["output"], **CLOSE)
        assert_close(scorer.p_value(saved["q"]), saved["p_value"], **CLOSE)
        assert_close(scorer.fitted_scores(), saved["fitted_scores"], **CLOSE)


@pickles("detector-*")
def test_detectors(path):
    loaded, saved = opened(path)
    for detector in with_a_copy(loaded):
        assert_close(detector.score(saved["q"]), saved["output"], **CLOSE)
        assert_close(detector.fitted_scores(), saved["fitted_scores"], **CLOSE)


@pickles("sklearn-*")
def test_scikit_learn_estimators(path):
    loaded, saved = opened(path)
    for estimator in with_a_copy(loaded):
        assert_close(torch.tensor(estimator.score_samples(saved["rows"].numpy())), saved["output"], **CLOSE)


@pickles("module-*")
def test_other_modules_and_their_state_dicts(path):
    loaded, saved = opened(path)
    from_state = type(loaded)()
    from_state.load_state_dict(saved["state"])
    for module in [from_state, *with_a_copy(loaded)]:
        assert_close(module(saved["rows"]), saved["output"], **CLOSE)
        assert module.column_names == ["heat", "flow", "load"]


@pickles("clusterer")
def test_a_clusterer(path):
    loaded, saved = opened(path)
    for clusterer in with_a_copy(loaded):
        assert clusterer.predict(saved["rows"].numpy()).tolist() == saved["output"].tolist()


@pickles("values")
def test_returned_values_and_data_modules(path):
    values, saved = opened(path)
    assert_close(values["normalizer"].constant, (-saved["log_z"]).exp())
    assert_close(values["distribution"].log_prob(saved["q"]), saved["output"], **CLOSE)
    assert [[found.columns, found.expected, found.neighbors] for found in values["explanations"]] == saved[
        "explanations"
    ]
    assert_close(values["table"].values, saved["rows"])
    assert_close(next(iter(values["data_module"].test_dataloader()))[0], saved["rows"])
