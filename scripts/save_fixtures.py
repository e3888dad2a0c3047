"""Save small files in this release's formats, with their results, for later releases to open."""

import pickle
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_mcde import Guard, MCDEDensity, OutlierScorer
from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector
from torch_mcde.state import FORMAT_VERSION
from torch_mcde.tables import read_table

FOLDER = Path(__file__).parents[1] / "tests" / "stored" / f"v{FORMAT_VERSION}"


def save_state_dicts(x: Tensor, q: Tensor) -> None:
    """Fit densities and scorers on `x`, and save each one's state with its results for `q`."""
    bounded = {"bounds": [(0, None), None, (0, 2)], "per_dimension": True}
    modules = {
        "density-smooth": MCDEDensity().fit(x),
        "density-linear": MCDEDensity(interpolation="linear", boundary="transform", **bounded).fit(x),
        "density-nearest": MCDEDensity(interpolation="nearest", metric="manhattan").fit(x, weights=torch.rand(len(x))),
        "density-kde": MCDEDensity(interpolation="kde", kernel="biweight", movement_bias=0.5, **bounded).fit(x),
        "scorer-default": OutlierScorer(alarm_rate=0.1).fit(x),
        "scorer-relations": OutlierScorer().fit(x + 3 * x[:, :1]),
        "scorer-novelty": OutlierScorer(novelty=True, geometry="cosine").fit(x[:30]).calibrate(x[30:]),
        "scorer-step": OutlierScorer(novelty=True).fit(x),
        "scorer-local": OutlierScorer(method="local", k=4).fit(x),
        "scorer-neighbors": OutlierScorer(method="neighbors").fit(x),
        "scorer-classes": OutlierScorer(method="neighbors", novelty=True).fit(x, classes=["a", "b"] * (len(x) // 2)),
    }
    for name, module in modules.items():
        more = module.nll() if isinstance(module, MCDEDensity) else module.p_value(q)
        torch.save({"state": module.state_dict(), "q": q, "output": module(q), "more": more}, FOLDER / f"{name}.pt")


def save_table(x: Tensor) -> Path:
    """Write the rows as a file with an id, two numbers and a category."""
    lines = ["id,heat,flow,site"]
    for number, (heat, flow, third) in enumerate(x.tolist()):
        site = "b" if third > 0.3 else "a"
        lines.append(f"r{number},{heat:.3f},{flow:.3f},{site}")
    path = FOLDER / "rows.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


def save_run(table: Path, encoder: str) -> None:
    """Save the folder that the command writes, with its detector's results for some new rows."""
    run = FOLDER / f"run-{encoder}"
    flags = ["--alarm-rate", "0.1", "--encoder", encoder, "--out", run.name]
    subprocess.run([sys.executable, "-m", "torch_mcde", "detect", table.name, *flags], cwd=FOLDER, check=True)
    (run / "report.png").unlink()
    (run / "report.html").unlink()
    config = run / "config.yaml"
    config.write_text(config.read_text().replace(f"{FOLDER.resolve()}/", ""))  # relative, so that it runs anywhere

    detector = LatentAnomalyDetector.load_from_checkpoint(run / "model.ckpt", weights_only=True)
    rows = torch.rand(5, len(read_table(table).names))
    torch.save({"q": rows, "output": detector.score(rows)}, run / "results.pt")


def save_image_detectors() -> None:
    """Save the checkpoints of a detector with a backbone, and of an autoencoder that takes local errors."""
    images, new_images = torch.rand(33, 1, 32, 32).split(30)
    encoders = {
        "backbone": {"backbone": nn.Conv2d(1, 4, kernel_size=8, stride=8)},
        "local-errors": {"encoder": Autoencoder(nn.Conv2d(1, 1, 16, 16), nn.ConvTranspose2d(1, 1, 16, 16))},
    }
    (FOLDER / "images").mkdir()
    for name, encoder in encoders.items():
        detector = LatentAnomalyDetector(**encoder, alarm_rate=0.1, holdout=0)
        trainer = Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
        with torch.enable_grad():
            trainer.fit(detector, DataLoader(images, batch_size=10))
        trainer.save_checkpoint(FOLDER / "images" / f"{name}.ckpt")
        torch.save({"q": new_images, "output": detector.score(new_images)}, FOLDER / "images" / f"{name}.results")


def save_guard(x: Tensor, q: Tensor) -> None:
    guard = Guard(nn.Sequential(nn.Linear(3, 5), nn.Linear(5, 2)), "0", alarm_rate=0.1)
    guard.fit([(x, torch.arange(len(x)) % 2)])
    torch.save({"state": guard.state_dict(), "q": q, "output": guard(q)}, FOLDER / "guard.results")
    (FOLDER / "guard.pkl").write_bytes(pickle.dumps(guard))


def save_series_run() -> None:
    """Save a run on two series with a daily cycle, and its scores of later readings."""
    folder = FOLDER / "series"
    folder.mkdir()
    generator = torch.Generator().manual_seed(0)
    lines = []
    for step in range(4 * 28):
        time = datetime(2024, 3, 4) + timedelta(hours=6 * step)
        for pump, level in (("a", 10), ("b", 50)):
            shared, own = torch.randn(2, generator=generator).tolist()
            heat = level + 3 * (step % 4) + shared
            lines.append(f"{time:%d/%m/%Y %H:%M},{pump},{heat:.2f},{2 * heat + 0.2 * own:.2f}\n")
    header = "time,pump,heat,flow\n"
    (folder / "fitted.csv").write_text(header + "".join(lines[:-20]))
    (folder / "later.csv").write_text(header + "".join(lines[-20:]))

    command = [sys.executable, "-m", "torch_mcde", "detect"]
    flags = ["--time", "time", "--series", "pump", "--alarm-rate", "0.1"]
    subprocess.run([*command, "fitted.csv", *flags, "--out", "run"], cwd=folder, check=True)
    subprocess.run([*command, "later.csv", "--run", "run", "--out", "later"], cwd=folder, check=True)
    for report in folder.glob("*/report.*"):
        report.unlink()
    config = folder / "run" / "config.yaml"
    config.write_text(config.read_text().replace(f"{folder.resolve()}/", ""))


@torch.no_grad()
def main() -> None:
    FOLDER.mkdir(parents=True)  # fails if it exists: saved files are never replaced
    torch.manual_seed(0)
    x, q = torch.rand(46, 3).square().add(0.01).split(40)
    save_state_dicts(x, q)
    table = save_table(x)
    for encoder in ("none", "mlp"):
        save_run(table, encoder)
    save_image_detectors()
    save_guard(x, q)
    save_series_run()


if __name__ == "__main__":
    main()
