import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

from torch_mcde import ChainClusters, NotFittedError
from torch_mcde.density import clusters

SETS = {
    "moons": datasets.make_moons(400, noise=0.07, random_state=0),
    "circles": datasets.make_circles(400, noise=0.04, factor=0.5, random_state=0),
    "wide": datasets.make_blobs(400, 20, centers=6, random_state=0),
    "one column": datasets.make_blobs(400, 1, centers=[[0], [7], [14]], random_state=0),
}


@pytest.mark.parametrize("name", SETS)
def test_it_finds_the_clusters_and_labels_new_rows(name, device):
    x, y = SETS[name]
    x = torch.tensor(x * np.geomspace(1, 1e4, x.shape[1]), device=device)
    model = ChainClusters().fit(x[:300])
    assert adjusted_rand_score(y, torch.cat([model.labels, model(x[300:])]).cpu()) > 0.97
    assert torch.equal(model.predict(x[:300]), model.labels)
    assert (model.labels.bincount().diff() <= 0).all()


@pytest.mark.parametrize("rows", [torch.ones(5, 2), torch.eye(3), torch.arange(40.0).view(-1, 2)])
def test_rows_without_structure_are_one_cluster(rows):
    assert ChainClusters().fit(rows).n_clusters == 1
    assert ChainClusters().fit(torch.randn(500, 3)).n_clusters == 1


def test_a_higher_significance_only_merges():
    x = torch.randn(600, 2) + 4 * torch.randint(2, (600, 1))
    fine, usual, coarse = (ChainClusters(significance=s).fit(x) for s in (0.01, 2, 50))
    assert fine.n_clusters > usual.n_clusters == 2 > coarse.n_clusters
    assert len(set(zip(fine.labels.tolist(), usual.labels.tolist(), strict=True))) == fine.n_clusters


def test_rounding_a_wild_row_and_thinning_change_little(monkeypatch):
    x, y = datasets.make_moons(1500, noise=0.07, random_state=0)
    monkeypatch.setattr(clusters, "MAX_POINTS", 1000)
    model = ChainClusters().fit(np.vstack([x.round(1), [[1e9, 0]]]))
    assert len(model.points) < 500
    assert adjusted_rand_score(y, model.labels[:-1]) > 0.97


def test_frames_and_saving():
    frame = pd.DataFrame(SETS["moons"][0], columns=["a", "b"])
    model, loaded = ChainClusters().fit(frame), ChainClusters()
    with pytest.raises(NotFittedError):
        loaded.predict(frame)
    loaded.load_state_dict(model.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.predict(frame[["b", "a"]]), model.labels)
    assert model.predict(np.zeros((0, 2))).shape == (0,)


def test_a_small_group_across_a_wide_gap_is_a_cluster():
    x = torch.cat([torch.randn(1000, 2), torch.randn(8, 2) + 100])
    assert ChainClusters().fit(x).labels.bincount().tolist() == [1000, 8]
