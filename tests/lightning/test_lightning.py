"""LatentAnomalyDetector under a real Trainer."""

import copy
import gzip
import json
import math

import pytest
import torch
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, Dataset, SubsetRandomSampler, TensorDataset

from torch_mcde import OutlierScorer
from torch_mcde.functional import batch_nll
from torch_mcde.lightning import (
    Autoencoder,
    ConvAutoencoder,
    DigitsDataModule,
    FashionMNISTDataModule,
    LatentAnomalyDetector,
    TableDataModule,
)
from torch_mcde.lightning.metrics import metrics

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),  # Lightning's own use of torch
]


def sheet(rows, seed=0):
    """Rows near a plane in 16 dimensions."""
    plane = torch.randn(2, 16, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(rows, 2, generator=generator) @ plane + 0.1 * torch.randn(rows, 16, generator=generator)


def labelled():
    odd = 2 * torch.randn(20, 16, generator=torch.Generator().manual_seed(2))
    return torch.cat([sheet(100, seed=1), odd]), (torch.arange(120) >= 100).long()


def trainer(**options):
    switches = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    return Trainer(**dict.fromkeys(switches, False) | {"max_epochs": 4, "accelerator": "cpu"} | options)


def fit(x, encoder="mlp", *, run=None, validation=None, **options):
    seed_everything(0, verbose=False)
    detector = LatentAnomalyDetector(encoder, **{"latent_dim": 4, "alarm_rate": 0.05} | options)
    (run or trainer()).fit(detector, DataLoader(x, batch_size=32, shuffle=True), validation)
    return detector


@pytest.fixture(scope="module")
def fitted():
    return fit(sheet(200))


@pytest.mark.parametrize("encoder", ["mlp", "conv", "vae", "none"])
def test_each_encoder_finds_anomalies_and_survives_a_checkpoint(encoder, device, tmp_path):
    shape = (-1, 1, 4, 4) if encoder == "conv" else (-1, 16)
    (x, labels), run = labelled(), trainer(accelerator=torch.device(device).type, devices=1, max_epochs=25)
    detector = fit(sheet(200).view(shape), encoder, run=run)
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt", "cpu", weights_only=True)

    result = detector.score(x.view(shape))
    assert roc_auc_score(labels, result["score"].detach()) > 0.95
    assert ("reconstruction" in result) == (encoder != "none")
    torch.testing.assert_close(loaded.score(x.view(shape)), result)
    assert loaded.threshold == pytest.approx(detector.threshold)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 20), (1, 28, 28), (2, 65, 33)])
def test_the_convolutional_decoder_returns_to_any_image_size(shape):
    autoencoder, x = ConvAutoencoder(shape, latent_dim=5), torch.rand(2, *shape)
    assert autoencoder(x).shape == (2, 5)
    assert autoencoder.decoder(autoencoder(x)).shape == x.shape


def test_without_an_encoder_the_scores_are_the_scorers():
    x, new = sheet(100), labelled()[0]
    detector, scorer = fit(x, "none"), OutlierScorer(novelty=True).fit(x)
    torch.testing.assert_close(detector.fitted_scores()["score"], scorer.fitted_scores())
    torch.testing.assert_close(detector(new), scorer(new))


def test_a_pretrained_encoder_stays_frozen_and_must_be_passed_again(tmp_path):
    encoder, run, x = nn.Sequential(nn.Linear(16, 3), nn.BatchNorm1d(3), nn.Dropout()), trainer(), sheet(60)
    before = copy.deepcopy(encoder)
    detector = fit(x, encoder, run=run)
    torch.testing.assert_close(encoder.state_dict(), before.state_dict())
    torch.testing.assert_close(detector.encode(x), before.eval()(x))

    run.save_checkpoint(path := tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match="encoder=module"):
        LatentAnomalyDetector.load_from_checkpoint(path, weights_only=True)
    loaded = LatentAnomalyDetector.load_from_checkpoint(path, encoder=before, weights_only=True)
    torch.testing.assert_close(loaded(x), detector(x))


class Watched(Autoencoder):
    def __init__(self):
        super().__init__(nn.Linear(16, 2), nn.Linear(2, 16))
        self.seen = set()

    def loss(self, x):
        self.seen |= set(x[:, 0].tolist())
        return super().loss(x)


@pytest.mark.parametrize("batch_size", [1, 32])
def test_the_threshold_comes_from_rows_that_training_never_saw(batch_size):
    x, detector = sheet(100), LatentAnomalyDetector(Watched(), alarm_rate=0.2)
    trainer(max_epochs=1).fit(detector, DataLoader(x, batch_size, shuffle=True))
    unseen = torch.tensor([value not in detector.encoder.seen for value in x[:, 0].tolist()])
    assert unseen.sum() == 25
    assert len(detector.scorer.density.points) == 100
    fifth_highest = detector.fitted_scores()["score"][unseen].topk(5).values[-1]
    assert detector.threshold == pytest.approx(fifth_highest.item(), abs=1e-4)


def test_the_alarm_rate_holds_for_an_autoencoder_that_overfits():
    rows = torch.randn(4000, 200, generator=torch.Generator().manual_seed(0))
    train, fresh = rows[:1000], rows[1000:]
    options = {"latent_dim": 32, "alarm_rate": 0.05, "signal": "reconstruction"}
    rates = {
        holdout: fit(train, holdout=holdout, **options).score(fresh)["anomaly"].float().mean()
        for holdout in (0.25, 0.0)
    }
    assert 0.025 <= rates[0.25] <= 0.075
    assert rates[0.0] > 0.1


def test_rows_that_change_between_reads_give_a_warning():
    class Augmented(Dataset):
        def __len__(self):
            return 100

        def __getitem__(self, index):
            return torch.randn(16)

    with pytest.warns(UserWarning, match="random augmentation"):
        detector = fit(Augmented(), run=trainer(max_epochs=1))
    assert len(detector.scorer.density.points) == 100


def test_a_subset_sampler_limits_the_fitted_rows():
    x, detector = sheet(100), LatentAnomalyDetector("none")
    trainer().fit(detector, DataLoader(x, 16, sampler=SubsetRandomSampler(range(40, 100))))
    expected = OutlierScorer(novelty=True).fit(x[40:]).fitted_scores()
    torch.testing.assert_close(detector.fitted_scores()["score"], expected)


def test_the_alarm_rate_can_change_after_the_fit(fitted):
    detector, x = copy.deepcopy(fitted), sheet(500, seed=5)
    detector.alarm_rate = 0.3
    result = detector.score(x)
    assert detector.threshold < fitted.threshold
    assert torch.equal(result["anomaly"], result["p_value"] <= 0.3)


@pytest.mark.parametrize("signal", ["density", "reconstruction"])
def test_either_signal_can_be_the_score(signal, fitted):
    detector, x = LatentAnomalyDetector(latent_dim=4, alarm_rate=0.05, signal=signal), labelled()[0]
    detector.load_state_dict(fitted.state_dict())
    assert torch.equal(detector(x).argsort(), fitted.score(x)[signal].argsort())


def test_the_nll_term_makes_the_latents_denser():
    def nll(weight):
        z = fit(sheet(200), nll_weight=weight, run=trainer(max_epochs=10)).encode(sheet(200)).detach()
        return batch_nll(z / z.std(0))

    assert nll(1.0) < nll(0.0) - 0.2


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
    assert metrics(torch.tensor([100.0, 200.0, 300.0]), torch.tensor([0, 0, 1]))["auroc"] == 1
    assert metrics(torch.rand(3), torch.zeros(3)) == {}
    with pytest.raises(ValueError, match="1 for an anomaly"):
        metrics(torch.rand(3), torch.tensor([0, 1, 7]))


def test_predicting_the_training_rows_leaves_each_out(fitted):
    (result,) = trainer().predict(fitted, DataLoader(sheet(200), batch_size=64))
    torch.testing.assert_close(result, fitted.fitted_scores())


@pytest.mark.parametrize("when", [{"every_n_train_steps": 5}, {"monitor": "val_auroc"}])
def test_every_checkpoint_holds_the_density_of_its_own_encoder(when, tmp_path):
    x, saver = sheet(200), ModelCheckpoint(tmp_path, save_top_k=-1, **when)
    run = trainer(max_epochs=2, callbacks=[saver], enable_checkpointing=True)
    fit(x, run=run, validation=DataLoader(TensorDataset(*labelled()), batch_size=64))
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 2
    for path in paths:
        loaded = LatentAnomalyDetector.load_from_checkpoint(path, weights_only=True)
        expected = OutlierScorer(novelty=True).fit(loaded.encode(x).detach()).fitted_scores()
        torch.testing.assert_close(loaded.fitted_scores()["density"], expected, rtol=1e-3, atol=1e-3)


def test_a_broken_off_fit_never_scores_with_an_older_density(fitted):
    class Break(Callback):
        def on_train_batch_end(self, *_):
            raise ArithmeticError

    detector = copy.deepcopy(fitted)
    with pytest.raises(ArithmeticError):
        trainer(callbacks=[Break()]).fit(detector, DataLoader(sheet(200), batch_size=32))
    with pytest.raises(RuntimeError, match="not fitted"):
        detector(sheet(5))


def test_a_fit_resumes_from_its_checkpoint(tmp_path):
    x, first, second = sheet(200), trainer(max_epochs=1), trainer(max_epochs=5)
    before = fit(x, run=first).fitted_scores()["reconstruction"].mean()
    first.save_checkpoint(tmp_path / "model.ckpt")
    detector = LatentAnomalyDetector(latent_dim=4)
    second.fit(detector, DataLoader(x, 32, shuffle=True), ckpt_path=tmp_path / "model.ckpt")
    assert second.global_step == 35
    assert detector.fitted_scores()["reconstruction"].mean() < before


def test_weights_changed_by_a_callback_get_their_own_density():
    class Shrink(Callback):
        def on_train_end(self, trainer, pl_module):
            next(pl_module.encoder.parameters()).data.mul_(0.5)

    x = sheet(100)
    detector = fit(x, run=trainer(max_epochs=1, callbacks=[Shrink()]), validation=DataLoader(x, 64))
    torch.testing.assert_close(detector.fitted_scores()["reconstruction"], detector.score(x)["reconstruction"])


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions_train_and_score(precision):
    x, labels = labelled()
    run = trainer(precision=precision)
    logged = run.test(fit(sheet(200), run=run), DataLoader(TensorDataset(x, labels), 64), verbose=False)
    assert logged[0]["test_auroc"] > 0.95


def test_columns_of_any_scale_and_a_wild_value_give_finite_scores():
    scale = torch.logspace(-8, 8, 16, dtype=torch.float64)
    x, labels = labelled()
    x = x.double() * scale + 1e3 * scale
    x[-1, 0] = 1e30
    scores = fit(sheet(200).double() * scale + 1e3 * scale)(x).detach()
    assert scores.argmax() == 119
    assert math.isfinite(scores.max())
    assert roc_auc_score(labels, scores) > 0.95


def test_a_newer_format_is_refused(fitted):
    newer = torch.tensor(list(json.dumps({"format_version": 99}).encode()), dtype=torch.uint8)
    with pytest.raises(ValueError, match="format version 99"):
        LatentAnomalyDetector().load_state_dict(fitted.state_dict() | {"_extra_state": newer})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoder": "resnet"}, "encoder must be"),
        ({"signal": "both"}, "signal must be"),
        ({"encoder": "none", "signal": "reconstruction"}, "needs an autoencoder"),
        ({"encoder": nn.Linear(2, 2), "nll_weight": 1}, "needs an autoencoder"),
        ({"alarm_rate": 5}, "alarm_rate"),
        ({"holdout": 1}, "holdout"),
        ({"latent_dim": 0}, "latent_dim"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LatentAnomalyDetector(**options)


def test_bad_rows_are_named(fitted):
    with pytest.raises(RuntimeError, match="not fitted"):
        LatentAnomalyDetector()(sheet(5))
    with pytest.raises(ValueError, match=r"shape \[16\], not \[3\]"):
        fitted(torch.zeros(5, 3))
    with pytest.raises(ValueError, match="NaN"):
        fitted(sheet(5) * math.nan)
    with pytest.raises(ValueError, match="NaN"):
        fit(sheet(100) * math.nan)
    with pytest.raises(ValueError, match="three rows"):
        fit(sheet(2))
    with pytest.raises(ValueError, match="needs images"):
        fit(sheet(100), "conv")


def test_only_the_scored_file_needs_the_label_column(tmp_path):
    train, test = tmp_path / "train.csv", tmp_path / "test.csv"
    train.write_text("a,b\n1.5,2\n3.5,1\n2.5,7\n")
    test.write_text("fault,b,a\n0,2,1.5\n1,9,0.5\n")
    data = TableDataModule(train, test_path=test, label="fault")
    assert data.test_table.values.tolist() == [[1.5, 2], [0.5, 9]]
    assert data.test_table.labels.tolist() == [0, 1]

    train.write_text("a,b,fault\n1.5,2,7\n3.5,1,3\n2.5,7,3\n")
    with pytest.raises(ValueError, match="which of the labels"):
        TableDataModule(train, test_path=test, label="fault").train_dataloader()


def test_the_digits_are_fitted_on_normal_rows_and_scored_on_others():
    data = DigitsDataModule(anomaly=3)
    assert not data.train_table.labels.any()
    assert 0.05 < data.test_table.labels.float().mean() < 0.15
    assert not set(data.train_table.rows) & set(data.test_table.rows)


def test_fashion_mnist_keeps_one_class_for_training(tmp_path):
    with pytest.raises(FileNotFoundError, match="dataset-fashion-mnist"):
        FashionMNISTDataModule(tmp_path).train_dataloader()
    for part in ("train", "t10k"):
        pixels = b"".join(bytes([51 * image]) * 784 for image in range(4))
        (tmp_path / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + pixels))
        (tmp_path / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + bytes([7, 2, 7, 1])))
    data = FashionMNISTDataModule(tmp_path, normal=7)
    assert data.train_table.values.mean((1, 2, 3)).tolist() == pytest.approx([0, 0.4])
    assert data.test_table.labels.tolist() == [0, 1, 0, 1]
