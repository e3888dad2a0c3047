"""`AdaptiveDensity` beside a tuned Gaussian mixture, a spline flow and scikit-learn's KNNImputer.

    python scripts/bench_adaptive.py --data DIR [--only likelihood speed questions mass scale novelty]

DIR/tabular holds ADBench's tables, and DIR/oddbench those of OddBench. Only `novelty` uses their labels.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from bench_speed import isolated, peak_megabytes
from common import adbench_sets, default_scores, novelty_split, oddbench_sets, print_header, print_row
from likelihood_peers import flow_log_likelihood, likelihood_tables, tuned_mixture
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import KNNImputer
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

from torch_mcde import AdaptiveDensity, MCDEDensity

ASKED_ROWS = 200  # of the held-out half, for intervals and gaps
ASKED_COLUMNS = 5  # at most, for intervals
GAP_SHARE = 0.2
MASS_PAIRS = 60_000_000  # of importance samples and fitted rows


def likelihood(folder: Path, seed: int) -> None:
    header = ["set", "N", "D", "mixture", "ours", "flow", "MCDEDensity"]
    print_header("Held-out log-likelihood, nats a row: the mixture's, and gains over it", header)
    lines = []
    for name, train, test in likelihood_tables(folder / "tabular", seed):
        base = tuned_mixture(train).model.score(test)
        ours, chain = (kind().fit(train)(test).mean().item() for kind in (AdaptiveDensity, MCDEDensity))
        lines.append([value - base for value in (ours, flow_log_likelihood(train, test), chain)])
        print_row([name, *train.shape, f"{base:.2f}", *(f"{gain:+.2f}" for gain in lines[-1])])
    print_row(["**median**", "", "", "", *(f"{gain:+.2f}" for gain in np.median(lines, axis=0))])
    ours, flow, _ = np.array(lines).T
    print(f"\nAbove the mixture on {(ours > 0).sum()} of {len(lines)}, and above the flow on {(ours > flow).sum()}.")


def speed(folder: Path, seed: int) -> None:
    header = ["set", "fit, CPU seconds", "over the tuning", "over its powers of two", "a query, ms"]
    print_header("Beside the mixture's tuning", header)
    AdaptiveDensity().fit(torch.randn(50, 2))
    lines = []
    for name, train, test in likelihood_tables(folder / "tabular", seed):
        mixture = tuned_mixture(train)
        start = time.process_time()
        density = AdaptiveDensity().fit(train)
        seconds = time.process_time() - start
        density(test)
        query = (time.process_time() - start - seconds) / len(test)
        lines.append([seconds, seconds / mixture.seconds, seconds / mixture.short_seconds, 1e3 * query])
        print_row([name, *(f"{value:.2f}" for value in lines[-1])])
    for summary in (np.min, np.median, np.max):
        print_row([f"**{summary.__name__}**", *(f"{value:.2f}" for value in summary(lines, axis=0))])


def questions(folder: Path, seed: int) -> None:
    header = ["set", "90% covers", "RMSE", "KNNImputer's", "MAE", "KNNImputer's", "seconds, intervals", "seconds, gaps"]
    print_header(f"Prediction intervals, and gaps in {GAP_SHARE:.0%} of the cells", header)
    lines = []
    for name, train, test in likelihood_tables(folder / "tabular", seed):
        rng = np.random.default_rng(seed)
        density = AdaptiveDensity().fit(train)
        test = test[:ASKED_ROWS]

        start = time.process_time()
        covered = []
        for column in rng.permutation(test.shape[1])[:ASKED_COLUMNS]:
            low, high = density.conditional(column, given=test).quantile([0.05, 0.95]).numpy()
            covered.append((low <= test[:, column]) & (test[:, column] <= high))
        middle = time.process_time()
        gaps = rng.random(test.shape) < GAP_SHARE
        holed = np.where(gaps, np.nan, test)
        ours = (density.impute(holed).numpy() - test)[gaps]
        seconds = [middle - start, time.process_time() - middle]

        theirs = (KNNImputer().fit(train).transform(holed) - test)[gaps]
        rmse = [np.sqrt(np.mean(errors**2)) for errors in (ours, theirs)]
        lines.append([np.mean(covered), *rmse, abs(ours).mean(), abs(theirs).mean()])
        print_row([name, *(f"{value:.3f}" for value in lines[-1]), *(f"{value:.1f}" for value in seconds)])
    cover, rmse, their_rmse, mae, their_mae = np.array(lines).T
    print(f"\nIntervals cover {cover.mean():.1%} on average, from {cover.min():.1%} to {cover.max():.1%}.")
    print(f"Gaps are closer on {(rmse < their_rmse).sum()} of {len(lines)} by RMSE, {(mae < their_mae).sum()} by MAE.")
    print(f"The median ratios are {np.median(rmse / their_rmse):.2f} and {np.median(mae / their_mae):.2f}.")


def mass_by_sampling(density: AdaptiveDensity, n: int) -> tuple[float, float]:
    """Integrate by importance sampling, from SciPy's Student t's. The density's samples only tell where to put them."""
    mixture = GaussianMixture(100, reg_covar=1e-7, max_iter=30, random_state=0).fit(density.sample(20_000).numpy())
    laws = [
        stats.multivariate_t(*pair, df=6, seed=k)
        for k, pair in enumerate(zip(mixture.means_, mixture.covariances_, strict=True))
    ]
    counts = np.random.default_rng(0).multinomial(n, mixture.weights_)
    q = np.vstack([law.rvs(count) for law, count in zip(laws, counts, strict=True) if count])
    proposal = sum(weight * law.pdf(q) for weight, law in zip(mixture.weights_, laws, strict=True))
    weights = density(q).exp().numpy() / proposal
    return weights.mean(), stats.sem(weights)


def by_quadrature(law: torch.distributions.Distribution) -> tuple[float, float]:
    """Return a column's mass, and the largest gap between its integral and the distribution of 20,000 samples."""
    samples = np.sort(law.sample((20_000,)).numpy())
    tails = np.geomspace(1e-3, 100, 200)
    grid = np.unique(
        [*samples[::8], *(samples[0] - tails), *np.linspace(*samples[[0, -1]], 1500), *(samples[-1] + tails)]
    )
    integral = integrate.cumulative_trapezoid(law.log_prob(grid).exp().numpy(), grid, initial=0)
    return integral[-1], abs(integral - samples.searchsorted(grid) / len(samples)).max()


def mass(folder: Path, seed: int) -> None:
    header = ["set", "D", "whole", "a marginal", "a conditional", "largest gap of the samples"]
    print_header("Mass by independent estimates, on the tables of at most 10 columns", header)
    torch.manual_seed(seed)
    for name, train, test in likelihood_tables(folder / "tabular", seed):
        if train.shape[1] <= 10:
            density = AdaptiveDensity().fit(train)
            masses, gaps = zip(
                *map(by_quadrature, (density.marginal(0), density.conditional(0, test[0, 1:]))), strict=True
            )
            whole = "{:.3f} ± {:.3f}".format(*mass_by_sampling(density, n=MASS_PAIRS // len(train)))
            print_row([name, train.shape[1], whole, *(f"{value:.4f}" for value in masses), f"{max(gaps):.3f}"])

    print_header("Log-normal amounts: nats below the true density", ["σ", "D", "N", "ours", "MCDEDensity"])
    for sigma, dim, n in ((1, 1, 1000), (2, 1, 1000), (1, 3, 2000), (2, 3, 2000)):
        law = stats.lognorm(sigma, scale=100)
        x, fresh = np.split(law.rvs((n + 10_000, dim), random_state=seed), [n])
        truth = law.logpdf(fresh).sum(1).mean()
        print_row(
            [sigma, dim, n, *(f"{truth - kind().fit(x)(fresh).mean():.3f}" for kind in (AdaptiveDensity, MCDEDensity))]
        )


def at_scale(n: int) -> tuple[float, float, float]:
    """Return the seconds of a fit and of 1,000 queries, and the peak memory, on skewed clusters in 16 columns."""
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    clusters = torch.randint(20, (n + 1000,))
    latents = 3 * torch.randn(20, 6)[clusters] + torch.randn(n + 1000, 6)
    x, q = ((latents @ torch.randn(6, 16) / 8).sinh() + 0.05 * torch.randn(n + 1000, 16)).split([n, 1000])
    start = time.perf_counter()
    density = AdaptiveDensity().fit(x)
    middle = time.perf_counter()
    density(q)
    return middle - start, time.perf_counter() - middle, peak_megabytes("cpu")


def scale(folder: Path, seed: int) -> None:
    print_header("Large tables of 16 columns", ["N", "fit, seconds", "1,000 queries, seconds", "peak MB"])
    for n in (1000, 10_000, 100_000, 1_000_000):
        fit, query, peak = isolated(at_scale, n)
        print_row([f"{n:,}", f"{fit:.1f}", f"{query:.1f}", f"{peak:.0f}"])


def novelty(folder: Path, seed: int) -> None:
    print_header("Mean AUROC on new rows", ["sets", "the default scorer", "minus our log density", "wins:losses"])
    collections = {
        "OddBench": (parts for _, *parts in oddbench_sets(folder / "oddbench")),
        "ADBench": (novelty_split(x, y) for _, x, y in adbench_sets(folder / "tabular", seed)),
    }
    for name, sets in collections.items():
        lines = []
        for train, test, labels in sets:
            all_scores = (default_scores(train, test), -AdaptiveDensity().fit(train)(test).numpy())
            lines.append([100 * roc_auc_score(labels, scores) for scores in all_scores])
        default, ours = np.array(lines).T
        record = f"{(ours > default + 0.1).sum()}:{(ours < default - 0.1).sum()}"
        print_row([f"{name}, {len(lines)}", f"{default.mean():.1f}", f"{ours.mean():.1f}", record])


def main() -> None:
    parts = {part.__name__: part for part in (likelihood, speed, questions, mass, scale, novelty)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0, help="of the tables' noise and split")
    args = parser.parse_args()
    if args.data is None and args.only != ["scale"]:
        parser.error("all parts but scale need --data")
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in args.only:
        parts[name](args.data, args.seed)


if __name__ == "__main__":
    main()
