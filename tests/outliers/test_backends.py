"""Series and patches take the back end that "auto" gives them, and each one agrees with brute force in float64."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import softmax

from torch_mcde import SeriesScorer
from torch_mcde.outliers.patches import PatchScorer
from torch_mcde.outliers.series.store import Rows, Store
from torch_mcde.reductions.backends import choice


@pytest.fixture
def choices(backend, monkeypatch):
    """Make "auto" choose one back end, as it chooses KeOps on a GPU, and list the times that it did."""
    made = []

    def automatic(x, y, kernel, skip):
        made.append(backend)
        return choice.choose(backend, x, y, kernel, skip)

    monkeypatch.setattr(choice, "_automatic", automatic)
    return made


def brute_force_squares(queries, points):
    squares = np.nansum(np.square(queries.values[:, None] - points.values), axis=2)
    overlaps = (points.first <= queries.last[:, None]) & (queries.first[:, None] <= points.last)
    return np.where(overlaps, np.inf, squares)


@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_a_series_gets_the_scores_of_brute_force(choices, monkeypatch):
    rng = np.random.default_rng(0)
    readings = np.sin(np.arange(400) / 5) + 0.1 * rng.normal(size=400)
    readings[[30, 31, 200]] = np.nan
    readings[300] = 9
    scorer = SeriesScorer(window=5).fit(readings)
    found = scorer.judge(scorer.read(readings)).assessment
    assert choices

    def expected(store, queries, bandwidth):
        squares = brute_force_squares(queries, store._points)
        return softmax(-squares / (2 * bandwidth**2), axis=1) @ store._points.values

    monkeypatch.setattr(Store, "expected", expected)
    monkeypatch.setattr(Store, "nearest", lambda store, rows: brute_force_squares(rows, store._points).argmin(1))
    exact = SeriesScorer(window=5).fit(readings)
    wanted = exact.judge(exact.read(readings)).assessment
    for field in ("scores", "expected", "alike"):
        assert_allclose(getattr(found, field), getattr(wanted, field), rtol=1e-4, atol=1e-4)


def test_a_window_that_overlaps_all_stored_ones_is_refused():
    times = np.arange(3.0)
    store = Store(Rows(times[:, None], times, times), torch.device("cpu"))
    assert store.nearest(Rows(np.zeros((1, 1)), times[:1], times[1:2])).tolist() == [2]
    with pytest.raises(ValueError, match="overlaps all"):
        store.expected(Rows(np.zeros((1, 1)), times[:1], times[2:]), bandwidth=1.0)


@pytest.mark.parametrize("backend", ["torch", "numba", "keops"])
def test_patches_get_the_maps_of_brute_force(choices):
    images = (0.2 * torch.randn(6, 4, 5, 3)).half().float()  # the fit keeps them in float16
    scorer = PatchScorer(novelty=True)
    scorer.fit(enumerate(images[1:]), max_patches=None)
    maps = [scorer.map_of(images[0]), *scorer.fitted_maps()]
    assert choices

    patches = images.flatten(1, 2).double().numpy()
    for index, (x, found) in enumerate(zip(patches, maps, strict=True)):
        y = np.concatenate([patches[other] for other in range(1, len(patches)) if other != index])
        steps = softmax(-cdist(x, y, "sqeuclidean") / (2 * float(scorer.bandwidth) ** 2), axis=1) @ y - x
        assert_allclose(found.flatten(), np.linalg.norm(steps, axis=1), atol=1e-5)
