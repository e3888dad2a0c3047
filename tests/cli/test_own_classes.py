"""The command with a user's own data module, encoder, detector, optimiser and scheduler."""

import importlib
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader

from tests.lightning.runs import QUIET, sheet, trainer
from torch_mcde.cli import main
from torch_mcde.lightning import LatentAnomalyDetector

pytestmark = QUIET

PROJECT = """
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader
from torch_mcde.lightning import LatentAnomalyDetector

TOKENS = torch.randint(50, (140, 6), generator=torch.Generator().manual_seed(0))

class Data(LightningDataModule):
    def __init__(self, tokens: bool = False):
        super().__init__()
        self.rows = TOKENS if tokens else TOKENS.float()

    def train_dataloader(self):
        return DataLoader(self.rows[:120], batch_size=40)

    def predict_dataloader(self):
        items = [{"x": x, "name": f"part {n}", "score": 7 * n, "label": n % 2} for n, x in enumerate(self.rows[120:])]
        return DataLoader(items, batch_size=8)

class Encoder(torch.nn.EmbeddingBag):
    def __init__(self, width: int = 4):
        super().__init__(50, width)

    def forward(self, tokens):
        return self.weight[tokens].mean(1)

class Detector(LatentAnomalyDetector):
    def __init__(self, offset: float = 0.0, **options):
        super().__init__(**options)
        self.offset = offset

    def score(self, x):
        result = super().score(x)
        return result | {"score": result["score"] + self.offset}
"""
RUN = Path("runs/lightning_logs/version_0")
DATA = ["--data=project.Data", "--trainer.max_epochs=2"]


@pytest.fixture(autouse=True)
def _project(workplace, monkeypatch):
    Path("project.py").write_text(PROJECT)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    yield
    sys.modules.pop("project", None)


def checkpoint(run=RUN):
    return torch.load(run / "model.ckpt", weights_only=True)


@pytest.mark.slow
def test_predict_and_export_take_the_classes_that_fit_took(fails):
    model = ["--model=project.Detector", "--model.offset=100", "--model.encoder=project.Encoder"]
    assert main(["fit", *DATA, "--data.tokens=true", *model, "--model.encoder.width=3"]) == 0
    project = importlib.import_module("project")
    detector = project.Detector.load_from_checkpoint(RUN / "model.ckpt", encoder=project.Encoder(3), weights_only=True)
    wanted = detector(project.TOKENS[120:])
    assert wanted.min() > 50

    assert main(["predict", f"--config={RUN}/config.yaml"]) == 0
    written = pd.read_csv("scores.csv")
    assert list(written) == ["row", "name", "input_score", "score", "anomaly", "label", "p_value"]
    assert written["name"].tolist() == [f"part {n}" for n in range(20)]
    assert written["input_score"].tolist() == [7 * n for n in range(20)]
    np.testing.assert_allclose(written["score"], wanted, rtol=1e-5)

    fails(f"export {RUN}", "export --config")
    for command in (
        f"{RUN} --config {RUN}/config.yaml",
        f"--config={RUN}/config.yaml",
        f"{RUN} {' '.join(model)} --model.encoder.width 3",
    ):
        assert main(["export", *command.split(), "--overwrite"]) == 0
        session = onnxruntime.InferenceSession(RUN / "model.onnx")
        [scores] = session.run(["score"], {"rows": project.TOKENS[120:].numpy()})
        np.testing.assert_allclose(scores, wanted, rtol=1e-4)


def test_a_config_may_name_the_subclass_and_a_checkpoint_of_one_asks_for_it(fails):
    Path("own.yaml").write_text("model:\n  class_path: project.Detector\n  init_args: {encoder: none, offset: 100}\n")
    assert main(["fit", *DATA, "--config", "own.yaml"]) == 0
    fails("predict --data=project.Data", "subclass with the options ['offset']")
    assert main(["predict", "--data=project.Data", "--model", "project.Detector"]) == 0
    assert pd.read_csv("scores.csv")["score"].min() > 50


def test_the_given_optimizer_and_scheduler_train_the_autoencoder():
    choice = ["--optimizer=SGD", "--optimizer.lr=0.08", "--optimizer.momentum=0.5", "--lr_scheduler=ExponentialLR"]
    assert main(["fit", *DATA, *choice, "--lr_scheduler.gamma=0.5"]) == 0
    [state] = checkpoint()["optimizer_states"]
    assert state["param_groups"][0]["lr"] == pytest.approx(0.02)
    assert sum(bool(entry["momentum_buffer"].any()) for entry in state["state"].values()) > 3
    assert main(["predict", f"--config={RUN}/config.yaml"]) == 0


def test_a_scheduler_alone_takes_adam_at_the_learning_rate():
    options = ["--model.learning_rate=0.04", "--lr_scheduler=StepLR", "--lr_scheduler.step_size=2"]
    assert main(["fit", *DATA, *options]) == 0
    assert checkpoint()["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.004)


class Sheet(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(sheet(120), batch_size=40)


@pytest.mark.filterwarnings("ignore:.*(overridden|args parameter)")
@pytest.mark.parametrize("optimizer", ["AdamW", "Adagrad"])
def test_a_plain_lightning_cli_trains_the_autoencoder_with_its_optimizer(optimizer):
    args = [f"--optimizer={optimizer}", "--trainer.max_epochs=1", "--trainer.accelerator=cpu", "--trainer.logger=false"]
    cli = LightningCLI(LatentAnomalyDetector, Sheet, args=args, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, cli.datamodule)
    [used] = cli.trainer.optimizers
    assert type(used).__name__ == optimizer
    assert all(used.state[weight]["step"] == 3 for weight in cli.model.encoder.parameters())


@pytest.mark.parametrize(
    ("first", "again", "ignored"),
    [
        ("--model.learning_rate=0.01 --model.latent_dim=3", "", None),
        ("--model.learning_rate=0.01", "--model.learning_rate=0.003", "--model.learning_rate=0.003 is ignored"),
        (
            "--model=project.Detector",
            "--model=project.Detector --model.learning_rate=0.5",
            "learning_rate=0.5 is ignored",
        ),
        (
            "--optimizer=SGD --optimizer.lr=0.01",
            "--optimizer=SGD --optimizer.lr=0.02",
            "--optimizer.lr=0.02 is ignored",
        ),
    ],
)
def test_a_resumed_fit_says_what_it_ignores(first, again, ignored, capsys):
    assert main(["fit", *DATA, *first.split()]) == 0
    capsys.readouterr()
    assert main(["fit", *DATA, *again.split(), "--trainer.max_epochs=3", f"--ckpt_path={RUN}/model.ckpt"]) == 0
    warnings = [line for line in capsys.readouterr().err.splitlines() if "ignored" in line]
    assert len(warnings) == (ignored is not None)
    assert all(ignored in line for line in warnings)


@pytest.mark.parametrize(
    ("first", "again", "message"),
    [
        ("--optimizer=SGD", "", "trained with SGD, but this fit has Adam and LambdaLR"),
        ("", "--lr_scheduler=StepLR --lr_scheduler.step_size=1", "but this fit has Adam and StepLR"),
    ],
)
def test_a_fit_is_resumed_only_with_its_own_optimizer_and_scheduler(first, again, message, fails):
    assert main(["fit", *DATA, *first.split()]) == 0
    resume = f"--trainer.max_epochs=3 --ckpt_path={RUN}/model.ckpt"
    fails(f"fit --data=project.Data {again} {resume}", message)
    assert main(["fit", f"--config={RUN}/config.yaml", *resume.split()]) == 0


def test_a_fit_that_is_resumed_in_python_says_so_too():
    run = trainer(max_epochs=1)
    run.fit(LatentAnomalyDetector(learning_rate=0.01), Sheet())
    run.save_checkpoint("first.ckpt")
    with pytest.warns(UserWarning, match="learning_rate=0.5 is ignored"):
        trainer(max_epochs=2).fit(LatentAnomalyDetector(learning_rate=0.5), Sheet(), ckpt_path="first.ckpt")
