"""Files that earlier releases saved open whole, and give the results that they gave."""

import contextlib
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_mcde import Guard, MCDEDensity, OutlierScorer
from torch_mcde.cli import main
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector
from torch_mcde.state import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"


def name(path):
    return path.relative_to(STORED).as_posix()


def detect(*arguments, out, cwd="."):
    with contextlib.chdir(cwd):
        assert main(["detect", *map(str, arguments), "--out", str(out)]) == 0
    return scores_of(out)


def scores_of(run):
    return pd.read_csv(run / "scores.csv")[["id", "score", "anomaly"]]


def test_every_format_version_has_its_files():
    assert {path.name for path in STORED.iterdir()} == {f"v{n + 1}" for n in range(FORMAT_VERSION)}


@pytest.mark.parametrize("path", sorted(STORED.glob("*/*.pt")), ids=name)
def test_state_dicts(path):
    saved = torch.load(path, weights_only=True)
    module = MCDEDensity() if path.name.startswith("density") else OutlierScorer()
    module.load_state_dict(saved["state"])
    assert_close(module(saved["q"]), saved["output"], rtol=1e-4, atol=1e-4)
    more = module.nll() if isinstance(module, MCDEDensity) else module.p_value(saved["q"])
    assert_close(more, saved["more"], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("run", sorted(STORED.glob("*/run-*")), ids=name)
def test_checkpoints_and_run_folders(run, tmp_path):
    saved = torch.load(run / "results.pt", weights_only=True)
    detector = LatentAnomalyDetector.load_from_checkpoint(run / "model.ckpt", weights_only=True)
    assert_close(detector.score(saved["q"]), saved["output"], rtol=1e-3, atol=1e-3)
    found = detect(run.parent / "rows.csv", "--run", run, out=tmp_path / "again")
    pd.testing.assert_frame_equal(found, scores_of(run), atol=1e-3)


@pytest.mark.parametrize("run", sorted(STORED.glob("*/run-*")), ids=name)
def test_a_saved_config_repeats_its_run(run, tmp_path):
    assert (run.parent / "rows.csv").read_text() == (STORED / "v2" / "rows.csv").read_text()
    found = detect("--config", run / "config.yaml", out=tmp_path / "again", cwd=run.parent)
    wanted = scores_of(run)
    if run.parent.name == "v1":  # its default scorer let anomalies vouch for themselves, so today's run is the measure
        wanted = scores_of(STORED / "v2" / run.name)
    pd.testing.assert_frame_equal(found, wanted, atol=0.02)  # an autoencoder is trained anew


@pytest.mark.parametrize("path", sorted(STORED.glob("*/images/*.ckpt")), ids=name)
def test_checkpoints_for_images(path):
    modules = {
        "backbone": {"backbone": nn.Conv2d(1, 4, kernel_size=8, stride=8)},
        "local-errors": {"encoder": Autoencoder(nn.Conv2d(1, 1, 16, 16), nn.ConvTranspose2d(1, 1, 16, 16))},
    }
    saved = torch.load(path.with_suffix(".results"), weights_only=True)
    detector = LatentAnomalyDetector.load_from_checkpoint(path, weights_only=True, **modules[path.stem])
    assert_close(detector.score(saved["q"]), saved["output"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/guard.results")), ids=name)
def test_guards(path):
    saved = torch.load(path, weights_only=True)
    loaded = Guard(nn.Sequential(nn.Linear(3, 5), nn.Linear(5, 2)), "0")
    loaded.load_state_dict(saved["state"])
    for guard in (loaded, pickle.loads(path.with_suffix(".pkl").read_bytes())):
        assert_close(guard(saved["q"]), saved["output"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/series")), ids=name)
def test_runs_on_series(folder, tmp_path):
    assert main(["detect", str(folder / "later.csv"), "--run", str(folder / "run"), "--out", str(tmp_path)]) == 0
    for file in ("scores.csv", "events.csv"):
        found, saved = (
            pd.read_csv(run / file).drop(columns="reason", errors="ignore") for run in (tmp_path, folder / "later")
        )
        pd.testing.assert_frame_equal(found, saved, atol=1e-3)


def test_a_released_state_whose_parameters_were_replaced_gets_a_new_normaliser():
    saved = torch.load(STORED / "v1" / "density-smooth.pt", weights_only=True)
    trained, edited = MCDEDensity(), MCDEDensity()
    trained.load_state_dict(saved["state"])
    trained.log_sharpness.data += 0.3
    edited.load_state_dict(saved["state"] | {"log_sharpness": trained.log_sharpness})
    assert abs(trained.normalizer().log_z - saved["state"]["known_normalizer"][0]) > 0.1
    assert_close(edited(saved["q"]), trained(saved["q"]))


def test_a_released_state_keeps_its_normaliser_and_is_not_changed_by_loading():
    state = torch.load(STORED / "v1" / "density-smooth.pt", weights_only=True)["state"]
    state["known_normalizer"][0] = 7.0  # no sampler would find this
    keys, density = list(state), MCDEDensity()
    density.load_state_dict(state)
    assert density.normalizer().log_z == 7.0
    assert list(state) == keys


@pytest.mark.parametrize("kind", [MCDEDensity, OutlierScorer])
def test_a_newer_version_is_refused_by_name_and_changes_nothing(kind):
    x = torch.randn(30, 2)
    module, state = kind().fit(x), kind().fit(torch.randn(20, 3)).state_dict()
    options = json.loads(bytes(state["_extra_state"].tolist())) | {"format_version": 99}
    state["_extra_state"] = torch.tensor(list(json.dumps(options).encode()), dtype=torch.uint8)
    before = module(x)
    with pytest.raises(ValueError, match="format version 99"):
        module.load_state_dict(state)
    assert torch.equal(module(x), before)
