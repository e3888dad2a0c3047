"""The greedy choice of rows that cover the others."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

from torch_mcde import OutlierScorer
from torch_mcde.outliers import coreset


def one_at_a_time(x, count):
    distances = cdist(x, x)
    chosen = [0]
    while len(chosen) < count:
        chosen.append(int(distances[chosen].min(0).argmax()))
    return sorted(chosen)


@pytest.mark.parametrize(("rows", "dim", "count"), [(1500, 2, 300), (900, 30, 200), (20, 3, 19)])
def test_choosing_in_rounds_gives_the_greedy_choice(rows, dim, count):
    x = 100 + torch.randn(rows, dim, dtype=torch.float64)
    assert coreset.farthest_points(x, count).tolist() == one_at_a_time(x, count)


def test_copies_are_chosen_last_and_no_row_twice():
    x = torch.eye(5).repeat(300, 1)
    chosen = coreset.farthest_points(x, 700)
    assert len(chosen.unique()) == 700
    assert len(x[coreset.farthest_points(x, 5)].unique(dim=0)) == 5


def test_a_stream_is_covered_nearly_as_well_as_all_rows_at_once(monkeypatch):
    monkeypatch.setattr(coreset, "_POOL_ROWS", 300)
    x = torch.randn(3000, 2)
    x[5] = 40  # in the first pool, and must outlast all later ones
    chosen = coreset.farthest_points_of_stream(x.split(70), 50)
    assert len(chosen.unique()) == 50
    assert 5 in chosen
    assert cdist(x, x[chosen]).min(1).max() < 2 * cdist(x, x[one_at_a_time(x, 50)]).min(1).max()


def test_a_sketch_keeps_distances():
    x = torch.randn(50, 700)
    ratios = pdist(coreset.sketch(x)) / pdist(x)
    assert np.abs(ratios - 1).mean() < 0.1


def test_a_scorer_with_a_coreset_stores_a_rare_kind_of_row_whatever_the_units():
    x = torch.randn(2000, 2) * torch.tensor([1000.0, 0.001])
    x[:3, 1] += 0.02
    with pytest.warns(UserWarning, match="Storing 30 of"):
        scorer = OutlierScorer(novelty=True, max_points=30, selection="coreset").fit(x)
    assert (scorer.stored_rows < 3).any()
    assert len(scorer.fitted_scores()) == 2000

    loaded = OutlierScorer()
    loaded.load_state_dict(scorer.state_dict())
    assert loaded.selection == "coreset"
    with pytest.raises(ValueError, match="Unknown selection"):
        OutlierScorer(selection="greedy")
