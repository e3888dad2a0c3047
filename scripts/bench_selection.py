"""Compare the two ways in which OutlierScorer chooses the rows to store, when it stores a tenth of them.

python scripts/bench_selection.py FOLDER [FOLDER ...]   # ADBench's .npz files, with X and y
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import adbench_sets, novelty_split, print_header, print_row
from sklearn.metrics import roc_auc_score

from torch_mcde import OutlierScorer

ALARM_RATE = 0.05
MIN_ROWS = 1000  # a tenth of fewer says little about large data
ROWS_PER_STORED = 10
SELECTIONS = ("random", "coreset")


def measure(x: np.ndarray, y: np.ndarray, selection: str) -> list[float]:
    """Return the AUROC on contaminated rows, that after a fit on normal rows, and that fit's false alarms."""
    contaminated = OutlierScorer(max_points=len(x) // ROWS_PER_STORED, selection=selection).fit(x)
    normal, new, labels = novelty_split(x, y)
    clean = OutlierScorer(
        novelty=True, alarm_rate=ALARM_RATE, max_points=len(normal) // ROWS_PER_STORED, selection=selection
    ).fit(normal)
    return [
        roc_auc_score(y, contaminated.fitted_scores()),
        roc_auc_score(labels, clean(new)),
        clean.predict(new[~labels]).float().mean().item(),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    warnings.filterwarnings("ignore", "Storing")
    for folder in parser.parse_args().folders:
        sets = [(x, y) for _, x, y in adbench_sets(folder) if len(x) >= MIN_ROWS]
        print_header(f"{folder.name}: means of {len(sets)} sets", ["", "Contaminated", "Novelty", "False alarms"])
        for selection in SELECTIONS:
            means = np.mean([measure(x, y, selection) for x, y in sets], axis=0)
            print_row([selection, *(f"{100 * mean:.1f}" for mean in means)])


if __name__ == "__main__":
    main()
