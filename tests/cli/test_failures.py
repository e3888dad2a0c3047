"""What the command refuses, and what a failure leaves behind."""

import errno
import os
import pickle
import shutil
import signal
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.cli.files import FILES, contents, frame, scores
from torch_mcde.cli import main
from torch_mcde.lightning import LatentAnomalyDetector


def test_a_saved_run_names_a_missing_column(saved, fails):
    frame().drop(columns="heat").to_csv("new.csv", index=False)
    fails(f"detect new.csv --run {saved}", "heat")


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
