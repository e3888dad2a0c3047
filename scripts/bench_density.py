"""The default density beside a whitened KDE and a Gaussian mixture.

    python scripts/bench_density.py --data DIR [--only tables ratio mass]

DIR holds ADBench's tables as .npz files. Their labels are not used.
"""

import argparse
import itertools
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from common import adbench_sets, print_header, print_row
from scipy import linalg, optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from torch_mcde import MCDEDensity

VARIANTS = {"default": {}, "per_dimension": {"per_dimension": True}, "local": {"preprocess": "local"}}


class WhitenedKDE:
    """The peer, in dense float64, with the bandwidth that maximises the leave-one-out likelihood."""

    def __init__(self, x: np.ndarray) -> None:
        self.mean, self.root = x.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))
        self.z = self.whiten(x)
        squares = torch.cdist(self.z, self.z).square().fill_diagonal_(math.inf)
        found = optimize.minimize_scalar(lambda t: -self.log_sum(squares, t).mean(), bounds=(-7, 2))
        self.log_h = found.x

    def whiten(self, x: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(linalg.solve_triangular(self.root, (x - self.mean).T, lower=True).T)

    def log_sum(self, squares: torch.Tensor, log_h: float) -> np.ndarray:
        n, dim = self.z.shape
        constant = math.log(n) + dim * (log_h + math.log(2 * math.pi) / 2) + np.log(self.root.diagonal()).sum()
        return (squares / (-2 * math.exp(2 * log_h))).logsumexp(1).numpy() - constant

    def log_prob(self, q: np.ndarray) -> np.ndarray:
        return self.log_sum(torch.cdist(self.whiten(q), self.z).square(), self.log_h)


def mixture_by_bic(x: np.ndarray) -> GaussianMixture:
    fits = [GaussianMixture(k, random_state=0).fit(x) for k in (1, 2, 3, 5, 8, 12, 20) if k < len(x) / 10]
    return min(fits, key=lambda fit: fit.bic(x))


def halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the distinct rows, standardise, and drop the columns that would make a covariance singular."""
    train, test = np.array_split(np.random.default_rng(0).permutation(np.unique(x, axis=0)), 2)
    varied = train.std(0) > 0
    train, test = ((part - train.mean(0))[:, varied] / train.std(0)[varied] for part in (train, test))
    _, r, order = linalg.qr(train, mode="economic", pivoting=True)
    kept = np.sort(order[: (abs(r.diagonal()) > 1e-4 * abs(r[0, 0])).sum()])
    return train[:, kept], test[:, kept]


def tables(folder: Path) -> None:
    header = ["set", "N", "D", "KDE", *(f"{name} - KDE" for name in [*VARIANTS, "mixture"]), "β", "seconds"]
    print_header("Held-out log-likelihood, nats a row", header)
    gains = []
    for name, x, _ in adbench_sets(folder):
        train, test = halves(x)
        kde = WhitenedKDE(train).log_prob(test).mean()
        start = time.perf_counter()
        density = MCDEDensity().fit(train)
        seconds = time.perf_counter() - start
        fits = [MCDEDensity(**options).fit(train) if options else density for options in VARIANTS.values()]
        gains.append([*(fit(test).mean().item() - kde for fit in fits), mixture_by_bic(train).score(test) - kde])
        cells = [f"{kde:.2f}", *(f"{gain:+.2f}" for gain in gains[-1]), f"{density.sharpness:.2f}", f"{seconds:.1f}"]
        print_row([name.partition("_")[2], *train.shape, *cells])
    for summary in (np.mean, np.median, np.min):
        print_row([f"**{summary.__name__}**", "", "", "", *(f"{gain:+.3f}" for gain in summary(gains, axis=0)), "", ""])


def ratio(n: int = 2000, repeats: int = 8) -> None:
    print_header(f"P on χ²(5), N = {n:,}, {repeats} samples", ["D", "at the stored points", "at fresh points"])
    law = stats.chi2(5)
    for dim in (2, 4, 6):
        errors = np.zeros((2, 2))
        for seed in range(repeats):
            x, q = law.rvs((2, n, dim), random_state=seed)
            density, kde = MCDEDensity().fit(x), WhitenedKDE(x)
            for row, (at, ours) in zip(errors, ((x, density.fitted_log_prob()), (q, density(q))), strict=True):
                row += [np.mean((np.exp(f) - law.pdf(at).prod(1)) ** 2) for f in (kde.log_prob(at), ours.numpy())]
        print_row([dim, *(f"{theirs / ours:.2f}" for theirs, ours in errors)])


def independent_mass(density: MCDEDensity, x: np.ndarray, n: int = 400_000) -> tuple[float, float]:
    """Integrate by importance sampling from unmoved kernels of three widths, drawn and summed here."""
    frame, rng = WhitenedKDE(x), np.random.default_rng(1)
    narrowest = density.bandwidth.item() / density.sharpness.item() ** 0.5
    widths, weights = [narrowest * factor for factor in (0.6, 0.9, 1.1)], []
    for width in itertools.islice(itertools.cycle(widths), 3 * (n // 6000)):
        q = x[rng.integers(len(x), size=2000)] + width * rng.standard_normal((2000, x.shape[1])) @ frame.root.T
        squares = torch.cdist(frame.whiten(q), frame.z).square()
        log_g = np.logaddexp.reduce([frame.log_sum(squares, math.log(w)) for w in widths]) - math.log(3)
        weights.append(np.exp(density(q).numpy() - log_g))
    return float(np.mean(weights)), float(stats.sem(np.ravel(weights)))


def mass(folder: Path | None) -> None:
    print_header("Mass in 16 dimensions, by an independent estimate", ["data", "β", "mass"])
    rng = np.random.default_rng(0)
    sets = {"normal": rng.standard_normal((1000, 16)), "χ²(5)": rng.chisquare(5, (1000, 16))}
    if folder:
        sets |= {name: halves(x)[0] for name, x, _ in adbench_sets(folder, limit=2000) if x.shape[1] == 16}
    for name, x in sets.items():
        density = MCDEDensity().fit(x)
        print_row([name, f"{density.sharpness:.2f}", "{:.3f} ± {:.3f}".format(*independent_mass(density, x))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = ["tables", "ratio", "mass"]
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", ConvergenceWarning)
    if "tables" in args.only:
        tables(args.data or parser.error("the tables need --data"))
    if "ratio" in args.only:
        ratio()
    if "mass" in args.only:
        mass(args.data)


if __name__ == "__main__":
    main()
