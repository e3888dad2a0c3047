"""Time and peak memory of read_table beside plain pandas, at a usual size and at ten times that.

Usage: python scripts/bench_reader.py [WORD]   (only the cases whose name holds WORD; needs Linux)
"""

import argparse
import functools
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_mcde.tables import read_table

WARM_UP_ROWS = 20
SHARE_OF_GAPS = 0.01

Reader = Callable[[Path], object]


@dataclass(frozen=True)
class Case:
    """A file at its usual size. An export has a title, semicolons, decimal commas, gaps, ids and a category."""

    name: str
    suffix: str
    rows: int
    columns: int
    is_export: bool = False


@dataclass(frozen=True)
class Cost:
    """The CPU time of one reading, and the rise of the process's peak memory."""

    seconds: float
    megabytes: float


CASES = [
    Case("CSV, numbers", ".csv", rows=100_000, columns=16),
    Case("CSV, export", ".csv", rows=100_000, columns=16, is_export=True),
    Case("CSV, wide", ".csv", rows=500, columns=768),
    Case("Parquet", ".parquet", rows=100_000, columns=16),
    Case("xlsx", ".xlsx", rows=2_000, columns=16),
]


def write(case: Case, path: Path, rows: int) -> None:
    """Write a file of random numbers."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, case.columns)).round(5)).add_prefix("x")
    if case.is_export:
        frame = frame.mask(random.random(frame.shape) < SHARE_OF_GAPS)
        frame = frame.assign(id=[f"r{row}" for row in range(rows)], site=random.choice(list("abc"), rows))
        path.write_text("Readings\n" + frame.to_csv(sep=";", decimal=",", index=False))
    else:
        writers = {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}
        writers[case.suffix](path, index=False)


def pandas_reader(case: Case) -> Reader:
    """Return pandas' reader, which is told the file's layout."""
    if case.is_export:
        return functools.partial(pd.read_csv, sep=";", decimal=",", skiprows=1)
    return {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": pd.read_excel}[case.suffix]


def megabytes(field: str) -> float:
    """Return this process's present memory (VmRSS) or its peak (VmHWM)."""
    status = Path("/proc/self/status").read_text()
    kilobytes = int(re.findall(rf"{field}:\s*(\d+)", status)[0])
    return kilobytes / 1024


def measure(read: Reader, warm_up: Path, path: Path) -> Cost:
    """Read a file on one thread, after a small one has paid for the imports."""
    pa.set_cpu_count(1)
    read(warm_up)
    memory_before = megabytes("VmRSS")
    start = time.process_time()
    read(path)
    return Cost(seconds=time.process_time() - start, megabytes=megabytes("VmHWM") - memory_before)


def measure_in_new_process(read: Reader, warm_up: Path, path: Path) -> Cost:
    """Give a reading a process of its own, so that the peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, read, warm_up, path).result()


def compare(case: Case, folder: Path) -> None:
    """Print a line of the table for each of the two sizes."""
    warm_up = folder / f"small{case.suffix}"
    path = folder / f"file{case.suffix}"
    write(case, warm_up, WARM_UP_ROWS)
    for rows in (case.rows, 10 * case.rows):
        write(case, path, rows)
        ours = measure_in_new_process(read_table, warm_up, path)
        theirs = measure_in_new_process(pandas_reader(case), warm_up, path)
        seconds = f"{ours.seconds:.2f} | {ours.seconds / theirs.seconds:.1f}"
        memory = f"{ours.megabytes:.0f} | {ours.megabytes / theirs.megabytes:.1f}"
        print(f"| {case.name} | {rows:,} x {case.columns} | {seconds} | {memory} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="", help="run only the cases whose name holds this")
    word = parser.parse_args().word

    print("| File | Rows x columns | Seconds | Over pandas | Peak MB | Over pandas |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            if word in case.name:
                compare(case, Path(folder))


if __name__ == "__main__":
    main()
