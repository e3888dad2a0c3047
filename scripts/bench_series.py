"""Anomalies in series, beside the nearest window and an isolation forest on windows; and a million readings.

    python scripts/bench_series.py FOLDER    # CSV files with timestamp, value and label
    python scripts/bench_series.py --million

No method sees a label, and each has one setting for all series.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import print_header, print_row
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

from torch_mcde import OutlierScorer, SeriesScorer

PEER_WINDOW = 64
FOREST_SEEDS = 3


def nearest_window(windows: np.ndarray) -> np.ndarray:
    """Return each window's distance to the nearest one that it does not overlap."""
    x = torch.tensor(windows)
    places = torch.arange(len(x))
    distances = []
    for block in places.split(1024):
        overlaps = (block[:, None] - places).abs() < x.shape[1]
        distances.append(torch.cdist(x[block], x).masked_fill(overlaps, torch.inf).amin(1))
    return torch.cat(distances).numpy()


def isolation_forest(windows: np.ndarray) -> np.ndarray:
    forests = [IsolationForest(random_state=seed).fit(windows) for seed in range(FOREST_SEEDS)]
    return -np.mean([forest.score_samples(windows) for forest in forests], axis=0)


def windows_of(values: np.ndarray, window: int) -> np.ndarray:
    return sliding_window_view((values - values.mean()) / values.std(), window)


def on_windows(method: Callable[[np.ndarray], np.ndarray], values: np.ndarray, window: int) -> np.ndarray:
    """Give each reading the mean score of the windows that hold it."""
    scores = method(windows_of(values, window))
    box = np.ones(window)
    return np.convolve(scores, box) / np.convolve(np.ones_like(scores), box)


def scores_of(frame: pd.DataFrame) -> tuple[dict[str, np.ndarray], int]:
    """Return each method's scores, and the window that was chosen. The peers also get that window."""
    scorer = SeriesScorer().fit(frame[["timestamp", "value"]], time="timestamp")
    values = frame["value"].to_numpy(float)
    scores = {"SeriesScorer": scorer.fitted_scores().numpy()}
    for name, window in ((PEER_WINDOW, PEER_WINDOW), ("same", scorer.fitted_window)):
        scores[f"nearest window ({name})"] = on_windows(nearest_window, values, window)
        scores[f"isolation forest ({name})"] = on_windows(isolation_forest, values, window)
    distances = nearest_window(windows_of(values, PEER_WINDOW))
    highest = sliding_window_view(np.pad(distances, PEER_WINDOW - 1), PEER_WINDOW).max(1)
    scores[f"nearest window ({PEER_WINDOW}, a reading's highest)"] = highest
    scores["rows alone"] = OutlierScorer().fit(values).fitted_scores().numpy()
    return scores, scorer.fitted_window


def compare(folder: Path) -> None:
    paths = sorted(folder.glob("*.csv"))
    if not paths:
        raise SystemExit(f"{folder} holds no .csv files; docs/benchmarks.md says where to get them.")
    aurocs = []
    precisions = []
    for path in paths:
        frame = pd.read_csv(path)
        scores, window = scores_of(frame)
        if not aurocs:
            print_header("AUROC", ["series", "window", *scores])
        aurocs.append([roc_auc_score(frame["label"], found) for found in scores.values()])
        precisions.append([average_precision_score(frame["label"], found) for found in scores.values()])
        print_row([path.stem, window, *(f"{auroc:.3f}" for auroc in aurocs[-1])])

    leads = np.array(aurocs)[:, :1] - aurocs
    errors = leads.std(0, ddof=1) / np.sqrt(len(paths))
    print_header(f"Means over {len(paths)} series", ["method", "AUROC", "average precision", "our lead in AUROC"])
    for place, name in enumerate(scores):
        lead = f"{leads[:, place].mean():+.3f} ± {errors[place]:.3f}" if place else ""
        print_row([name, f"{np.mean(aurocs, 0)[place]:.3f}", f"{np.mean(precisions, 0)[place]:.3f}", lead])


def write_readings(path: Path, *, series: int, columns: int) -> None:
    """Write a million readings, a minute apart in each series, with a daily cycle and noise."""
    minutes = np.tile(np.arange(1_000_000 // series), series)
    frame = pd.DataFrame({"time": pd.Timestamp("2023-01-01") + pd.to_timedelta(minutes, "min")})
    if series > 1:
        frame["machine"] = np.repeat([f"m{number}" for number in range(series)], len(minutes) // series)
    noise = np.random.default_rng(0).normal(size=(columns, len(minutes)))
    for column in range(columns):
        frame[f"sensor {column}"] = (5 * np.sin(2 * np.pi * minutes / 1440 + column) + noise[column]).round(3)
    frame.to_csv(path, index=False)


def million() -> None:
    """Time the whole command, with its report, in a process of its own."""
    print_header("A million readings", ["series", "columns", "seconds", "CPU seconds", "peak GB", "report, MB"])
    for series, columns in ((1, 1), (1, 5), (100, 1)):
        with tempfile.TemporaryDirectory() as scratch:
            file, out = Path(scratch, "readings.csv"), Path(scratch, "run")
            write_readings(file, series=series, columns=columns)
            flags = ["--time", "time", "--out", str(out), *(["--series", "machine"] if series > 1 else [])]
            start = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "torch_mcde", "detect", file, *flags], stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            if status:
                raise SystemExit("The command failed.")
            report = sum(path.stat().st_size for path in out.glob("report.*"))
        cpu_seconds = usage.ru_utime + usage.ru_stime
        gigabytes = usage.ru_maxrss * 1024 / 1e9  # Linux counts in KiB
        print_row([series, columns, f"{seconds:.0f}", f"{cpu_seconds:.0f}", f"{gigabytes:.2f}", f"{report / 1e6:.1f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--million", action="store_true")
    args = parser.parse_args()
    if args.folder is None and not args.million:
        parser.error("give a FOLDER, or --million")
    if args.folder is not None:
        compare(args.folder)
    if args.million:
        million()
