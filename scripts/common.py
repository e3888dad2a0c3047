"""What the benchmarks share: tables in Markdown, the public data sets, and how they are split and scored."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torch_mcde import OutlierScorer


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(title: str, cells: list[str]) -> None:
    print(f"\n{title}\n")
    print_row(cells)
    print("|" + "---|" * len(cells))


def adbench_sets(folder: Path, seed: int = 0, limit: int | None = 5000) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each archive's name, rows and labels: shuffled, at most ``limit`` rows, at least 5 anomalies."""
    for path in _archives(folder):
        with np.load(path) as archive:
            x, y = archive["X"], archive["y"].astype(bool)
        order = np.random.default_rng(seed).permutation(len(x))
        first = order[y[order]][:5]
        rows = np.concatenate([first, order[~np.isin(order, first)]])[:limit]
        rows = np.random.default_rng(seed).permutation(rows)
        yield path.stem, x[rows].astype(np.float64), y[rows]


def oddbench_sets(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each archive's name, its normal training rows, and its test rows with their labels."""
    for path in _archives(folder):
        with np.load(path) as archive:
            train, test = (archive[part].astype(np.float64) for part in ("train", "test"))
            yield path.stem, train, test, archive["test_labels"].astype(bool)


def _archives(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"{folder} holds no .npz files; docs/benchmarks.md says where to get them.")
    return paths


def novelty_split(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return half of the normal rows, then all other rows with their labels."""
    fitted = np.flatnonzero(~y)[: (~y).sum() // 2]
    return x[fitted], np.delete(x, fitted, axis=0), np.delete(y, fitted)


def default_scores(x: np.ndarray, new: np.ndarray | None) -> np.ndarray:
    """Return the default scorer's scores of new rows against normal rows `x` or, without any, of `x` itself."""
    if new is None:
        return OutlierScorer().fit(x).fitted_scores().numpy()
    return OutlierScorer(novelty=True).fit(x)(new).numpy()
