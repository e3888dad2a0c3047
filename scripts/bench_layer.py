"""`MCDEDensity` as a layer, and the default scorer on wide rows, beside plain torch on one thread.

    python scripts/bench_layer.py [--only query step scorer]

Ours and the plain form take short turns, and each ratio is the median over the turns.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable

import torch
from common import print_header, print_row
from torch import Tensor

from torch_mcde import MCDEDensity, OutlierScorer

Job = Callable[[], object]

TURNS = 9
SECONDS_A_TURN = 0.1
BATCH = 64
STORE = 4096


def plain_log_sum(q: Tensor, x: Tensor) -> Tensor:
    return (-torch.cdist(q, x).square() / 2.0).logsumexp(1)


def seconds(job: Job, calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        job()
    return (time.perf_counter() - start) / calls


def compare(ours: Job, plain: Job, calls: int | None = None, turns: int = TURNS) -> tuple[float, float]:
    """Return the plain form's seconds for a call, and ours as a multiple of that."""
    seconds(ours, calls or 2)
    warm_seconds = seconds(plain, calls or 2)
    calls = calls or max(1, round(SECONDS_A_TURN / warm_seconds))
    pairs = [(seconds(ours, calls), seconds(plain, calls)) for _ in range(turns)]
    return statistics.median(b for _, b in pairs), statistics.median(a / b for a, b in pairs)


def queries() -> None:
    print_header("density(q)", ["points", "queries", "plain, ms", "ours, under no_grad", "ours, with gradients on"])
    for size, dim in [(1000, 16), (4096, 384), (50_000, 384)]:
        x = torch.randn(size, dim)
        density = MCDEDensity().fit(x)
        for count in (1, 128):
            q = torch.randn(count, dim)
            jobs = (lambda q=q, density=density: density(q), lambda q=q, x=x: plain_log_sum(q, x))
            with torch.no_grad():
                plain, without_gradients = compare(*jobs)
            _, with_gradients = compare(*jobs)
            print_row(
                [f"{size:,} x {dim}", count, f"{1e3 * plain:.3g}", f"{without_gradients:.2f}", f"{with_gradients:.2f}"]
            )


def step_jobs(layer: MCDEDensity, dim: int) -> tuple[Job, Job]:
    """Return a step of query, backward pass and update, for the layer and for a plain store of the same rows."""
    batches = itertools.cycle(torch.randn(4 * STORE, dim).split(BATCH))
    store = layer.points.clone()

    def ours() -> None:
        z = next(batches).detach().requires_grad_()
        layer(z).mean().backward()
        layer.update(z, capacity=STORE)

    def plain() -> None:
        nonlocal store
        z = next(batches).detach().requires_grad_()
        plain_log_sum(z, store).mean().backward()
        store = torch.cat([store, z.detach()])[-STORE:]

    return ours, plain


def steps() -> None:
    print_header("Query, backward and update", ["D", "store begun by", "β", "plain, ms", "ours"])
    for dim in (16, 384):
        x = torch.randn(STORE, dim)
        for start, layer in {"update": MCDEDensity().update(x), "fit": MCDEDensity().fit(x)}.items():
            plain, ratio = compare(*step_jobs(layer, dim), calls=STORE // BATCH)  # each turn renews the whole store
            print_row([dim, start, f"{layer.sharpness.item():.1f}", f"{1e3 * plain:.3g}", f"{ratio:.2f}"])


def scorers() -> None:
    print_header("The default scorer: 20,000 queries on 10,000 x 384", ["novelty", "nearest by cdist, s", "ours"])
    x, q = torch.randn(30_000, 384).split([10_000, 20_000])

    def nearest() -> Tensor:
        return torch.cat([torch.cdist(batch, x).amin(1) for batch in q.split(1024)])

    for novelty in (False, True):
        scorer = OutlierScorer(novelty=novelty).fit(x)
        plain, ratio = compare(lambda scorer=scorer: scorer(q), nearest, calls=1, turns=3)
        print_row([novelty, f"{plain:.2f}", f"{ratio:.2f}"])


def main() -> None:
    parts = {"query": queries, "step": steps, "scorer": scorers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    torch.set_num_threads(1)
    for name in parser.parse_args().only:
        torch.manual_seed(0)
        parts[name]()


if __name__ == "__main__":
    main()
