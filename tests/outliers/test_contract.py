"""What the scorers of rows, patches and series all promise."""

import copy
import pickle
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_mcde import NotFittedError, OutlierScorer, SeriesScorer
from torch_mcde.outliers import CalibratedScorer
from torch_mcde.outliers.patches import PatchScorer


class Kind(NamedTuple):
    scorer: type[CalibratedScorer]
    draw: Callable  # so many normal inputs, of this scale
    for_fit: Callable = lambda x: x


KINDS = {
    "rows": Kind(OutlierScorer, lambda count, scale=1: scale * torch.randn(count, 3)),
    "patches": Kind(PatchScorer, lambda count, scale=1: list(0.1 * scale * torch.randn(count, 2, 2, 4)), enumerate),
    "series": Kind(SeriesScorer, lambda count, scale=1: scale * torch.randn(count, 2)),
}


@pytest.fixture(params=KINDS.values(), ids=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def scorer(kind):
    return kind.scorer(novelty=True, alarm_rate=0.1).fit(kind.for_fit(kind.draw(300)))


def conformal_p_values(scores, calibration):
    at_least_as_high = (calibration.numpy()[None] >= scores.numpy()[:, None]).sum(1)
    return torch.tensor((1 + at_least_as_high) / (1 + len(calibration)), dtype=torch.float32)


def test_score_gives_what_the_three_calls_give(kind, scorer):
    q = kind.draw(200, scale=1.1)
    result = scorer.score(q)
    assert_close(result["score"], scorer(q))
    assert_close(result["p_value"], scorer.p_value(q))
    assert_close(result["anomaly"], scorer.predict(q))
    assert_close(result["p_value"], conformal_p_values(result["score"], scorer.fitted_scores()))
    assert_close(result["anomaly"], result["score"] > scorer.threshold)
    assert_close(result["anomaly"], result["p_value"] <= 0.1)
    assert 0 < result["anomaly"].sum() < 200


def test_score_takes_one_pass(kind, scorer):
    def matrix_products(call):
        with torch.profiler.profile() as profile:
            call(q)
        return sum(event.name.endswith("mm") for event in profile.events())

    q = kind.draw(60)
    scorer(q)  # whatever is prepared once
    assert matrix_products(scorer.score) == matrix_products(scorer) > 0


def test_the_fitted_inputs_are_ranked_among_themselves(scorer):
    result = scorer.score()
    assert_close(result["score"], scorer.fitted_scores())
    scores = result["score"].numpy()
    np.testing.assert_allclose(result["p_value"], (scores[None] >= scores[:, None]).mean(1), atol=1.01 / 300)
    assert result["anomaly"].sum() == pytest.approx(30, abs=1)


def test_calibrate_moves_the_threshold_and_no_score_until_the_next_fit(kind, scorer):
    wider, q = kind.draw(400, scale=1.6), kind.draw(400, scale=1.6)
    before = scorer.score(q)
    assert scorer.calibrate(wider) is scorer
    after = scorer.score(q)
    assert_close(after["score"], before["score"])
    assert_close(after["p_value"], conformal_p_values(after["score"], scorer(wider)), atol=1.01 / 401, rtol=0)
    assert_close(scorer.p_value(), conformal_p_values(scorer.fitted_scores(), scorer(wider)), atol=1.01 / 401, rtol=0)
    assert after["anomaly"].float().mean() < 0.25 < before["anomaly"].float().mean()

    scorer.fit(kind.for_fit(kind.draw(300)))
    assert scorer.predict(q).float().mean() > 0.25


def test_the_alarm_rate_can_be_changed_after_the_fit(scorer):
    scorer.alarm_rate = 0.2
    assert scorer.predict().sum() == pytest.approx(60, abs=1)


def test_a_calibration_is_saved(kind, scorer):
    scorer.calibrate(kind.draw(100, scale=1.6))
    q = kind.draw(60, scale=1.6)
    loaded = kind.scorer()
    loaded.load_state_dict(scorer.state_dict())
    for other in (loaded, copy.deepcopy(scorer), pickle.loads(pickle.dumps(scorer))):
        assert_close(other.score(q), scorer.score(q))
        assert_close(other.threshold, scorer.threshold)


def test_an_unfitted_scorer_refuses_every_query(kind):
    scorer, q = kind.scorer(), kind.draw(60)
    assert not scorer.is_fitted
    for call in (scorer, scorer.score, scorer.p_value, scorer.predict, scorer.calibrate, lambda _: scorer.threshold):
        with pytest.raises(NotFittedError):
            call(q)
