"""The shapes that users' batches and queries come in."""

from collections import UserDict

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning.runs import QUIET, labelled, sheet, stored, trainer
from torch_mcde.lightning import LatentAnomalyDetector

pytestmark = QUIET

X = sheet(40)

ITEMS = {
    "dict": lambda x, y: {"id": 7, "name": "a", "image": x, "label": y},
    "mapping": lambda x, y: UserDict(pixel_values=x, labels=y),
    "dict of lists": lambda x, y: {"idx": 7, "embedding": x.tolist(), "label": int(y)},
    "extra items": lambda x, y: (x, y, "a.png", {"weight": 0.5}),
    "index first": lambda x, y: (7, x, y),
    "name first": lambda x, y: ("a.png", x, y),
    "dict and label": lambda x, y: ({"image": x}, y),
    "label in a dict": lambda x, y: (x, {"anomaly": bool(y), "label": 5}),
}


@pytest.mark.parametrize("item", ITEMS.values(), ids=ITEMS)
def test_the_rows_and_labels_of_a_batch_are_found(item, fitted):
    assert torch.equal(stored(DataLoader([item(row, 0) for row in X], 16)).float(), X)
    x, labels = labelled()
    loader = DataLoader([item(row, label) for row, label in zip(x, labels, strict=True)], 50)
    (logged,) = trainer().test(fitted, loader, verbose=False)
    assert logged["test_auroc"] == pytest.approx(roc_auc_score(labels, fitted(x)))


@pytest.mark.parametrize("extra", ["cat", torch.ones(4, 4), {"path": "a.png"}])
def test_a_second_item_that_is_no_label_is_passed_over(extra, fitted):
    (result,) = trainer().predict(fitted, DataLoader([(row, extra) for row in X], 16))
    assert "label" not in result
    torch.testing.assert_close(result["score"], fitted(X))


def test_input_key_settles_what_is_not_obvious():
    loader = DataLoader([{"mask": row > 0, "image": row} for row in X], 16)
    with pytest.raises(ValueError, match=r"\['mask', 'image'\].*input_key"):
        stored(loader)
    with pytest.raises(ValueError, match=r"'pixels', but a batch has the keys \['mask', 'image'\]"):
        stored(loader, input_key="pixels")
    with pytest.raises(ValueError, match=r"\['text', 'id'\]"):
        stored(DataLoader([{"text": "a", "id": number} for number in range(40)], 16))
    assert torch.equal(stored(loader, input_key="image"), X)
    assert torch.equal(stored(DataLoader([(-row, row) for row in X], 16), input_key=1), X)
    with pytest.raises(ValueError, match="frozen module"):
        LatentAnomalyDetector("mlp", input_key=["mask", "image"])


class MeanEmbedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(50, 3)

    def forward(self, input_ids, attention_mask):
        mask = attention_mask.unsqueeze(2)
        return (self.embedding(input_ids) * mask).sum(1) / mask.sum(1)


def padded(texts):
    ids = nn.utils.rnn.pad_sequence(texts, batch_first=True)
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": torch.zeros(len(texts))}


def test_a_frozen_module_takes_several_inputs_of_varying_length(tmp_path):
    texts = [torch.randint(1, 50, (3 + number // 4,)) for number in range(40)]
    module, run = MeanEmbedding(), trainer()
    detector = LatentAnomalyDetector(module, input_key=["input_ids", "attention_mask"], alarm_rate=0.1)
    run.fit(detector, DataLoader(texts, 8, shuffle=True, collate_fn=padded))
    expected = torch.stack([module.embedding(text).mean(0) for text in texts]).detach()
    torch.testing.assert_close(detector.scorer.density.points, expected)

    (result,) = run.predict(detector, DataLoader(texts, 5, collate_fn=padded))
    torch.testing.assert_close(result["score"], detector.fitted_scores()["score"])
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", encoder=MeanEmbedding())
    torch.testing.assert_close(loaded(padded(texts[:4])), detector.scorer(expected[:4]))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (X.to_sparse(), "sparse"),
        (scipy.sparse.csr_matrix(X), "sparse"),
        (pd.DataFrame(X.numpy()), "data frame"),
        (np.zeros((3, 16), dtype="datetime64[ns]"), "dates"),
        (pd.Series(pd.date_range("2020", periods=16, tz="UTC")), "dates"),
        (np.ma.masked_less(X.numpy(), 0), "masked"),
        ([["a"] * 16], "real numbers"),
    ],
)
def test_score_names_what_it_cannot_read(query, message, fitted):
    with pytest.raises(ValueError, match=message):
        fitted.score(query)


def test_score_takes_arrays_lists_and_one_row(fitted):
    torch.testing.assert_close(fitted(X.numpy()[::-1]), fitted(X).flip(0))
    torch.testing.assert_close(fitted(X.tolist()), fitted(X))
    torch.testing.assert_close(fitted(X[0]), fitted(X[:1]))


def test_rows_that_are_lists_are_taken_whole():
    x = torch.randn(60, 5, dtype=torch.float64)
    for items in (x.tolist(), [(row, 0) for row in x.tolist()], [(0.0, row) for row in x]):
        assert torch.equal(stored(DataLoader(items, batch_size=16)), x)
    with pytest.raises(ValueError, match="mixed types"):
        stored(DataLoader([[*row, 1] for row in x.tolist()], batch_size=16))
