"""A command that is stopped at any step leaves one whole run or none, and never touches another file."""

import itertools
import json
import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.files import FILES, ROOT, contents, frame, scores
from torch_mcde.cli import STOP_SIGNALS, main, own_files, run_folder
from torch_mcde.cli.destination import Destination
from torch_mcde.cli.staging import files_in, recover, stage_in
from torch_mcde.lightning import LatentAnomalyDetector

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="It stops a forked process.")

OPERATIONS = {"os.rename", "os.link", "os.symlink", "os.remove", "os.rmdir", "os.mkdir", "shutil.rmtree"}
MINE = {"notes.txt": b"mine", "overlays/mine.png": b"mine too"}
OLD = {"run.json": b"old", "scores.csv": b"old", "model.onnx": b"old", "overlays/gone/a.png": b"old"}
NEW = {"run.json": b"new", "scores.csv": b"new", "events.csv": b"new", "overlays/come/b.png": b"new"}
STOPS = ["SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "full disk"]


def write(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)


def visible(folder):
    """Return what a reader finds in a folder, outside its hidden ones."""
    names = [name for name in files_in(Path(folder)) if not name.startswith(".")]
    return {name: Path(folder, name).read_bytes() for name in names if Path(folder, name).exists()}


def has_no_leftovers(folder):
    return not any(path.name.startswith(".") or path.is_symlink() for path in Path(folder).rglob("*"))


def is_stopped(action, step, stop):
    """Run an action in a child, and stop that before the file operation of this number, if it has so many."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads
        child = os.fork()
    if child:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 1, -signal.SIGKILL)
        return status != 0

    steps = itertools.count()

    def before(event, args):
        is_write = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
        if (event in OPERATIONS or is_write) and next(steps) == step:
            if stop == "full disk":
                raise OSError(28, "No space left on device")
            signal.raise_signal(getattr(signal, stop))

    status = 2
    try:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.default_int_handler)
        torch.set_num_threads(1)  # a forked child has none of the others
        sys.addaudithook(before)
        try:
            action()
        except (KeyboardInterrupt, OSError):
            status = 1
        else:
            status = int(next(steps) > step)
    finally:
        os._exit(status)


def save_new(earlier):
    with Destination(Path("out"), lambda: list(earlier), overwrite=True).staged([]) as scratch:
        write(scratch, NEW)


def start_with(files):
    shutil.rmtree("out", ignore_errors=True)
    write("out", files)


def refuse_links(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("Operation not permitted")

    monkeypatch.setattr(os, "symlink", refuse)


# Stopping


@needs_fork
@pytest.mark.slow
@pytest.mark.parametrize("earlier", [OLD, {}], ids=["over a run", "first"])
@pytest.mark.parametrize(
    ("stop", "has_links"), [*((stop, True) for stop in STOPS), ("SIGKILL", False), ("SIGTERM", False)]
)
def test_a_stop_at_each_step_leaves_one_whole_run(stop, has_links, earlier, monkeypatch):
    if not has_links:
        refuse_links(monkeypatch)
    wholes = [MINE | earlier, MINE | NEW]
    outcomes = []
    for step in itertools.count():
        start_with(wholes[0])
        if not is_stopped(lambda: save_new(earlier), step, stop):
            break
        found = visible("out")
        assert found in wholes or (stop == "SIGKILL" and not has_links and "run.json" not in found), step
        assert has_no_leftovers("out") or stop in ("SIGKILL", "full disk"), step
        recover(Path("out"))
        assert has_no_leftovers("out"), step
        assert visible("out") == found or not has_links, step
        outcomes.append(wholes.index(visible("out")))
    assert visible("out") == wholes[1]
    assert set(outcomes) == {0, 1}


def kill_while_files_are_links(earlier):
    for step in itertools.count():
        start_with(MINE | earlier)
        assert is_stopped(lambda: save_new(earlier), step, "SIGKILL")
        if visible("out") == MINE | NEW:
            return


@needs_fork
@pytest.mark.slow
def test_the_recovery_can_be_killed_too_and_spares_a_file_that_came_since():
    kill_while_files_are_links(OLD)
    Path("out/scores.csv").unlink()
    Path("out/scores.csv").write_bytes(b"mine now")
    shutil.copytree("out", "killed", symlinks=True)
    wanted = MINE | NEW | {"scores.csv": b"mine now"}
    for step in itertools.count():
        shutil.rmtree("out")
        shutil.copytree("killed", "out", symlinks=True)
        if not is_stopped(lambda: recover(Path("out")), step, "SIGKILL"):
            break
        assert visible("out") == wanted
        recover(Path("out"))
        assert visible("out") == wanted
        assert has_no_leftovers("out")
    assert step > len(NEW)


@needs_fork
@pytest.mark.slow
@pytest.mark.parametrize(("stop", "has_earlier"), [("SIGKILL", True), ("SIGTERM", False)])
def test_detect_itself_at_each_step(stop, has_earlier, saved, monkeypatch):
    """The pictures are stand-ins, for speed."""
    for name in ("save_png", "save_html"):
        monkeypatch.setattr(f"torch_mcde.cli.detect.{name}", lambda _, path: path.write_text("new"))
    frame(20).to_csv("few.csv", index=False)
    command = ["detect", "few.csv", "--out", "out", "--overwrite"]
    assert main(command) == 0
    before = {"notes.txt": b"mine"} | (contents(saved) if has_earlier else {})
    outcomes = set()
    for step in itertools.count():
        start_with(before)
        if not is_stopped(lambda: main(command), step, stop):
            break
        found = visible("out")
        if found != before:
            listed = json.loads(found["run.json"])["files"]
            assert sorted(found) == sorted([*FILES, "notes.txt"]), step
            assert {name: run_folder.digest(Path("out", name)) for name in listed} == listed, step
            assert (len(scores("out")), found["notes.txt"]) == (20, b"mine"), step
        outcomes.add(found == before)
        assert has_no_leftovers("out") or stop == "SIGKILL", step
        assert main(["detect", "absent.csv", *command[2:]]) == 1  # even a command that fails clears up
        assert has_no_leftovers("out"), step
        assert visible("out") == found, step
    assert outcomes == {True, False}


def test_a_hangup_cleans_up_unless_it_is_ignored(monkeypatch):
    monkeypatch.setattr("torch_mcde.cli.detect.save_png", lambda *_: signal.raise_signal(signal.SIGHUP))
    handler = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    assert main(["detect", "pumps.csv"]) == 130
    assert os.listdir() == ["pumps.csv"]
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    assert main(["detect", "pumps.csv"]) == 0
    signal.signal(signal.SIGHUP, handler)


def test_only_the_leftovers_of_dead_commands_are_cleared():
    write("runs", {"a/.partial-torch-mcde-dead/new/model.ckpt": b"rows", "b/.partial-download/part": b"mine"})
    with stage_in(Path("runs/c")) as living:
        assert [run_folder.new_folder(name).name for name in "abc"] == ["a", "b-2", "c-2"]
        assert living.scratch.is_dir()
    assert files_in(Path("runs")) == ["b/.partial-download/part"]


# What may be replaced


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("has_run", [False, True])
def test_a_file_of_the_users_stops_the_run(name, has_run, saved, fails):
    start_with((contents(saved) if has_run else {}) | {name: b'{"format_version": 1}'})
    before = contents("out")
    fails("detect pumps.csv --out out --overwrite", "is no part of a run")
    assert contents("out") == before


def test_files_that_the_run_does_not_write_stay(saved):
    mine = {"config.yaml": b"mine: 1", "model.ckpt": b"mine", "model.onnx": b"mine", "events.csv": b"mine"}
    write("out", mine)
    for flags in ([], ["--overwrite"]):
        assert main(["detect", "pumps.csv", "--run", str(saved), "--out", "out", *flags]) == 0
        assert contents("out").items() >= mine.items()


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_run_is_replaced_but_not_what_was_put_beside_it(version, fails):
    shutil.copytree(ROOT / "tests/stored" / version / "run-none", "out")
    config = Path("out/config.yaml").read_bytes()
    write("out", {"model.onnx": b"mine", "config.yaml": b"mine: 1"})
    fails("detect pumps.csv --out out --overwrite", "config.yaml exists, and is no part of a run")
    write("out", {"config.yaml": config})
    assert main(["detect", "pumps.csv", "--out", "out", "--overwrite"]) == 0
    assert (len(scores("out")), contents("out")["model.onnx"]) == (200, b"mine")


def test_a_released_run_on_images_owns_only_the_overlays_of_its_maps():
    summary = json.dumps({"format_version": 2, "highest_rows": [0], "row_shape": []}).encode()
    write("out", {"run.json": summary, "overlays/bad/1.png": b"", "overlays/mine.png": b"", "events.csv": b""})
    np.savez("out/maps.npz", **{"bad/1.jpg": np.zeros(1), "good/2.jpg": np.zeros(1)})
    assert own_files.of_run(Path("out")) == ["maps.npz", "overlays/bad/1.png", "run.json"]


def test_a_list_of_files_reaches_nothing_outside_its_folder(saved):
    shutil.copytree(saved, "out")
    Path("out/up").symlink_to("..")
    summary = json.loads(Path("out/run.json").read_text())
    names = ["../pumps.csv", "up/pumps.csv", os.path.abspath("pumps.csv")]
    summary["files"] |= dict.fromkeys(names, run_folder.digest(Path("pumps.csv")))
    Path("out/run.json").write_text(json.dumps(summary))
    frame(20).to_csv("few.csv", index=False)
    assert main(["detect", "few.csv", "--out", "out", "--overwrite"]) == 0
    assert Path("pumps.csv").read_text() == frame().to_csv(index=False)


def test_no_command_replaces_its_input(fails):
    assert main(["detect", "pumps.csv", "--out", "run"]) == 0
    Path("alias.csv").symlink_to("run/scores.csv")
    shutil.copy("run/config.yaml", "own.yaml")
    before = visible(".")
    for command in (
        "detect run/scores.csv --out run",
        "detect alias.csv --out run",
        "detect --config run/config.yaml --alarm-rate 0.2 --out run",
        "predict --config own.yaml --out pumps.csv",
        "predict --config own.yaml --out own.yaml",
        "predict --config own.yaml --out run/model.ckpt",
        "predict --config own.yaml --data.test_path alias.csv --out run/scores.csv",
        "export run --out run/model.ckpt",
        "export run --out run/run.json",
        "export --config own.yaml --out own.yaml",
        "export --config own.yaml --out pumps.csv",
    ):
        fails(f"{command} --overwrite", "is an input")
    assert visible(".") == before
    assert main(["detect", "--config", "run/config.yaml", "--out", "run", "--overwrite"]) == 0
    assert visible(".")["run/config.yaml"] == before["run/config.yaml"]


def test_a_file_of_the_users_is_replaced_only_if_it_is_named(saved, fails):
    shutil.copytree(saved, "run")
    write(".", {"scores.csv": b"maths,art", "run/model.onnx": b"mine"})
    predict = f"predict --config {saved}/config.yaml --overwrite"
    fails(predict, "is no part of a run")
    fails("export run --overwrite", "is no part of a run")
    for command in (f"{predict} --out scores.csv", predict):
        assert main(command.split()) == 0
    assert len(scores(".")) == 200


def test_fit_replaces_only_the_checkpoint_of_a_fit(saved, fails, monkeypatch):
    fit = f"fit --config {saved}/config.yaml --trainer.logger false --trainer.default_root_dir"
    resume = f"--ckpt_path {saved}/model.ckpt"
    shutil.copytree(saved, "run")
    write(".", {"a/model.ckpt": b"mine", "b/config.yaml": b"mine: 1"})
    before = visible(".")
    fails(f"{fit} a", "in the way")
    fails(f"{fit} a {resume}", "in the way")
    fails(f"{fit} b", "of your own")
    fails(f"{fit} run {resume}", "holds a run of detect")
    assert visible(".") == before

    with monkeypatch.context() as patch:
        patch.setattr(LatentAnomalyDetector, "on_train_end", lambda _: signal.raise_signal(signal.SIGTERM))
        fails(f"{fit} c", "interrupted", status=130)
    assert main([*fit.split(), "c"]) == 0  # the config of the stopped fit is not in the way
    assert sorted(os.listdir("c")) == ["config.yaml", "model.ckpt"]


# Whole files


def test_a_checkpoint_with_one_wrong_byte_is_refused(saved, fails):
    shutil.copytree(saved, "run")
    state = torch.load("run/model.ckpt", weights_only=True)["state_dict"]
    points = next(value for key, value in state.items() if key.endswith("density.points"))
    content = bytearray(Path("run/model.ckpt").read_bytes())
    content[content.index(points.numpy().tobytes()) + 100] ^= 1
    Path("run/model.ckpt").write_bytes(content)
    config = f"--config {saved}/config.yaml --ckpt_path run/model.ckpt"
    for command in ("detect pumps.csv --run run", "export run", f"predict {config}", f"fit {config}"):
        fails(command, "is damaged")
    with pytest.raises(ValueError, match="is damaged"):
        LatentAnomalyDetector.load_from_checkpoint("run/model.ckpt")


@pytest.mark.slow
def test_a_large_export_keeps_its_weights_and_both_go_with_their_run(saved, monkeypatch, capsys):
    onnxruntime = pytest.importorskip("onnxruntime")
    save = torch.onnx.ONNXProgram.save
    monkeypatch.setattr(torch.onnx.ONNXProgram, "save", lambda self, path, **_: save(self, path, external_data=True))
    shutil.copytree(saved, "run")
    for flags in ([], ["--overwrite"]):
        assert main(["export", "run", *flags]) == 0
    assert "Keep model.onnx.data beside it" in capsys.readouterr().out
    rows = frame().to_numpy("float32")[:, :3] + 0.01
    [found] = onnxruntime.InferenceSession("run/model.onnx").run(["score"], {"rows": rows})
    wanted = run_folder.load_detector(saved)[0].score(torch.from_numpy(rows))["score"]
    assert found == pytest.approx(wanted.numpy(), abs=1e-3, rel=1e-3)
    assert main(["detect", "pumps.csv", "--out", "run", "--overwrite"]) == 0
    assert sorted(os.listdir("run")) == FILES
