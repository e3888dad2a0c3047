"""Reproduce the figures and tables of De Simone and Morandini (arXiv:2009.03937).

    python scripts/reproduce_paper.py --data DIR [--full] [--only table1 ...]

DIR holds the CSV files of Tables 1 and 2. Without it, the tables are left out.
"""

import argparse
import itertools
import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import print_header, print_row
from scipy import stats
from sklearn.metrics import roc_auc_score

from torch_mcde import MCDEDensity, OutlierScorer

# The paper's AUCs for MCDE. Table 1: k = 5, 10, 20. Table 2: c = .9, .95, .98 at k = √N, then at 3√N.
TABLE_1 = {
    "breast-cancer": (0.95, 0.96, 0.96),
    "pen-local": (0.98, 0.98, 0.98),
    "pen-global": (0.70, 0.86, 0.95),
    "satellite": (0.79, 0.80, 0.92),
}
TABLE_2 = {
    "ionosphere": (0.93, 0.95, 0.98, 0.93, 0.95, 0.98),
    "heart": (0.63, 0.74, 0.84, 0.70, 0.74, 0.82),
    "iris": (0.74, 0.84, 0.78, 0.83, 0.86, 0.78),
    "parkinson": (0.42, 0.50, 0.58, 0.43, 0.51, 0.57),
    "transfusion": (0.61, 0.74, 0.77, 0.61, 0.73, 0.74),
    "vehicle": (0.78, 0.85, 0.87, 0.77, 0.83, 0.85),
    "cmc": (0.43, 0.48, 0.46, 0.40, 0.45, 0.43),
    "yeast": (0.47, 0.48, 0.53, 0.48, 0.51, 0.56),
    "pc1": (None, 0.70, 0.72, None, 0.71, 0.72),
}
LAWS = {"χ²(5)": [stats.chi2(5)], "mixture": [stats.norm(0, 2**0.5), stats.norm(8, 3**0.5)]}
SYNTHETIC = [
    (450, stats.norm(4, 0.5**0.5), 50, stats.loglaplace(2, loc=1)),
    (180, stats.expon(), 20, stats.norm(5, 1)),
    (950, stats.gamma(2), 50, stats.gamma(12)),
]
KDE = {"interpolation": "kde", "movement_bias": 0.0}


@dataclass
class Grid:
    sizes: dict[int, tuple[int, ...]]  # for each dimension
    repeats: int
    draws: int


QUICK = Grid({3: (100, 500, 2000), 4: (100, 500, 2000), 5: (100, 500), 6: (100, 250)}, repeats=3, draws=3)
FULL = Grid(
    {
        3: (100, 250, 500, 1000, 2000, 4000),
        4: (100, 250, 500, 1000, 2000, 4000),
        5: (100, 250, 500, 1000, 2000),
        6: (100, 250, 500, 1000),
    },
    repeats=8,
    draws=10,
)


def draw(law: str, n: int, dim: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rows with independent coordinates, and the true density at them."""
    parts = LAWS[law]
    x = np.choose(rng.integers(len(parts), size=(n, dim)), [p.rvs((n, dim), random_state=rng) for p in parts])
    return x, np.mean([p.pdf(x) for p in parts], axis=0).prod(1)


def emse(density: MCDEDensity, truth: np.ndarray) -> float:
    """Equation 2.9."""
    return float(np.mean((density.fitted_log_prob().exp().numpy() - truth) ** 2))


def errors(law: str, n: int, dim: int, repeats: int) -> dict[str, np.ndarray]:
    """Steps (b) and (c) of section 2.4: choose bandwidths on two samples, then test on fresh ones."""
    rng = np.random.default_rng([n, dim])
    training = [draw(law, n, dim, rng)[0] for _ in range(2)]
    h_cv = np.mean([MCDEDensity(bandwidth="cv", **KDE).fit(x).bandwidth.item() for x in training])
    h_nll = np.mean([MCDEDensity(interpolation="linear").fit(x).bandwidth.item() for x in training])
    found: dict[str, list[float]] = {"KDE": [], "f1": [], "f2": [], "f2, nll": []}
    for _ in range(repeats):
        x, truth = draw(law, n, dim, rng)
        found["KDE"].append(emse(MCDEDensity(bandwidth=h_cv, **KDE).fit(x), truth))
        found["f1"].append(emse(MCDEDensity(bandwidth=h_cv, interpolation="kde").fit(x), truth))
        linear = MCDEDensity(bandwidth=h_cv, interpolation="linear").fit(x)
        found["f2"].append(emse(linear, truth))
        linear.log_bandwidth.fill_(math.log(h_nll))  # keeps the triangulation
        found["f2, nll"].append(emse(linear, truth))
    return {name: np.array(values) for name, values in found.items()}


def densities(grid: Grid, out: Path) -> None:
    """Figures 1, 2 and 4."""
    print_header("P = EMSE of the KDE / EMSE of ours", ["law", "D", "N", "f2, nll", "f2, cv", "f1, cv"])
    results = {}
    for law, (dim, sizes) in itertools.product(LAWS, grid.sizes.items()):
        results[law, dim] = runs = [errors(law, n, dim, grid.repeats) for n in sizes]
        for n, run in zip(sizes, runs, strict=True):
            print_row([law, dim, n, *(f"{run['KDE'].mean() / run[k].mean():.2f}" for k in ("f2, nll", "f2", "f1"))])

    def curve(axis: plt.Axes, law: str, dim: int, name: str, unit: float, label: str, ratio: bool = False) -> None:
        mean = np.array([run[name].mean() for run in results[law, dim]])
        error = np.array([2 * stats.sem(run[name]) for run in results[law, dim]]) / mean
        y = np.array([run["KDE"].mean() for run in results[law, dim]]) / mean if ratio else mean / unit
        axis.errorbar(grid.sizes[dim], y, y * np.minimum(error, 0.9), marker="o", markersize=3, capsize=2, label=label)
        axis.set(xscale="log", yscale="linear" if ratio else "log")

    for name, file, title in (
        ("f2, nll", "nll", "its own nll bandwidth"),
        ("f2", "cv", "the KDE's bandwidth"),
    ):
        figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
        for (top, bottom), law in zip(axes.T, LAWS, strict=True):
            for dim in grid.sizes:
                curve(top, law, dim, name, results[law, dim][0][name].mean(), f"D = {dim}")
                curve(bottom, law, dim, name, 1.0, f"D = {dim}", ratio=True)
            top.set(title=law, ylabel="EMSE / EMSE at N = 100")
            bottom.set(xlabel="N", ylabel="P (above 1: better than the KDE)")
            bottom.axhline(1, color="grey", linewidth=0.8)
        axes[0, 0].legend()
        figure.suptitle(f"Linear MCDE with {title}; bars are two standard errors")
        figure.savefig(out / f"paper_{file}.png", dpi=80)
    figure, axes = plt.subplots(2, len(grid.sizes), figsize=(12, 5.5), sharex=True, layout="constrained")
    for axis, (law, dim) in zip(axes.flat, results, strict=True):
        for name in ("KDE", "f1", "f2"):
            curve(axis, law, dim, name, 1.0, name)
        axis.set_title(f"{law}, D = {dim}")
    axes[0, 0].legend()
    figure.supxlabel("N")
    figure.supylabel("EMSE, all with the KDE's bandwidth")
    figure.savefig(out / "paper_estimators.png", dpi=80)


def local_aucs(x: np.ndarray, labels: np.ndarray, ks: list[int], interpolation: str) -> list[float]:
    """Return the AUC of the local score for each k, at the nll bandwidth."""
    h = MCDEDensity(interpolation=interpolation).fit(x).bandwidth.item()
    # The score needs only π at this bandwidth, so the interpolation need not be built again for each k.
    scorers = (
        OutlierScorer(MCDEDensity(bandwidth=h, sharpness=1), method="local", k=k, novelty=True).fit(x) for k in ks
    )
    return [roc_auc_score(labels, scorer.fitted_scores()) for scorer in scorers]


def synthetic(grid: Grid, out: Path) -> None:
    """Figure 3."""
    ks = [5, 10, 20, 35, 50, 75, 100, 150]
    print_header("Synthetic outliers, AUC", ["set", "D", *(f"k = {k}" for k in ks)])
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    for index, (axis, (n_in, inliers, n_out, outliers)) in enumerate(zip(axes, SYNTHETIC, strict=True), 1):
        for dim in (2, 4, 6):
            rng = np.random.default_rng([index, dim])
            x = np.vstack([inliers.rvs((n_in, dim), random_state=rng), outliers.rvs((n_out, dim), random_state=rng)])
            aucs = local_aucs(x, np.arange(len(x)) >= n_in, ks, "linear")
            print_row([index, dim, *(f"{auc:.2f}" for auc in aucs)])
            axis.plot(ks, aucs, marker="o", markersize=3, label=f"D = {dim}")
        axis.axvspan(0, n_out, color="0.9")
        axis.set(title=f"Set {index} (grey: k below the outliers' count)", xlabel="k", xlim=(0, 155))
    axes[0].set_ylabel("AUC")
    axes[0].legend()
    figure.savefig(out / "paper_outliers.png", dpi=80)


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    cells = np.loadtxt(folder / f"{name}.csv", delimiter=",", dtype=str, quotechar='"')
    x = cells[:, :-1].astype(np.float64)
    numbered = (x[:, 0] == np.arange(1, len(x) + 1)).all()  # a column of row numbers is no feature
    return x[:, int(numbered) :], cells[:, -1] == "o"


def table1(folder: Path) -> None:
    print_header("Table 1: our AUC (the paper's)", ["set", "k = 5", "k = 10", "k = 20"])
    gaps = []
    for name, theirs in TABLE_1.items():
        ours = local_aucs(*load(folder, name), [5, 10, 20], "nearest")
        gaps += list(np.subtract(ours, theirs))
        print_row([name, *(f"{a:.3f} ({b:.2f})" for a, b in zip(ours, theirs, strict=True))])
    print(f"\nOurs minus the paper's: mean {np.mean(gaps):+.3f}, lowest {min(gaps):+.3f}")


def table2(folder: Path, draws: int) -> None:
    shares = (0.9, 0.95, 0.98)
    header = [f"{k}, c = {c}" for k in ("√N", "3√N") for c in shares]
    print_header(f"Table 2: our mean AUC ± its spread over {draws} draws (the paper's)", ["set", *header])
    gaps = []
    for name, theirs in TABLE_2.items():
        (x, outlier), cells, rng = load(folder, name), ["-"] * 6, np.random.default_rng(0)
        for column, c in enumerate(shares):
            if theirs[column] is None:
                continue
            count, aucs = round((~outlier).sum() * (1 - c) / c), []
            for _ in range(draws):
                rows = np.r_[np.flatnonzero(~outlier), rng.choice(np.flatnonzero(outlier), count, replace=False)]
                ks = [round(factor * len(rows) ** 0.5) for factor in (1, 3)]
                aucs.append(local_aucs(x[rows], outlier[rows], ks, "linear" if x.shape[1] <= 6 else "nearest"))
            for at, values in zip((column, column + 3), np.transpose(aucs), strict=True):
                cells[at] = f"{values.mean():.2f} ± {values.std(ddof=1):.2f} ({theirs[at]:.2f})"
                gaps.append(values.mean() - theirs[at])
        print_row([name, *cells])
    print(f"\nOurs minus the paper's: mean {np.mean(gaps):+.3f}, from {min(gaps):+.2f} to {max(gaps):+.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = ["densities", "synthetic", "table1", "table2"]
    parser.add_argument("--data", type=Path, help="the folder of the tables' CSV files")
    parser.add_argument("--full", action="store_true", help="more sizes and repeats")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="the folder for the figures")
    args = parser.parse_args()
    grid = FULL if args.full else QUICK
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_grad_enabled(False)
    warnings.filterwarnings("once", "The normaliser is uncertain")
    for part in args.only:
        if part in ("densities", "synthetic"):
            (densities if part == "densities" else synthetic)(grid, args.out)
        elif args.data is None:
            print(f"\n{part} is left out: it needs --data.")
        elif part == "table1":
            table1(args.data)
        else:
            table2(args.data, grid.draws)


if __name__ == "__main__":
    main()
