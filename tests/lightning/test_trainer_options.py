"""What else a user of Lightning does with a module."""

import copy

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning.runs import QUIET, assert_density_is_of_its_encoder, fit, labelled, sheet, trainer
from torch_mcde import OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector

pytestmark = QUIET

X = sheet(200)
ENCODERS = {
    "none": lambda: "none",
    "mlp": lambda: "mlp",
    "own": lambda: Autoencoder(nn.Linear(16, 8), nn.Linear(8, 16)),
    "frozen": lambda: nn.Linear(16, 8),
}


def with_batch_norm():
    return Autoencoder(nn.Sequential(nn.Linear(16, 3), nn.BatchNorm1d(3)), nn.Linear(3, 16))


@pytest.mark.parametrize("kind", ENCODERS)
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true", "16-true"])
def test_each_precision_works_or_is_refused_by_name(precision, kind):
    run = trainer(precision=precision, max_epochs=2)
    if precision == "16-true" and kind in ("mlp", "own"):
        with pytest.raises(ValueError, match="16-true"):
            fit(X, ENCODERS[kind](), run=run)
        return
    detector = fit(X, ENCODERS[kind](), run=run, nll_weight=0.1 if kind == "mlp" else 0)
    x, labels = labelled()
    (predicted,) = run.predict(detector, DataLoader(x, 120))
    assert roc_auc_score(labels, predicted["score"]) > 0.95
    assert predicted["p_value"].element_size() >= 4
    torch.testing.assert_close(predicted, detector.score(x), rtol=1e-3, atol=1e-3, check_dtype=False)
    assert all(weight.isfinite().all() for weight in detector.parameters())


def test_new_rows_are_rounded_as_the_training_rows_were(tmp_path):
    run = trainer(precision="bf16-true")
    fit(X + 300, "none", run=run)
    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "model.ckpt")
    new = sheet(200, seed=1) + 300
    expected = OutlierScorer(novelty=True).fit((X + 300).bfloat16())(new.bfloat16())
    torch.testing.assert_close(loaded(new), expected)


def test_a_frozen_module_and_a_scorer_stay_as_the_caller_has_them():
    backbone = nn.Sequential(nn.Linear(16, 3), nn.BatchNorm1d(3), nn.Dropout().eval())
    backbone[1].bias.requires_grad_(False)
    backbone(X).square().sum().backward()
    state = copy.deepcopy(backbone.state_dict())
    gradient = backbone[0].weight.grad.clone()
    scorer = OutlierScorer(novelty=True)

    detector = fit(X, backbone, scorer=scorer, validation=DataLoader(X, 64))
    assert detector.encoder is backbone
    assert detector.scorer is scorer
    assert not detector.encode(X).requires_grad
    assert detector.encode(X.clone().requires_grad_()).requires_grad
    assert [weight.requires_grad for weight in backbone.parameters()] == [True, True, True, False]
    assert [layer.training for layer in backbone] == [True, True, False]
    assert torch.equal(backbone[0].weight.grad, gradient)
    torch.testing.assert_close(backbone.state_dict(), state, rtol=0, atol=0)
    assert all(weight.requires_grad for weight in scorer.parameters())


def test_buffers_changed_by_a_callback_get_their_own_density():
    class Shift(Callback):
        def on_train_end(self, trainer, pl_module):
            pl_module.encoder.encoder[1].running_mean += 1

    run = trainer(max_epochs=1, callbacks=[Shift()])
    assert_density_is_of_its_encoder(fit(X, with_batch_norm(), run=run, validation=DataLoader(X, 64)), X)


def test_a_batch_norm_survives_a_batch_that_the_holdout_leaves_one_row_of():
    detector = LatentAnomalyDetector(with_batch_norm())
    trainer(max_epochs=1).fit(detector, DataLoader(X[:100], 2))
    assert_density_is_of_its_encoder(detector, X[:100])


@pytest.mark.parametrize(
    "options",
    [
        {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1, "enable_model_summary": True},
        {"max_epochs": 50, "callbacks": [EarlyStopping("val_reconstruction", min_delta=100, patience=1)]},
        {"max_steps": 9, "val_check_interval": 4},
    ],
)
def test_trainer_options_end_with_the_density_of_the_last_weights(options):
    run = trainer(**options)
    assert_density_is_of_its_encoder(fit(X, run=run, validation=DataLoader(X[:50], 64)), X)
    assert run.current_epoch <= 4


def test_a_fast_dev_run_takes_single_rows():
    detector = LatentAnomalyDetector()
    trainer(fast_dev_run=True).fit(detector, DataLoader(X), DataLoader(X))
    assert_density_is_of_its_encoder(detector, X[:3])


def test_a_second_fit_takes_the_new_rows():
    run, other = trainer(max_epochs=1), sheet(150, seed=4)
    detector = fit(X, run=run)
    run.fit(detector, DataLoader(other, 32))  # its epochs are used up
    assert_density_is_of_its_encoder(detector, other)
    trainer(max_epochs=1).fit(detector, DataLoader(X, 32))
    assert_density_is_of_its_encoder(detector, X)


def test_the_tuner_leaves_a_detector_that_fits(tmp_path):
    class Rows(LightningDataModule):
        batch_size = 32

        def train_dataloader(self):
            return DataLoader(X, self.batch_size, shuffle=True)

        def val_dataloader(self):
            return DataLoader(X[:50], 64)

    detector, data = LatentAnomalyDetector(latent_dim=4), Rows()
    run = trainer(default_root_dir=tmp_path)
    Tuner(run).scale_batch_size(detector, datamodule=data, init_val=8, max_trials=2)
    finder = Tuner(run).lr_find(detector, datamodule=data, num_training=25)
    assert detector.hparams["learning_rate"] == finder.suggestion()
    run.fit(detector, datamodule=data)
    assert run.optimizers[0].param_groups[0]["initial_lr"] == finder.suggestion()
    assert_density_is_of_its_encoder(detector, X)


@pytest.mark.slow
def test_a_compiled_detector_fits_and_a_compiled_autoencoder_is_refused():
    detector = LatentAnomalyDetector(latent_dim=4)
    trainer(max_epochs=1).fit(torch.compile(detector, backend="eager"), DataLoader(X, 100), DataLoader(X[:50], 64))
    assert_density_is_of_its_encoder(detector, X)
    with pytest.raises(ValueError, match="hides the decoder"):
        LatentAnomalyDetector(torch.compile(with_batch_norm(), backend="eager"))
