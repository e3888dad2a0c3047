"""Time and peak memory of read_table beside plain pandas, at a usual size and at ten times that.

Usage: python scripts/bench_reader.py [WORD]   (only the cases whose name holds WORD; needs Linux)
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_mcde.tables import read_table

# name: suffix, usual rows, columns
CASES = {
    "CSV, numbers": (".csv", 100_000, 16),
    "CSV, export": (".csv", 100_000, 16),
    "CSV, wide": (".csv", 500, 768),
    "Parquet": (".parquet", 100_000, 16),
    "xlsx": (".xlsx", 2_000, 16),
}


def write(case: str, path: Path, rows: int, columns: int) -> None:
    """Write random numbers. An export adds a title, semicolons, decimal commas, ids, a category and gaps."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, columns)).round(5)).add_prefix("x")
    if case == "CSV, export":
        frame = frame.mask(random.random(frame.shape) < 0.01)
        frame = frame.assign(id=[f"r{row}" for row in range(rows)], site=random.choice(list("abc"), rows))
        path.write_text("Readings\n" + frame.to_csv(sep=";", decimal=",", index=False))
    else:
        {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}[path.suffix](path, index=False)


def memory(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(case: str, reader: str, warm_up: Path, path: Path) -> None:
    """Print the seconds and the extra megabytes that one reading takes on one thread."""
    pa.set_cpu_count(1)
    told = {"sep": ";", "decimal": ",", "skiprows": 1} if case == "CSV, export" else {}
    plain = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": pd.read_excel}[path.suffix]
    read = read_table if reader == "ours" else lambda file: plain(file, **told)
    read(warm_up)
    before, start = memory("VmRSS"), time.process_time()
    read(path)
    print(time.process_time() - start, memory("VmHWM") - before)


def main(word: str = "") -> None:
    print("| File | Rows x columns | Seconds | Over pandas | Peak MB | Over pandas |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for case, (suffix, usual, columns) in CASES.items():
            warm_up, path = Path(folder, "small" + suffix), Path(folder, "file" + suffix)
            write(case, warm_up, 20, columns)
            for rows in (usual, 10 * usual) if word in case else ():
                write(case, path, rows, columns)
                ours, plain = (
                    np.array(subprocess.check_output([sys.executable, __file__, case, x, warm_up, path]).split(), float)
                    for x in ("ours", "pandas")
                )
                figures = f"{ours[0]:.2f} | {ours[0] / plain[0]:.1f} | {ours[1]:.0f} | {ours[1] / plain[1]:.1f}"
                print(f"| {case} | {rows:,} x {columns} | {figures} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 5:  # each reading gets a process of its own, so that the peak is its own
        measure(*sys.argv[1:3], *map(Path, sys.argv[3:]))
    else:
        main(*sys.argv[1:])
