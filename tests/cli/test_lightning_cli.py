"""torch-mcde fit, validate, test and predict, and the configs."""

import json
import shutil
from pathlib import Path

import pytest
from sklearn.metrics import roc_auc_score

from tests.cli.files import ROOT, frame, scores
from torch_mcde.cli import main
from torch_mcde.cli.console import quiet
from torch_mcde.cli.lightning_cli import DetectorCLI
from torch_mcde.lightning import LatentAnomalyDetector


def test_fit_validate_test_and_predict_on_the_table_config(fails, capsys):
    shutil.copytree(ROOT / "configs", "configs")
    fails("test --config configs/table.yaml", "Run fit first")
    assert main(["fit", "--config", "configs/table.yaml"]) == 0
    for command, metric in [("validate", "val_auroc"), ("test", "test_auroc")]:
        capsys.readouterr()
        assert main([command, "--config", "configs/table.yaml"]) == 0
        assert metric in capsys.readouterr().out
    assert main(["predict", "--config", "configs/table.yaml", "--model.alarm_rate", "0.2"]) == 0
    assert roc_auc_score(scores(".")["label"], scores(".")["score"]) > 0.9
    assert scores(".")["anomaly"].mean() == pytest.approx(0.2, abs=0.01)
    fails("predict --config configs/table.yaml", "--overwrite")


def test_predict_finds_the_checkpoint_of_a_saved_run(saved):
    frame(50, seed=1).iloc[:, ::-1].to_csv("new.csv", index=False)
    assert main(["predict", f"--config={saved}/config.yaml", "--data.test_path=new.csv"]) == 0
    assert main(["detect", "new.csv", "--run", str(saved), "--out", "new"]) == 0
    assert scores(".")["score"].equals(scores("new")["score"])


@pytest.mark.parametrize("name", ["digits", "fashion_mnist"])
def test_the_image_configs_build_a_convolutional_detector(name):
    with quiet():
        cli = DetectorCLI([f"--config={ROOT}/configs/{name}.yaml"], run=False)
    assert cli.model.hparams["encoder"] == "conv"
    assert cli.trainer.max_epochs == cli.trainer.check_val_every_n_epoch


def test_the_text_config_finds_the_messages_that_are_off_the_topic():
    pytest.importorskip("transformers")
    shutil.copytree(ROOT / "configs", "configs")
    assert main(["detect", "--config", "configs/text.yaml", "--out", "text"]) == 0
    top = " ".join(scores("text").nlargest(3, "score")["text"])
    assert all(word in top for word in ("eggs", "Jupiter", "goalkeeper"))


def write_config(trainer=None, encoder="none"):
    data = {"class_path": "torch_mcde.lightning.TableDataModule", "init_args": {"path": "pumps.csv", "label": "fault"}}
    config = {"trainer": {"max_epochs": 1} | (trainer or {}), "model": {"encoder": encoder}, "data": data}
    Path("config.yaml").write_text(json.dumps(config))


def csv_logger(**options):
    return {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "logs"} | options}


@pytest.mark.parametrize(
    ("trainer", "folder"),
    [
        ({"callbacks": [{"class_path": "ModelCheckpoint"}]}, "runs/lightning_logs/version_0"),
        ({"logger": csv_logger(name="a")}, "logs/a/version_0"),
        ({"logger": [csv_logger(name="a", version="first"), csv_logger(name="b")]}, "logs/a/first"),
        ({"logger": False}, "runs"),
    ],
)
def test_the_other_commands_find_the_fit_wherever_its_config_puts_it(trainer, folder, capsys):
    write_config(trainer)
    assert main(["fit", "--config", "config.yaml"]) == 0
    assert main(["fit", "--config", "config.yaml", "--trainer.fast_dev_run", "true"]) == 0
    for command in ("test", "predict"):
        capsys.readouterr()
        assert main([command, "--config", "config.yaml"]) == 0
        assert f"Using {Path(folder, 'model.ckpt')}" in capsys.readouterr().err
    assert scores(".")["score"].idxmax() == 199
    assert len(list(Path().glob("**/checkpoints/*.ckpt"))) == ("callbacks" in trainer)


def test_a_second_fit_does_not_replace_the_first(fails):
    write_config({"logger": False})
    assert main(["fit", "--config", "config.yaml"]) == 0
    fails("fit --config config.yaml", "holds an earlier fit")
    assert main(["fit", "--config", "config.yaml", "--ckpt_path", "runs/model.ckpt"]) == 0


def test_predict_refuses_an_existing_file_before_it_scores(saved, fails, monkeypatch):
    monkeypatch.setattr(LatentAnomalyDetector, "score", lambda *_, **__: pytest.fail("It scored."))
    fails(f"predict --config {saved}/config.yaml --out pumps.csv", "--overwrite")


def test_a_run_with_a_users_own_autoencoder_names_the_command_that_opens_it(fails, capsys):
    def linear(inputs, outputs):
        return {"class_path": "torch.nn.Linear", "init_args": {"in_features": inputs, "out_features": outputs}}

    parts = {"encoder": linear(3, 2), "decoder": linear(2, 3)}
    write_config(encoder={"class_path": "torch_mcde.lightning.Autoencoder", "init_args": parts})
    command = f"predict --config {Path('run/config.yaml')} --data.test_path"
    assert main(["detect", "--config", "config.yaml", "--out", "run"]) == 0
    assert command in capsys.readouterr().err
    fails("detect pumps.csv --run run", command)
    assert main([*command.split(), "pumps.csv"]) == 0
    assert scores(".")["score"].tolist() == pytest.approx(scores("run")["score"].tolist())
