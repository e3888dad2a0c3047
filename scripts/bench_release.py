"""The working tree beside an earlier commit: times, and the default scorer's results.

    python scripts/bench_release.py REVISION --data DIR [--only speed anomalies]

The two trees take turns, in processes of their own on one thread, through the public interface only.
DIR has the folders tabular/ and embeddings/ with ADBench's .npz files. The times need no DIR.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from bench_reader import Case, write
from bench_speed import best_time, gaussian_points, isolated, log_kde_by, nudged
from common import adbench_sets, default_scores, novelty_split, print_header, print_row
from sklearn.metrics import roc_auc_score

import torch_mcde
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.tables import read_table

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 3  # processes for each tree, since a shared machine's speed drifts
BUDGET = 0.4  # seconds of repeats for one job in one process
PASS_POINTS = 20_000
PASS_DIMS = (2, 16, 64)
POINTS = 5_120  # for the other jobs: whole batches, and enough to take the back end of large data
DIM = 16
BATCH = 128
CSV_ROWS = 100_000


@dataclass(frozen=True)
class ScoredSet:
    """The default scorer's result on one data set."""

    name: str
    scores: np.ndarray
    auroc: float  # in percent


def unpack(revision: str, folder: Path) -> None:
    """Put the package as it was at `revision` into `folder`."""
    archive = folder / "package.zip"
    git = subprocess.run(["git", "archive", f"--output={archive}", "--", revision, "torch_mcde"], cwd=ROOT)
    if git.returncode != 0:
        raise SystemExit(f"git cannot give torch_mcde/ at the revision {revision!r}.")
    shutil.unpack_archive(archive, folder)


def run_in(tree: Path, function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)` from a new process that imports the package from `tree`."""
    sys.path.insert(0, str(tree))  # a spawned process starts with its parent's path
    try:
        return isolated(call_if_imported_from, tree, function, *args)
    finally:
        sys.path.remove(str(tree))


def call_if_imported_from(tree: Path, function: Callable[..., Any], *args: Any) -> Any:
    """Make sure that an installed copy has not taken the tree's place, which would compare it with itself."""
    if not Path(torch_mcde.__file__).is_relative_to(tree):
        raise RuntimeError(f"torch_mcde came from {torch_mcde.__file__}, and not from {tree}.")
    return function(*args)


def jobs(csv: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield the name of each job, and a function that does it once."""
    for dim in PASS_DIMS:
        points, bandwidth = gaussian_points(PASS_POINTS, dim, "cpu")
        one_pass = log_kde_by("ours", points, bandwidth)
        yield f"A pass, {PASS_POINTS:,} x {dim}", torch.no_grad()(one_pass)

    rows, _ = gaussian_points(POINTS + BATCH, DIM, "cpu")
    x, batch = rows.split(POINTS)
    size = f"{POINTS:,} x {DIM}"
    yield f"A default fit, {size}", lambda: MCDEDensity().fit(x)

    trained = MCDEDensity().fit(x)
    yield f"nll and backward, {size}", lambda: nudged(trained).nll().backward()

    query = torch.no_grad()(MCDEDensity().fit(x))
    yield f"A warm query of 1 row, {size}", lambda: query(batch[:1])
    yield f"A warm query of {BATCH} rows, {size}", lambda: query(batch)

    store = MCDEDensity().update(x, capacity=POINTS)
    batches = itertools.cycle(x.split(BATCH))  # the oldest rows come back, so the store never holds copies
    yield f"An update of {BATCH} rows, {size}", lambda: store.update(next(batches), capacity=POINTS)

    yield f"A default scorer's fit, {size}", lambda: OutlierScorer().fit(x)
    yield f"Reading a CSV file, {CSV_ROWS:,} x {DIM}", lambda: read_table(csv)


def time_jobs(csv: Path) -> dict[str, float]:
    """Return the least seconds that each job takes."""
    seconds = {}
    for name, job in jobs(csv):
        job()  # compiles, and fills the caches
        seconds[name], _ = best_time(job, "cpu", BUDGET)
    return seconds


def compare_speed(earlier: Path, revision: str) -> None:
    """Print the time of each job in both trees."""
    csv = earlier / "rows.csv"
    write(Case("CSV", ".csv", CSV_ROWS, DIM), csv, CSV_ROWS)
    rounds: dict[Path, list[dict[str, float]]] = {earlier: [], ROOT: []}
    for _ in range(ROUNDS):
        for tree in rounds:
            rounds[tree].append(run_in(tree, time_jobs, csv))

    print_header(
        "Milliseconds on one thread. The spread is a tree's slowest process over its quickest, for the less steady.",
        ["job", revision, "this tree", "ratio", "spread"],
    )
    for name in rounds[ROOT][0]:
        before = [1000 * seconds[name] for seconds in rounds[earlier]]
        after = [1000 * seconds[name] for seconds in rounds[ROOT]]
        ratio = min(after) / min(before)
        spread = max(max(times) / min(times) for times in (before, after))
        print_row([name, *(f"{value:.2f}" for value in (min(before), min(after), ratio, spread))])


def score_sets(data: Path) -> dict[str, list[ScoredSet]]:
    """Return the default scorer's results on every set, for each of the four settings."""
    results = {}
    for kind in ("tabular", "embeddings"):
        contaminated = []
        novelty = []
        for name, x, labels in adbench_sets(data / kind):
            contaminated.append(score_set(name, x, None, labels))
            novelty.append(score_set(name, *novelty_split(x, labels)))
        results[f"{kind}, contaminated"] = contaminated
        results[f"{kind}, novelty"] = novelty
    return results


def score_set(name: str, x: np.ndarray, new: np.ndarray | None, labels: np.ndarray) -> ScoredSet:
    scores = default_scores(x, new)
    return ScoredSet(name, scores, 100 * roc_auc_score(labels, scores))


def compare_anomalies(earlier: Path, revision: str, data: Path) -> None:
    """Print the mean AUROC of both trees, and how far their scores differ."""
    before = run_in(earlier, score_sets, data)
    after = run_in(ROOT, score_sets, data)
    print_header(
        "Mean AUROC of OutlierScorer in percent, on one shuffle",
        ["setting", "sets", revision, "this tree", "largest difference in scores", "on"],
    )
    for setting in before:
        means = [np.mean([result.auroc for result in results[setting]]) for results in (before, after)]
        pairs = zip(before[setting], after[setting], strict=True)
        differences = {old.name: np.abs(new.scores - old.scores).max() for old, new in pairs}
        largest = max(differences.values())
        where = max(differences, key=differences.__getitem__) if largest > 0 else ""
        print_row([setting, len(differences), *(f"{mean:.2f}" for mean in means), f"{largest:.1e}", where])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = ["speed", "anomalies"]
    parser.add_argument("revision", help="a commit, tag or branch")
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    if "anomalies" in args.only and args.data is None:
        parser.error("the anomalies need --data DIR. Give it, or --only speed.")

    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the new processes
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder)
        unpack(args.revision, earlier)
        if "anomalies" in args.only:  # first, so that a wrong DIR shows at once
            compare_anomalies(earlier, args.revision, args.data)
        if "speed" in args.only:
            compare_speed(earlier, args.revision)


if __name__ == "__main__":
    main()
