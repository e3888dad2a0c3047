"""Files that earlier releases saved open whole, and give the results that they gave."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.state import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"


def name(path):
    return path.relative_to(STORED).as_posix()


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
    repeat = [
        sys.executable,
        "-m",
        "torch_mcde",
        "detect",
        "--config",
        run / "config.yaml",
        "--out",
        tmp_path / "again",
    ]
    subprocess.run(repeat, check=True, capture_output=True, cwd=run.parent)
    assert len(pd.read_csv(tmp_path / "again" / "scores.csv")) == 40
    command = [
        sys.executable,
        "-m",
        "torch_mcde",
        "detect",
        run.parent / "rows.csv",
        "--run",
        run,
        "--out",
        tmp_path / "o",
    ]
    subprocess.run(command, check=True, capture_output=True)
    found, wanted = (pd.read_csv(folder / "scores.csv")[["id", "score", "anomaly"]] for folder in (tmp_path / "o", run))
    pd.testing.assert_frame_equal(found, wanted, atol=1e-3)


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
