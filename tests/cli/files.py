"""The files that go into the command and come out of it."""

from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]
FILES = ["config.yaml", "model.ckpt", "report.html", "report.png", "run.json", "scores.csv"]


def frame(rows=200, seed=0):
    """A table whose last row is odd in its pressure."""
    table = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 3)), columns=["flow", "pressure", "heat"])
    table.loc[rows - 1, "pressure"] = 12
    return table.round(3).assign(fault=[0] * (rows - 1) + [1])


def scores(folder):
    return pd.read_csv(Path(folder, "scores.csv"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
