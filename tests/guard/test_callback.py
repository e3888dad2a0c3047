"""The callback that fits a guard for any LightningModule."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningDataModule, LightningModule, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.runs import QUIET, trainer
from torch_mcde import Guard, OutlierScorer
from torch_mcde.lightning import GuardCallback

pytestmark = QUIET

Y = torch.arange(301) % 3
X = 3 * torch.eye(3, 6)[Y] + torch.randn(301, 6, generator=torch.Generator().manual_seed(0))


class WithoutForward(LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(6, 16), nn.Dropout(0.1), nn.ReLU(), nn.Linear(16, 3))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("epoch_number", float(self.current_epoch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Classifier(WithoutForward):
    def forward(self, x):
        return self.net(x)


class Data(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(TensorDataset(X[:201], Y[:201]), batch_size=32, shuffle=True)

    def val_dataloader(self):
        return DataLoader(TensorDataset(X[201:], Y[201:]), batch_size=32)


def by_hand(module):
    train = DataLoader(TensorDataset(X[:201], Y[:201]), batch_size=32)
    return Guard(module.net, "2", alarm_rate=0.05).fit(train).calibrate(Data().val_dataloader())


def assert_alike(guard, other):
    assert_close(guard(2 * X[:20]), other(2 * X[:20]), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", [Classifier, WithoutForward])
@pytest.mark.parametrize("ending", [{}, {"max_steps": 10}, {"callbacks": [EarlyStopping("epoch_number", patience=1)]}])
def test_the_last_checkpoint_holds_the_guard_of_its_weights(kind, ending, tmp_path):
    callback, saver = GuardCallback("net.2", alarm_rate=0.05), ModelCheckpoint(tmp_path)
    callbacks = [callback, saver, *ending.get("callbacks", [])]
    module = kind()
    trainer(**ending | {"callbacks": callbacks, "enable_checkpointing": True}).fit(module, Data())
    assert_alike(callback.guard, by_hand(module))

    loaded = kind.load_from_checkpoint(saver.best_model_path, weights_only=True)
    assert_alike(GuardCallback.load_guard(saver.best_model_path, loaded), callback.guard)
    other = GuardCallback("net.2")
    trainer(callbacks=[other]).validate(kind(), Data(), ckpt_path=saver.best_model_path, verbose=False)
    assert_alike(other.guard, callback.guard)


@pytest.mark.parametrize("every_checkpoint", [False, True])
def test_an_earlier_checkpoint_has_its_own_guard_or_says_how_to_get_one(every_checkpoint, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="epoch_number")
    callback = GuardCallback("net.2", alarm_rate=0.05, every_checkpoint=every_checkpoint)
    trainer(callbacks=[callback, saver], enable_checkpointing=True).fit(Classifier(), Data())
    best = Classifier.load_from_checkpoint(saver.best_model_path, weights_only=True)
    if every_checkpoint:
        assert_alike(GuardCallback.load_guard(saver.best_model_path, best), by_hand(best))
    else:
        with pytest.raises(ValueError, match="every_checkpoint=True"):
            GuardCallback.load_guard(saver.best_model_path, best)


def test_the_training_is_as_without_it(tmp_path):
    def weights(*callbacks):
        seed_everything(0, verbose=False)
        module = Classifier()
        saver = ModelCheckpoint(tmp_path / str(len(callbacks)), every_n_train_steps=5)
        trainer(callbacks=[*callbacks, saver], enable_checkpointing=True, max_epochs=2).fit(module, Data())
        return module.state_dict()

    assert_close(weights(GuardCallback("net.2", every_checkpoint=True)), weights(), rtol=0, atol=0)


def test_a_wrong_layer_is_refused_before_the_training():
    run = trainer(callbacks=[GuardCallback("net.7")])
    with pytest.raises(ValueError, match=r"no layer 'net\.7'"):
        run.fit(Classifier(), Data())
    assert run.global_step == 0


@pytest.mark.filterwarnings("ignore:.*args parameter")
def test_a_config_names_it(tmp_path):
    (tmp_path / "guard.yaml").write_text(
        "trainer:\n  max_epochs: 1\n  accelerator: cpu\n  logger: false\n  enable_checkpointing: false\n  callbacks:\n"
        "    - class_path: torch_mcde.lightning.GuardCallback\n      init_args: {layer: net.2, alarm_rate: 0.05}\n"
    )
    cli = LightningCLI(Classifier, Data, args=["fit", f"--config={tmp_path}/guard.yaml"], save_config_callback=None)
    assert_alike(cli.trainer.callbacks[0].guard, by_hand(cli.model))


@pytest.mark.slow
def test_two_processes_fit_the_guard_of_one(tmp_path):
    (tmp_path / "run.py").write_text(
        "from tests.guard.test_callback import *\n"
        "saver = ModelCheckpoint('.', filename='model')\n"
        "callbacks = [GuardCallback('net.2', alarm_rate=0.05), saver]\n"
        "run = trainer(callbacks=callbacks, enable_checkpointing=True, devices=2, strategy='ddp', max_epochs=2)\n"
        "run.fit(Classifier(), Data())\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, "run.py"], cwd=tmp_path, env=environment, check=True, timeout=300)
    module = Classifier.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert_alike(GuardCallback.load_guard(tmp_path / "model.ckpt", module), by_hand(module))


def test_a_later_fit_leaves_the_earlier_guard_alone():
    callback = GuardCallback("net.2", scorer=OutlierScorer(method="neighbors", novelty=True), alarm_rate=0.05)
    module = Classifier()
    trainer(callbacks=[callback], max_epochs=1).fit(module, Data())
    earlier = callback.guard
    trainer(callbacks=[callback], max_epochs=1).fit(Classifier(), Data())
    assert_alike(earlier, by_hand(module))
