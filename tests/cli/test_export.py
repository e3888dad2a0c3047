"""`torch-mcde export`: the file gives the run's results in ONNX Runtime, in a process without torch."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torch_mcde.cli import main
from torch_mcde.cli.run_folder import load_detector
from torch_mcde.tables import read_table

ELSEWHERE = """
import json, sys
sys.modules.update(torch=None, torch_mcde=None)  # so that importing them fails
import numpy, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
rows = numpy.load("rows.npy")
outputs = session.run(["score", "p_value", "anomaly"], {"rows": rows})
alone = session.run(["score"], {"rows": rows[:1]})
print(json.dumps([[output.tolist() for output in outputs + alone], session.get_modelmeta().custom_metadata_map]))
"""


def assert_file_agrees_with_run(file, run, rows, alarm_rate):
    np.save("rows.npy", rows.numpy())
    done = subprocess.run([sys.executable, "-c", ELSEWHERE, file], capture_output=True, check=True)
    (score, p_value, anomaly, alone), metadata = json.loads(done.stdout)
    detector, _ = load_detector(Path(run))
    detector.alarm_rate = alarm_rate
    wanted = detector.score(rows)
    np.testing.assert_allclose([*score, *alone], [*wanted["score"], wanted["score"][0]], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(p_value, wanted["p_value"], atol=0.03)
    assert anomaly == wanted["anomaly"].tolist()
    assert 0 < sum(anomaly) < len(rows)
    assert json.loads(metadata["threshold"]) == pytest.approx(detector.threshold)
    return metadata


@pytest.mark.parametrize("flags", [[], ["--novelty", "--encoder", "mlp"]])
@pytest.mark.slow
def test_a_table_with_categories(flags, monkeypatch, fails):
    monkeypatch.setattr("torch_mcde.cli.config._MAX_EPOCHS", 2)
    rng = np.random.default_rng(0)
    lines = [f"{rng.normal():.3f},{rng.choice(['north', 'south'])}" for _ in range(200)]
    Path("old.csv").write_text("\n".join(["heat,site", *lines]))
    Path("new.csv").write_text("heat,site\n0.1,north\n9.5,north\n0.2,moon\n-0.3,south\n")
    assert main(["detect", "old.csv", "--out", "run", *flags]) == 0
    assert main(["export", "run", "--alarm-rate", "0.05"]) == 0

    table = read_table("new.csv", columns=read_table("old.csv").schema)
    metadata = assert_file_agrees_with_run("run/model.onnx", "run", table.values, alarm_rate=0.05)
    assert json.loads(metadata["columns"]) == ["heat", "site=north", "site=south"]
    fails("export run", "--overwrite")


@pytest.mark.slow
def test_images(monkeypatch):
    monkeypatch.setattr("torch_mcde.cli.config._MAX_EPOCHS", 2)
    Path("images").mkdir()
    for index, pixels in enumerate(np.random.default_rng(0).integers(100, size=(100, 12, 12), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"images/{index}.png")
    assert main(["detect", "images", "--novelty", "--alarm-rate", "0.1", "--out", "run"]) == 0
    assert main(["export", "run/model.ckpt", "--out", "new/line.onnx"]) == 0
    rows = torch.rand(6, 1, 12, 12) * torch.tensor([0.3, 0.3, 0.3, 0.3, 1, 1]).view(6, 1, 1, 1)
    assert_file_agrees_with_run("new/line.onnx", "run", rows, alarm_rate=0.1)


def test_a_missing_run_or_extra_is_named(saved, fails, monkeypatch):
    fails("export nowhere", "nowhere")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    fails(f"export {saved}", "[onnx] extra")
