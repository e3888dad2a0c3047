"""Measure LatentAnomalyDetector: AUROC on images, and AUROC and false alarms on tables.

python scripts/bench_autoencoders.py digits
python scripts/bench_autoencoders.py fashion [--data FOLDER]
python scripts/bench_autoencoders.py alarms --data FOLDER   # ADBench's .npz files, with X and y
python scripts/bench_autoencoders.py tables --data FOLDER
python scripts/bench_autoencoders.py scale                  # torch-mcde detect on large CSV files
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.utils.data import DataLoader

from torch_mcde import OutlierScorer
from torch_mcde.cli.detect import epochs_for
from torch_mcde.cli.training import quiet
from torch_mcde.lightning import DigitsDataModule, FashionMNISTDataModule, LatentAnomalyDetector

Rows = Iterator[tuple[str, dict[str, float]]]


def fit(x: Tensor, encoder: str, seed: int, *, novelty: bool = True) -> LatentAnomalyDetector:
    """Train as ``torch-mcde detect`` does."""
    seed_everything(seed, verbose=False)
    detector = LatentAnomalyDetector(encoder, scorer=OutlierScorer(novelty=novelty), alarm_rate=0.05)
    switches = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    trainer = Trainer(max_epochs=epochs_for(len(x), 64), accelerator="cpu", **dict.fromkeys(switches, False))
    trainer.fit(detector, DataLoader(x, batch_size=64, shuffle=True))
    return detector.requires_grad_(False)


def images(args: argparse.Namespace) -> Rows:
    for number in range(10):
        if args.task == "digits":
            data = DigitsDataModule(anomaly=number)
        else:
            data = FashionMNISTDataModule(*filter(None, [args.data]), normal=number)
        train, test, labels = data.train_table.values, data.test_table.values, data.test_table.labels
        result = fit(train, args.encoder or "conv", args.seed).score(test)
        result["pixel kNN"] = torch.cdist(test.flatten(1), train.flatten(1)).kthvalue(5).values
        row = {
            name: roc_auc_score(labels, result[name]) for name in ("score", "density", "reconstruction", "pixel kNN")
        }
        yield str(number), row | {"false alarms": result["anomaly"][labels == 0].float().mean().item()}


def table_files(folder: Path, seed: int) -> Iterator[tuple[str, Tensor, Tensor]]:
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as archive:
            keep = np.random.default_rng(seed).permutation(len(archive["y"]))[:5000]
            yield path.stem, torch.tensor(archive["X"][keep]).float(), torch.tensor(archive["y"][keep])


def alarms(args: argparse.Namespace) -> Rows:
    """Fit on half of the normal rows, ask for 5%, and count the alarms on the other half."""
    for name, x, labels in table_files(args.data, args.seed):
        train, fresh = x[labels == 0].tensor_split(2)
        if len(fresh) >= 1000:
            detectors = {encoder: fit(train, encoder, args.seed) for encoder in (args.encoder or "mlp", "none")}
            yield (
                name,
                {key: value.score(fresh)["anomaly"].float().mean().item() for key, value in detectors.items()},
            )


def tables(args: argparse.Namespace) -> Rows:
    """Fit on all rows, anomalies among them, and take the AUROC of the same rows."""
    for name, x, labels in table_files(args.data, args.seed):
        if labels.any():
            detectors = {key: fit(x, key, args.seed, novelty=False) for key in (args.encoder or "mlp", "none")}
            yield (
                name,
                {key: roc_auc_score(labels, value.fitted_scores()["score"]) for key, value in detectors.items()},
            )


def scale(args: argparse.Namespace) -> Rows:
    """Time the whole command on five Gaussian clusters in ten columns."""
    rng = np.random.default_rng(args.seed)
    for count in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            x = rng.normal(size=(count, 10)) + 4 * rng.normal(size=(5, 10))[rng.integers(5, size=count)]
            np.savetxt(f"{folder}/rows.csv", x, fmt="%.4f", delimiter=",")
            command = [sys.executable, "-m", "torch_mcde", "detect", "rows.csv", "--encoder", args.encoder or "none"]
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        yield f"{count:,} rows", {"seconds": time.perf_counter() - start, "peak GB": peak}


def main() -> None:
    tasks = {"digits": images, "fashion": images, "alarms": alarms, "tables": tables, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--data", type=Path, help="the folder of the data")
    parser.add_argument("--encoder", choices=["mlp", "conv", "vae"], help="default: conv for images, else mlp")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.task in ("alarms", "tables") and not (args.data and any(args.data.glob("*.npz"))):
        parser.error(f"{args.task} needs --data, a folder of .npz files")

    start, rows = time.perf_counter(), []
    with quiet():
        for name, row in tasks[args.task](args):
            if not rows:
                print(f"{'':16}", *(f"{column:>15}" for column in row))
            rows.append(list(row.values()))
            print(f"{name:16}", *(f"{value:15.4f}" for value in rows[-1]), flush=True)
    if args.task != "scale":
        print(f"{'mean':16}", *(f"{value:15.4f}" for value in np.mean(rows, axis=0)))
    print(f"{time.perf_counter() - start:.0f} s on {torch.get_num_threads()} thread(s)")


if __name__ == "__main__":
    main()
