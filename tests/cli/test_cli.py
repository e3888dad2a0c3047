"""The torch-mcde command, as a user runs it."""

import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from sklearn.metrics import roc_auc_score

from torch_mcde import OutlierScorer
from torch_mcde.cli import main
from torch_mcde.cli.training import DetectorCLI, quiet
from torch_mcde.lightning import LatentAnomalyDetector

ROOT = Path(__file__).parents[2]
FILES = ["config.yaml", "model.ckpt", "report.png", "run.json", "scores.csv"]


def frame(rows=200, seed=0):
    """A table whose last row is odd in its pressure."""
    table = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 3)), columns=["flow", "pressure", "heat"])
    table.loc[rows - 1, "pressure"] = 12
    return table.round(3).assign(fault=[0] * (rows - 1) + [1])


def scores(folder):
    return pd.read_csv(Path(folder, "scores.csv"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame().to_csv("pumps.csv", index=False)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    frame().to_csv(folder / "pumps.csv", index=False)
    assert main(["detect", str(folder / "pumps.csv"), "--label", "fault", "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture
def fails(capsys):
    def check(command, message, status=1):
        capsys.readouterr()
        assert main(command.split()) == status
        error = capsys.readouterr().err
        assert message in error
        assert "Traceback" not in error

    return check


def test_with_no_file_it_finds_the_held_out_digit(capsys):
    assert main(["detect"]) == 0
    result = scores("runs/digits")
    auroc = roc_auc_score(result["label"], result["score"])
    assert auroc >= 0.95
    assert f"AUROC {auroc:.4f}" in capsys.readouterr().out
    assert sorted(os.listdir("runs/digits")) == FILES


def test_each_row_of_a_file_is_left_out_of_its_own_score(saved):
    result = scores(saved)
    expected = OutlierScorer().fit(torch.tensor(frame().to_numpy()[:, :3])).fitted_scores()
    np.testing.assert_allclose(result["score"], expected, rtol=1e-3, atol=1e-3)
    assert result["label"].tolist() == frame()["fault"].tolist()
    assert result["anomaly"].iloc[-1] == 1
    assert result["anomaly"].sum() == 2
    assert result["p_value"].iloc[-1] == pytest.approx(1 / 200)
    assert result["reason"].iloc[-1].startswith("pressure")
    assert np.asarray(Image.open(saved / "report.png")).std() > 10


def test_a_new_process_scores_a_new_file_by_column_name(saved):
    new = frame(50, seed=1)
    new[["heat", "pressure", "flow"]].to_csv("new.csv", index=False)
    command = [sys.executable, "-m", "torch_mcde", "detect", "new.csv", "--run", saved, "--out", "new"]
    subprocess.run(command, check=True, capture_output=True)
    detector = LatentAnomalyDetector.load_from_checkpoint(saved / "model.ckpt", "cpu", weights_only=True)
    expected = detector(torch.tensor(new.to_numpy()[:, :3]).float()).detach()
    np.testing.assert_allclose(scores("new")["score"], expected, rtol=1e-4, atol=1e-4)


def test_a_saved_run_repeats_its_scores_at_another_alarm_rate(saved):
    assert main(["detect", "pumps.csv", "--run", str(saved), "--alarm-rate", "0.1", "--out", "again"]) == 0
    assert scores("again")["score"].equals(scores(saved)["score"])
    assert scores("again")["anomaly"].sum() == 20


def test_predict_finds_the_checkpoint_of_a_saved_run(saved):
    frame(50, seed=1).iloc[:, ::-1].to_csv("new.csv", index=False)
    assert main(["predict", f"--config={saved}/config.yaml", "--data.test_path=new.csv"]) == 0
    assert main(["detect", "new.csv", "--run", str(saved), "--out", "new"]) == 0
    assert scores(".")["score"].equals(scores("new")["score"])


def test_a_saved_run_names_a_missing_column(saved, fails):
    frame().drop(columns="heat").to_csv("new.csv", index=False)
    fails(f"detect new.csv --run {saved}", "heat")


def test_the_saved_config_repeats_the_run():
    frame(100).to_csv("pumps.csv", index=False)
    assert main(["detect", "pumps.csv", "--label", "fault", "--encoder", "mlp", "--seed", "3", "--out", "a"]) == 0
    assert main(["detect", "--config", "a/config.yaml", "--out", "b"]) == 0
    assert main(["fit", "--config", "a/config.yaml"]) == 0
    assert main(["predict", "--config", "a/config.yaml"]) == 0
    assert scores("b").equals(scores("a"))
    np.testing.assert_allclose(scores(".")["score"], scores("a")["score"], rtol=1e-4, atol=1e-4)
    assert scores("a")["score"].idxmax() == 99
    assert scores("a")["reason"].iloc[-1].startswith("pressure")


@pytest.mark.parametrize("encoder", ["none", "mlp"])
@pytest.mark.parametrize("columns", [["pressure"], ["flow", "pressure", "heat"]])
def test_ten_rows_are_ranked_and_the_summary_says_why_none_is_flagged(columns, encoder, capsys):
    frame(10)[columns].to_csv("few.csv", index=False)
    assert main(["detect", "few.csv", "--encoder", encoder]) == 0
    assert scores("runs/few")["score"].idxmax() == 9
    assert "too few to set a threshold" in capsys.readouterr().out


def test_the_cap_on_stored_points_is_shown_and_can_be_lifted(capsys):
    for cap, stored in [("50", 50), ("all", 200)]:
        assert main(["detect", "pumps.csv", "--label", "fault", "--max-points", cap, "--out", cap]) == 0
        assert ("--max-points lifts" in capsys.readouterr().out) == (cap == "50")
        assert json.loads(Path(cap, "run.json").read_text())["stored_points"] == stored
        assert scores(cap)["score"].idxmax() == 199


def test_the_readers_flags_reach_the_saved_config():
    table = frame().assign(fault=["007"] * 199 + ["null"], no=np.arange(200) % 7).rename(columns={"fault": "1"})
    table.to_csv("export.csv", index=False, sep="\t", decimal=",")
    flags = ["--label", "1", "--anomaly-value", "007", "--id-column", "no", "--separator", "\t", "--decimal", ","]
    assert main(["detect", "export.csv", *flags, "--header-row", "1", "--out", "a"]) == 0
    assert main(["detect", "--config", "a/config.yaml", "--out", "b"]) == 0
    assert scores("a")["no"].tolist() == table["no"].tolist()
    assert scores("a")["label"].sum() == 199
    assert scores("b").equals(scores("a"))


def test_a_folder_of_images_goes_through_an_autoencoder():
    Path("tiles").mkdir()
    pixels = np.random.default_rng(0).normal(128, 5, (30, 12, 10, 3))
    pixels[17, 3:8, 2:7] = 255
    for number, image in enumerate(pixels):
        Image.fromarray(image.astype("uint8")).save(f"tiles/{number}.png")
    assert main(["detect", "tiles", "--alarm-rate", "0.05"]) == 0
    assert scores("runs/tiles").query("anomaly == 1")["file"].tolist() == ["17.png"]
    assert "reconstruction" in scores("runs/tiles")


def test_users_text_is_no_markup_in_the_plot():
    frame().rename(columns={"pressure": r"$\nonsense{$ 圧力"}).to_csv(r"$\frac$.csv", index=False)
    assert main(["detect", r"$\frac$.csv", "--label", "fault", "--out", "out"]) == 0
    assert scores("out")["reason"].iloc[-1].startswith(r"$\nonsense{$")


def test_an_earlier_run_is_replaced_only_when_asked(saved, fails):
    shutil.copytree(saved, "runs/pumps")
    Path("runs/pumps/notes.txt").write_text("mine")
    before = contents("runs/pumps")
    fails("detect pumps.csv --out runs/pumps", "--overwrite")
    fails("detect pumps.csv --run runs/pumps --out runs/pumps --overwrite", "would replace the saved run")
    assert main(["detect", "pumps.csv"]) == 0
    assert sorted(os.listdir("runs/pumps-2")) == FILES
    assert contents("runs/pumps") == before

    assert main(["detect", "pumps.csv", "--out", "runs/pumps", "--overwrite"]) == 0
    assert "label" not in scores("runs/pumps")
    assert Path("runs/pumps/notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_run_and_nothing_else(saved, fails, monkeypatch):
    def full(self, path, **_):
        Path(path).write_bytes(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    shutil.copytree(saved, "run")
    monkeypatch.setattr(Figure, "savefig", full)
    fails("detect pumps.csv --out run --overwrite", "No space left")
    assert contents("run") == contents(saved)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_training_leaves_nothing(number, fails, monkeypatch):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(LatentAnomalyDetector, "on_train_batch_end", lambda *_: signal.raise_signal(number))
    fails("detect pumps.csv --encoder mlp", "interrupted", status=130)
    signal.signal(signal.SIGINT, handler)
    assert os.listdir() == ["pumps.csv"]


def test_bad_input_gets_a_short_message_and_leaves_nothing(fails):
    frame(2).to_csv("two.csv", index=False)
    fails("detect absent.csv", "absent.csv")
    fails("detect two.csv", "three rows")
    fails("detect pumps.csv --label broken", "broken")
    fails("detect pumps.csv --encoder conv", "needs images")
    fails("detect pumps.csv --out two.csv", "is a file")
    fails("detect pumps.csv --run .", "not a saved run")
    fails("nonsense", "usage", status=2)
    assert sorted(os.listdir()) == ["pumps.csv", "two.csv"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("detect --label fault", "--label needs a FILE"),
        ("detect pumps.csv --run run --novelty", "--run cannot be combined with --novelty"),
        ("detect pumps.csv --config a.yaml", "--config cannot be combined with FILE"),
        ("detect pumps.csv --alarm-rate 5", "between 0 and 1"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err


def test_a_damaged_newer_or_pickled_run_is_refused(saved, fails):
    class Payload:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    shutil.copytree(saved, "run")
    whole = (saved / "model.ckpt").read_bytes()
    for content in [b"", b"text", whole[: len(whole) // 2], pickle.dumps(Payload(), protocol=2)]:
        Path("run/model.ckpt").write_bytes(content)
        fails("detect pumps.csv --run run", "is damaged")
        fails(f"test --config {saved}/config.yaml --ckpt_path run/model.ckpt", "is damaged")
    assert not Path("unpickled").exists()
    Path("run/run.json").write_text('{"format_version": 99}')
    fails("detect pumps.csv --run run", "format version 99")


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
