"""The Trainer's validate, test and predict."""

import copy

import pytest
import torch
from lightning.pytorch import Callback
from sklearn.metrics import average_precision_score, roc_auc_score, roc_curve
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.runs import QUIET, fit, labelled, sheet, trainer
from torch_mcde.lightning import (
    LatentAnomalyDetector,
)
from torch_mcde.lightning.metrics import ranking_metrics
from torch_mcde.outliers.row_keys import row_keys

pytestmark = QUIET


def test_labels_give_metrics_and_never_steer_the_fit(fitted):
    x, labels = labelled()
    run, noise = trainer(), (torch.arange(200) % 2).long()
    loader = DataLoader(TensorDataset(x, labels), batch_size=7)
    detector = fit(TensorDataset(sheet(200), noise), run=run)
    torch.testing.assert_close(detector(x), fitted(x))

    scores = detector(x).detach()
    for stage, logged in [("val", run.validate(detector, loader)), ("test", run.test(detector, loader))]:
        assert logged[0][f"{stage}_auroc"] == pytest.approx(roc_auc_score(labels, scores))
        assert logged[0][f"{stage}_average_precision"] == pytest.approx(average_precision_score(labels, scores))


def test_metrics_do_not_tie_large_scores():
    assert ranking_metrics(torch.tensor([100.0, 200.0, 300.0]), torch.tensor([0, 0, 1]))["auroc"] == 1
    assert ranking_metrics(torch.rand(3), torch.zeros(3)) == {}
    with pytest.raises(ValueError, match="1 for an anomaly"):
        ranking_metrics(torch.rand(3), torch.tensor([0, 1, 7]))


def test_predicting_the_training_rows_leaves_each_out(fitted):
    (result,) = trainer().predict(fitted, DataLoader(sheet(200), batch_size=64))
    torch.testing.assert_close(result, fitted.fitted_scores())


def test_only_the_very_training_rows_count_as_them(fitted):
    x = sheet(200)
    assert fitted.was_fitted_on(row_keys(x))
    assert fitted.was_fitted_on(row_keys(x.double()))
    assert not fitted.was_fitted_on(row_keys(x[1:]))
    assert not fitted.was_fitted_on(row_keys(sheet(200, seed=1)))
    assert not LatentAnomalyDetector().was_fitted_on(row_keys(x))


def test_class_labels_give_no_auroc_even_where_some_batches_look_binary(fitted):
    x, _ = labelled()
    classes = torch.arange(120) // 20
    loader = DataLoader(TensorDataset(x, classes), batch_size=40)
    with pytest.warns(UserWarning, match="not all 0 or 1"):
        (logged,) = trainer().test(fitted, loader, verbose=False)
    assert set(logged) == {"test_flagged", "test_reconstruction"}
    assert torch.equal(trainer().predict(fitted, loader)[0]["label"], classes)


def test_each_of_several_loaders_has_its_own_results():
    x, labels = labelled()
    other = sheet(50, seed=7)
    loaders = [DataLoader(other, 32), DataLoader(TensorDataset(x, labels), 32)]
    run = trainer(max_epochs=1)
    detector = fit(sheet(200), run=run, validation=loaders)
    logged = {"val": dict(run.callback_metrics), "test": run.test(detector, loaders, verbose=False)[0]}
    for stage, metrics in logged.items():
        errors = detector.score(other)["reconstruction"]
        assert metrics[f"{stage}_reconstruction/dataloader_idx_0"] == pytest.approx(errors.mean())
        assert metrics[f"{stage}_auroc/dataloader_idx_1"] == pytest.approx(roc_auc_score(labels, detector(x)))
        assert f"{stage}_auroc/dataloader_idx_0" not in metrics

    (first,), (second,) = run.predict(detector, loaders)
    torch.testing.assert_close(first["score"], detector(other))
    torch.testing.assert_close(second["score"], detector(x))
    assert "val_flagged" in run.validate(detector, loaders[0], verbose=False)[0]


def test_an_interrupted_validation_leaves_nothing_for_the_next(fitted):
    class Break(Callback):
        def on_validation_batch_end(self, *_):
            raise ArithmeticError

    detector, x = copy.deepcopy(fitted), sheet(50, seed=3)
    with pytest.raises(ArithmeticError):
        trainer(callbacks=[Break()]).validate(detector, DataLoader(x + 50, 32))
    (logged,) = trainer().validate(detector, DataLoader(x, 32), verbose=False)
    assert logged["val_reconstruction"] == pytest.approx(detector.score(x)["reconstruction"].mean())


NAMES = [f"part {n}" for n in range(10)]


@pytest.mark.parametrize(
    ("item", "ids"),
    [
        (lambda n, x: (x, NAMES[n]), {"id": NAMES}),
        (lambda n, x: (n, x), {"id": list(range(10))}),
        (lambda n, x: (x, 0, NAMES[n], n), {"id": NAMES, "id_2": list(range(10))}),
        (lambda n, x: (x, {"label": 0, "file": NAMES[n]}), {"file": NAMES}),
        (lambda n, x: {"x": x, "label": 0, "key": NAMES[n]}, {"input_key": NAMES}),
    ],
)
def test_ids_in_a_batch_reach_the_predictions(fitted, item, ids):
    loader = DataLoader([item(n, x) for n, x in enumerate(sheet(10, seed=3))], batch_size=4)
    [predicted] = trainer().predict(fitted, loader)
    others = predicted.keys() - fitted.score(sheet(2)).keys() - {"label"}
    assert {name: list(predicted[name]) for name in others} == ids


@pytest.mark.parametrize("anomalies", [20, 37, 200])
def test_fpr95_against_scikit_learn(anomalies):
    labels = (torch.arange(300 + anomalies) >= 300).long()
    scores = (1e3 * (torch.randn(len(labels)) + labels)).round(decimals=-2)  # large, and with ties
    false_positive_rate, recall, _ = roc_curve(labels, scores, drop_intermediate=False)
    assert float(ranking_metrics(scores, labels)["fpr95"]) == pytest.approx(false_positive_rate[recall >= 0.95].min())
