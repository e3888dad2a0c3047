"""The working tree beside an earlier commit: times, and the default scorer's results.

    python scripts/bench_release.py REVISION --data DIR [--only speed anomalies]

The two trees take turns, in processes of their own on one thread, through the public interface only.
DIR has the folders tabular/ and embeddings/ with ADBench's .npz files. The times need no DIR.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from bench_reader import Case, write
from bench_speed import best_time, gaussian_points, log_kde_by, nudged
from common import adbench_sets, default_scores, novelty_split, print_header, print_row
from sklearn.metrics import roc_auc_score

import torch_mcde
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.tables import read_table

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 11  # turns of each tree at one job
TURN = 0.05  # seconds of repeats in one turn
PASS_POINTS = 20_000
PASS_DIMS = (2, 16, 64)
POINTS = 5_120  # for the other jobs: whole batches, and enough to take the back end of large data
DIM = 16
BATCH = 128
CSV_ROWS = 100_000

PREPARED: dict[str, Callable[[], object]] = {}  # a worker's jobs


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


def check_imported_from(tree: Path) -> None:
    """Make sure that an installed copy has not taken the tree's place, which would compare it with itself."""
    if not Path(torch_mcde.__file__).is_relative_to(tree):
        raise RuntimeError(f"torch_mcde came from {torch_mcde.__file__}, and not from {tree}.")


def run_in(tree: Path, function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)` from a new process that imports the package from `tree`."""
    with worker_in(tree) as worker:
        return worker.submit(function, *args).result()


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


def prepare_jobs(csv: Path) -> list[str]:
    """Set the jobs up in this process, and return their names."""
    torch.set_num_threads(1)
    PREPARED.update(jobs(csv))
    return list(PREPARED)


def time_job(name: str) -> float:
    """Return the least seconds that a prepared job takes in one short turn."""
    seconds, _ = best_time(PREPARED[name], "cpu", TURN)
    return seconds


@contextlib.contextmanager
def worker_in(tree: Path) -> Iterator[ProcessPoolExecutor]:
    """Give a process that imports the package from `tree`, and lives for all jobs."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as worker:
        sys.path.insert(0, str(tree))  # a spawned process starts with its parent's path
        try:
            worker.submit(check_imported_from, tree).result()
        finally:
            sys.path.remove(str(tree))
        yield worker


def compare_speed(earlier: Path, revision: str) -> None:
    """Print the time of each job in both trees. They take short turns, so that the machine's drift hits both alike."""
    csv = earlier / "rows.csv"
    write(Case("CSV", ".csv", CSV_ROWS, DIM), csv, CSV_ROWS)
    print_header(
        "Median milliseconds on one thread, and the median ratio of neighbouring turns with its quartiles",
        ["job", revision, "this tree", "ratio", "quartiles"],
    )
    with worker_in(earlier) as before, worker_in(ROOT) as after:
        before.submit(prepare_jobs, csv).result()
        for name in after.submit(prepare_jobs, csv).result():
            turns = [[worker.submit(time_job, name).result() for worker in (before, after)] for _ in range(1 + ROUNDS)]
            times = 1000 * np.array(turns[1:])  # the first turn compiles, and fills the caches
            low, ratio, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
            print_row([name, *(f"{ms:.2f}" for ms in np.median(times, 0)), f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"])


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
