"""Time and memory of the sum over all pairs, beside its peers in one run.

    python scripts/bench_speed.py [--device cuda] [--only pass fit scale] [--plot FILE]

Every measurement runs in a process of its own, so that its peak memory is its own. Compiling is not
timed. torch-kde and KDEpy come with the "bench" extra.
"""

import argparse
import importlib.util
import math
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import print_header, print_row
from torch import Tensor

from torch_mcde import MCDEDensity, OutlierScorer

DIMS = (2, 6, 16, 64)
CHECKED = 200  # rows that are compared with float64
PART = 200  # queries for the slow peers, whose time is scaled up
SLOW = ("scikit-learn", "SciPy", "torch-kde")
MODULES = {"torch-kde": "torchkde", "KDEpy FFT": "KDEpy", "KeOps": "pykeops"}


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes(device: str) -> float:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def best_time(run: Callable[[], Any], device: str, budget: float = 2.0) -> tuple[float, Any]:
    """Return the least time of as many runs as fit in the budget, and the last result."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        result = run()
        if device.startswith("cuda"):
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def gaussian_points(n: int, dim: int, device: str) -> tuple[Tensor, float]:
    return torch.randn(n, dim, generator=torch.Generator().manual_seed(0)).to(device), n ** (-1 / (dim + 4))


def nudged(density: MCDEDensity) -> MCDEDensity:
    """Move the bandwidth by a hair, so that no remembered result can serve."""
    with torch.no_grad():
        density.log_bandwidth.copy_(density.log_bandwidth.nextafter(density.log_bandwidth + 1))
    return density


def log_kde_by(name: str, x: Tensor, h: float) -> Callable[[], Any]:
    """Return a function that gives the log KDE at the points, or at the first `PART` for a slow peer."""
    (n, dim), array = x.shape, x.cpu().numpy()
    if name.startswith("ours"):
        backend = name.partition(", ")[2] or "auto"
        density = MCDEDensity(bandwidth=h, sharpness=1, movement_bias=0, preprocess="none", backend=backend).fit(x)
        return lambda: nudged(density).fitted_log_prob()
    if name == "KeOps":
        os.environ.update(KEOPS_VERBOSE="0", PYKEOPS_VERBOSE="0")
        from pykeops.torch import LazyTensor

        z = x / (h * math.sqrt(2))
        kernel = (-LazyTensor(z[:, None]).sqdist(LazyTensor(z[None]))).exp()
        constant = math.log(n) + dim * math.log(h * math.sqrt(2 * math.pi))
        return lambda: kernel.sum(1, backend="GPU" if x.is_cuda else "CPU")[:, 0].log() - constant
    if name == "scikit-learn":
        from sklearn.neighbors import KernelDensity

        tree = KernelDensity(bandwidth=h).fit(array)
        return lambda: tree.score_samples(array[:PART])
    if name == "SciPy":
        from scipy.stats import gaussian_kde

        kde = gaussian_kde(array.T, h)
        kde.cho_cov = np.eye(dim) * h  # the same round kernel as the others
        return lambda: np.log(kde(array[:PART].T))
    if name == "torch-kde":
        from torchkde import KernelDensity as TorchKDE

        module = TorchKDE(bandwidth=h).fit(x)
        return lambda: module.score_samples(x[:PART])
    from KDEpy import FFTKDE
    from scipy.interpolate import interpn

    def on_a_grid() -> np.ndarray:
        grid, values = FFTKDE(bw=h).fit(array).evaluate(256)
        return np.log(interpn([np.unique(axis) for axis in grid.T], values.reshape([256] * dim), array))

    return on_a_grid


def one_pass(name: str, n: int, dim: int, device: str) -> tuple[float, float, float]:
    """Return seconds, the largest error of the log density, and the process's peak memory."""
    torch.set_grad_enabled(False)
    x, h = gaussian_points(n, dim, device)
    log_kde_by(name, x[:5000] if name not in SLOW else x[:200], h)()
    seconds, found = best_time(log_kde_by(name, x, h), device)
    peak = peak_megabytes(device)
    squares = (torch.cdist(rows.double(), x.double()).square() for rows in x[:CHECKED].split(10))
    exact = torch.cat([part.div(-2 * h * h).logsumexp(1) for part in squares]).cpu()
    exact -= math.log(n) + dim * math.log(h * math.sqrt(2 * math.pi))
    error = (torch.as_tensor(found).cpu()[:CHECKED] - exact).abs().max().item()
    return seconds * (n / PART if name in SLOW else 1), error, peak


def multiply_adds_per_second(device: str) -> float:
    """Return the machine's float32 peak: independent chains in registers, or on a GPU a large product."""
    if device != "cpu":
        a = torch.randn(8192, 8192, device=device)
        return 8192**3 / best_time(lambda: a @ a, device)[0]
    import numba
    from numba.core import cgutils

    from torch_mcde.reductions.backends.numba_simd.lanes import Lanes
    from torch_mcde.reductions.backends.numba_simd.layout import VECTOR_BYTES

    lanes, steps, threads = VECTOR_BYTES // 4, 10**7, torch.get_num_threads()

    @numba.extending.intrinsic
    def chains(typing: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(values)(context, builder, args[0]).data
            places = [builder.gep(data, [cgutils.intp_t(lanes * k)]) for k in range(12)]
            held = [cgutils.alloca_once_value(builder, Lanes.load(builder, at, lanes).value) for at in places]
            with cgutils.for_range(builder, cgutils.intp_t(steps)):
                for slot in held:
                    builder.store((Lanes(builder, builder.load(slot)) * 0.999 + 0.5).value, slot)
            for slot, at in zip(held, places, strict=True):
                Lanes(builder, builder.load(slot)).store(at)
            return context.get_dummy_value()

        return numba.none(values), generate

    run = numba.njit(nogil=True)(lambda values: chains(values))
    with ThreadPoolExecutor(threads) as pool:
        seconds = best_time(lambda: list(pool.map(run, np.ones((threads, 12 * lanes), np.float32))), device)[0]
    return threads * steps * 12 * lanes / seconds


def passes(n: int, device: str, plot: Path | None) -> None:
    names = ["ours", "ours, torch", "ours, keops", "KeOps", *SLOW, "KDEpy FFT"]
    print_header(
        f"One pass over {n:,} points. * was timed on {PART:,} queries and scaled.",
        ["D", "method", "seconds", "times ours", "error of log f", "peak MB"],
    )
    times: dict[str, dict[int, float]] = {}
    for dim in DIMS:
        for name in names:
            if name == "KDEpy FFT" and dim > 2:
                continue
            if name in MODULES and not importlib.util.find_spec(MODULES[name]):
                print_row([dim, name, "not installed", "", "", ""])
                continue
            rounds = 3 if name in ("ours", "KeOps") else 1  # a shared machine's speed drifts
            seconds, error, peak = min(isolated(one_pass, name, n, dim, device) for _ in range(rounds))
            times.setdefault(name, {})[dim] = seconds
            ratio = seconds / times["ours"][dim]
            print_row(
                [
                    dim,
                    name + " *" * (name in SLOW),
                    f"{seconds:.3g}",
                    f"{ratio:.1f}",
                    f"{error:.0e}",
                    f"{peak:.0f}",
                ]
            )
    peak = isolated(multiply_adds_per_second, device)
    print(f"\nThe machine does {peak / 1e9:.0f} billion multiply-adds a second. At D + 10 a pair, the floor is")
    for dim in DIMS:
        floor = n * n / 2 * (dim + 10) / peak
        print(f"  D = {dim}: {floor:.3g} s; ours takes {times['ours'][dim] / floor:.1f} times that")
    if plot:
        draw(times, n, device, plot)


def draw(times: dict[str, dict[int, float]], n: int, device: str, plot: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for name, row in times.items():
        axis.loglog(list(row), list(row.values()), marker="o", label=name, linewidth=3 if name == "ours" else 1.2)
    axis.set(xlabel="dimensions", ylabel="seconds", title=f"One pass over {n:,} points ({device})")
    axis.set_xticks(DIMS, map(str, DIMS))
    axis.set_xticks([], minor=True)
    figure.legend(loc="outside right center")
    figure.savefig(plot, dpi=90)


def fit_costs(n: int, dim: int, device: str) -> list[float]:
    """Return the seconds of a pass, a default fit, the loss with its backward pass, and the same for the points."""
    x, h = gaussian_points(n, dim, device)
    one = torch.no_grad()(log_kde_by("ours", x, h))
    density = MCDEDensity().fit(x)
    points = MCDEDensity(bandwidth=h, sharpness=1, preprocess="none").fit(x)
    points.points.requires_grad_()
    points.nll().backward()
    jobs = [
        one,
        lambda: MCDEDensity().fit(x),
        lambda: nudged(density).nll().backward(),
        lambda: points.nll().backward(),
    ]
    rounds = [[best_time(job, device, 0.3)[0] for job in jobs] for _ in range(6)]  # in turns, since speed drifts
    return np.min(rounds, axis=0).tolist()


def at_scale(n: int, dim: int, device: str) -> tuple[float, float, float, float, float]:
    """Return the seconds of a default fit and of scoring every stored row, their error, and memory."""
    MCDEDensity().fit(gaussian_points(20_000, dim, device)[0]).nll()
    before = peak_megabytes(device)
    x = gaussian_points(n, dim, device)[0]
    torch.set_grad_enabled(False)
    fit, density = best_time(lambda: MCDEDensity().fit(x), device, 1e-9)
    score, _ = best_time(density.fitted_log_prob, device, 1e-9)
    peak = peak_megabytes(device)
    z, rows = (
        density.frame(x)[0],
        torch.cat([x.norm(dim=1).topk(20).indices, torch.arange(30, device=device)]),
    )
    terms = torch.cdist(z[rows], z).square().div(-2 * density.bandwidth.double() ** 2)
    errors = density.log_stationary()[rows] - terms.scatter_(1, rows[:, None], -math.inf).logsumexp(1)
    return fit, score, (errors - errors.median()).abs().max().item(), peak, peak - before


def scorer_at_scale(n: int, dim: int, device: str) -> tuple[float, int, float]:
    x = gaussian_points(n, dim, device)[0]
    warnings.filterwarnings("ignore", "Storing")
    seconds, scorer = best_time(lambda: OutlierScorer().fit(x), device, 1e-9)
    return seconds, len(scorer.density.points), peak_megabytes(device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = ["pass", "fit", "scale"]
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, device {args.device}")
    if "pass" in args.only:
        passes(args.points, args.device, args.plot)
    if "fit" in args.only:
        header = ["D", "pass, seconds", "default fit", "nll and backward", "the same, to the points"]
        print_header("Costs in passes", header)
        for dim in DIMS:
            one, *others = isolated(fit_costs, args.points, dim, args.device)
            print_row([dim, f"{one:.3g}", *(f"{seconds / one:.1f}" for seconds in others)])
    if "scale" in args.only:
        print_header("One pass at Scott's bandwidth, D = 2", ["N", "seconds", "error of log f", "peak MB"])
        for n in (100_000, 1_000_000):
            print_row([f"{n:,}", *map(format, isolated(one_pass, "ours", n, 2, args.device), [".3g", ".0e", ".0f"])])
        header = [
            "N",
            "D",
            "fit, seconds",
            "all scores, seconds",
            "error of log π",
            "peak MB",
            "of it, the job's",
        ]
        print_header("MCDEDensity() with every point stored", header)
        for n, dim in ((100_000, 2), (1_000_000, 2), (200_000, 16)):
            fit, score, error, peak, own = isolated(at_scale, n, dim, args.device)
            print_row([f"{n:,}", dim, f"{fit:.2f}", f"{score:.2f}", f"{error:.0e}", f"{peak:.0f}", f"{own:.0f}"])
        print_header("OutlierScorer(), scoring every row", ["N", "D", "seconds", "stored", "peak MB"])
        for n, dim in ((200_000, 16), (1_000_000, 16)):
            seconds, stored, peak = isolated(scorer_at_scale, n, dim, args.device)
            print_row([f"{n:,}", dim, f"{seconds:.1f}", f"{stored:,}", f"{peak:.0f}"])


if __name__ == "__main__":
    main()
