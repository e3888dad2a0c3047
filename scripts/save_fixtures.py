"""Save small files in this release's formats, with their results, for later releases to open."""

import subprocess
import sys
from pathlib import Path

import torch

from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.state import FORMAT_VERSION

folder = Path(__file__).parents[1] / "tests" / "stored" / f"v{FORMAT_VERSION}"
folder.mkdir(parents=True)  # fails if it exists: saved files are never replaced
torch.manual_seed(0)
torch.set_grad_enabled(False)
x, q = torch.rand(46, 3).square().add(0.01).split(40)

bounded = {"bounds": [(0, None), None, (0, 2)], "per_dimension": True}
modules = {
    "density-smooth": MCDEDensity().fit(x),
    "density-linear": MCDEDensity(interpolation="linear", boundary="transform", **bounded).fit(x),
    "density-nearest": MCDEDensity(interpolation="nearest", metric="manhattan").fit(x, weights=torch.rand(40)),
    "density-kde": MCDEDensity(interpolation="kde", kernel="biweight", movement_bias=0.5, **bounded).fit(x),
    "scorer-default": OutlierScorer(alarm_rate=0.1).fit(x),
    "scorer-novelty": OutlierScorer(novelty=True, geometry="cosine").fit(x[:30]).calibrate(x[30:]),
    "scorer-step": OutlierScorer(novelty=True).fit(x),
    "scorer-local": OutlierScorer(method="local", k=4).fit(x),
}
for name, module in modules.items():
    results = module.nll() if isinstance(module, MCDEDensity) else module.p_value(q)
    torch.save({"state": module.state_dict(), "q": q, "output": module(q), "more": results}, folder / f"{name}.pt")

lines = ["id,heat,flow,site", *(f"r{i},{a:.3f},{b:.3f},{'ab'[c > 0.3]}" for i, (a, b, c) in enumerate(x.tolist()))]
(folder / "rows.csv").write_text("\n".join(lines) + "\n")
for encoder in ("none", "mlp"):
    command = [sys.executable, "-m", "torch_mcde", "detect", "rows.csv", "--alarm-rate", "0.1"]
    subprocess.run([*command, "--encoder", encoder, "--out", f"run-{encoder}"], cwd=folder, check=True)
    (folder / f"run-{encoder}" / "report.png").unlink()
    config = folder / f"run-{encoder}" / "config.yaml"
    config.write_text(config.read_text().replace(f"{folder.resolve()}/", ""))  # relative, so that it runs anywhere
    detector = LatentAnomalyDetector.load_from_checkpoint(folder / f"run-{encoder}" / "model.ckpt", weights_only=True)
    rows = torch.rand(5, detector._shape[0])
    torch.save({"q": rows, "output": detector.score(rows)}, folder / f"run-{encoder}" / "results.pt")
