"""torch-mcde fit, validate, test and predict, and the configs."""

import shutil

import pytest
from sklearn.metrics import roc_auc_score

from tests.cli.files import ROOT, frame, scores
from torch_mcde.cli import main
from torch_mcde.cli.console import quiet
from torch_mcde.cli.lightning_cli import DetectorCLI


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
