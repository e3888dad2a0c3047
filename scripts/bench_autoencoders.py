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
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.utils.data import DataLoader

from torch_mcde import OutlierScorer
from torch_mcde.cli.config import epochs_for
from torch_mcde.cli.console import quiet
from torch_mcde.lightning import DigitsDataModule, FashionMNISTDataModule, LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule

ALARM_RATE = 0.05
BATCH_SIZE = 64
MAX_TABLE_ROWS = 5000
MIN_FRESH_ROWS = 1000  # fewer would give too rough a rate
PIXEL_NEIGHBOR = 5

Results = Iterator[tuple[str, dict[str, float]]]  # the name of each line to print, and its figures by column


def fit(x: Tensor, encoder: str, seed: int, *, novelty: bool = True) -> LatentAnomalyDetector:
    """Train as `torch-mcde detect` does."""
    seed_everything(seed, verbose=False)
    detector = LatentAnomalyDetector(encoder, scorer=OutlierScorer(novelty=novelty), alarm_rate=ALARM_RATE)
    trainer = Trainer(
        max_epochs=epochs_for(len(x), BATCH_SIZE),
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(detector, DataLoader(x, batch_size=BATCH_SIZE, shuffle=True))
    return detector.requires_grad_(False)


def share(flags: Tensor) -> float:
    return flags.float().mean().item()


def image_data(args: argparse.Namespace, chosen_class: int) -> RowsDataModule:
    if args.task == "digits":
        return DigitsDataModule(anomaly=chosen_class)
    if args.data is None:
        return FashionMNISTDataModule(normal=chosen_class)
    return FashionMNISTDataModule(args.data, normal=chosen_class)


def images(args: argparse.Namespace) -> Results:
    """Take the AUROC of each signal and of pixel kNN, and the false alarms, for each of the ten classes."""
    for chosen_class in range(10):
        data = image_data(args, chosen_class)
        train = data.train_table.values
        test = data.test_table.values
        labels = data.test_table.labels

        result = fit(train, args.encoder or "conv", args.seed).score(test)
        figures = {name: roc_auc_score(labels, result[name]) for name in ("score", "density", "reconstruction")}
        distances = torch.cdist(test.flatten(1), train.flatten(1))
        figures["pixel kNN"] = roc_auc_score(labels, distances.kthvalue(PIXEL_NEIGHBOR).values)
        figures["false alarms"] = share(result["anomaly"][labels == 0])
        yield str(chosen_class), figures


def table_files(folder: Path, seed: int) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Yield each table's name, some of its rows in a random order, and their labels."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as archive:
            keep = np.random.default_rng(seed).permutation(len(archive["y"]))[:MAX_TABLE_ROWS]
            yield path.stem, torch.tensor(archive["X"][keep]).float(), torch.tensor(archive["y"][keep])


def alarms(args: argparse.Namespace) -> Results:
    """Fit on half of the normal rows, ask for 5%, and count the alarms on the other half."""
    for name, x, labels in table_files(args.data, args.seed):
        train, fresh = x[labels == 0].tensor_split(2)
        if len(fresh) < MIN_FRESH_ROWS:
            continue
        rates = {}
        for encoder in (args.encoder or "mlp", "none"):
            detector = fit(train, encoder, args.seed)
            rates[encoder] = share(detector.score(fresh)["anomaly"])
        yield name, rates


def tables(args: argparse.Namespace) -> Results:
    """Fit on all rows, anomalies among them, and take the AUROC of the same rows."""
    for name, x, labels in table_files(args.data, args.seed):
        if not labels.any():
            continue
        aurocs = {}
        for encoder in (args.encoder or "mlp", "none"):
            detector = fit(x, encoder, args.seed, novelty=False)
            aurocs[encoder] = roc_auc_score(labels, detector.fitted_scores()["score"])
        yield name, aurocs


def scale(args: argparse.Namespace) -> Results:
    """Time the whole command on five Gaussian clusters in ten columns."""
    rng = np.random.default_rng(args.seed)
    command = [sys.executable, "-m", "torch_mcde", "detect", "rows.csv", "--encoder", args.encoder or "none"]
    for count in (100_000, 1_000_000):
        noise = rng.normal(size=(count, 10))
        centres = 4 * rng.normal(size=(5, 10))
        x = noise + centres[rng.integers(len(centres), size=count)]
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(f"{folder}/rows.csv", x, fmt="%.4f", delimiter=",")
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        yield f"{count:,} rows", {"seconds": time.perf_counter() - start, "peak GB": peak_gigabytes_of_children()}


def peak_gigabytes_of_children() -> float:
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    units_in_a_gigabyte = 1e9 if sys.platform == "darwin" else 1e6  # macOS counts bytes, and Linux kilobytes
    return peak / units_in_a_gigabyte


def print_line(name: str, values: Iterable[float]) -> None:
    print(f"{name:16}", *(f"{value:15.4f}" for value in values), flush=True)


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

    start = time.perf_counter()
    lines = []
    with quiet():
        for name, figures in tasks[args.task](args):
            if not lines:
                print(f"{'':16}", *(f"{column:>15}" for column in figures))
            print_line(name, figures.values())
            lines.append(list(figures.values()))
    if args.task != "scale":
        print_line("mean", np.mean(lines, axis=0))
    print(f"{time.perf_counter() - start:.0f} s on {torch.get_num_threads()} thread(s)")


if __name__ == "__main__":
    main()
