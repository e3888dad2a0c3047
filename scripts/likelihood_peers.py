"""The tables and the peers of bench_adaptive.py."""

import copy
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import adbench_sets
from scipy import linalg
from sklearn.mixture import GaussianMixture

MAX_ROWS = 3000
MIN_VALUES = 10
MIN_COLUMNS = 3
PATIENCE = 20  # epochs without a better validation loss


def likelihood_tables(folder: Path, seed: int = 0) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each table's name and halves, prepared so that discrete values cannot decide a likelihood."""
    for name, x, _ in adbench_sets(folder, limit=None):
        rng = np.random.default_rng(seed)
        x = x[:, [len(np.unique(column)) >= MIN_VALUES for column in x.T]]
        if x.shape[1] < MIN_COLUMNS:
            continue
        x = _independent_columns(np.unique(x, axis=0))
        steps = np.array([np.median(np.diff(np.unique(column))) for column in x.T])
        x = rng.permutation(x + steps * rng.uniform(-0.5, 0.5, x.shape))[:MAX_ROWS]
        train, test = np.array_split((x - x.mean(0)) / x.std(0), 2)
        yield name.partition("_")[2], train, test


def _independent_columns(x: np.ndarray) -> np.ndarray:
    sample = x[:: max(1, len(x) // 20_000)]
    r, order = linalg.qr((sample - sample.mean(0)) / x.std(0), mode="r", pivoting=True)
    rank = (abs(r.diagonal()) > 1e-4 * abs(r[0, 0])).sum()
    return x[:, np.sort(order[:rank])]


class TunedMixture(NamedTuple):
    model: GaussianMixture
    seconds: float  # of CPU time, for the whole tuning
    short_seconds: float  # for the part of it that tries 1, 2, 4, ... 32 components


def tuned_mixture(x: np.ndarray) -> TunedMixture:
    """Choose the components and the regularisation on a fifth of the rows, and fit that mixture to all."""
    validation, train = np.split(x, [len(x) // 5])
    scores = {}
    seconds = {}
    for components in range(1, 33):
        start = time.process_time()
        for reg_covar in (1e-5, 1e-3, 3e-2):
            mixture = GaussianMixture(components, reg_covar=reg_covar, random_state=0)
            scores[components, reg_covar] = mixture.fit(train).score(validation)
        seconds[components] = time.process_time() - start
    components, reg_covar = max(scores, key=scores.__getitem__)
    model = GaussianMixture(components, reg_covar=reg_covar, random_state=0).fit(x)
    return TunedMixture(model, sum(seconds.values()), sum(seconds[2**power] for power in range(6)))


def flow_log_likelihood(train: np.ndarray, test: np.ndarray) -> float:
    """Return the held-out log-likelihood of zuko's NSF on our asinh columns, stopped early on a fifth of the rows."""
    import zuko

    from torch_mcde.core.mixture.maps import fit_asinh_map

    rows = torch.from_numpy(train)
    column_map = fit_asinh_map(rows)
    u, _ = column_map.forward(rows)
    test_u, log_slopes = column_map.forward(torch.from_numpy(test))
    mean, std = u.mean(0), u.std(0)
    validation, fitted = ((u - mean) / std).float().tensor_split([len(u) // 5])

    torch.manual_seed(0)
    flow = zuko.flows.NSF(train.shape[1], transforms=3, hidden_features=(64, 64))
    optimizer = torch.optim.Adam(flow.parameters(), lr=1e-3)
    best_loss, best_epoch, best_flow = np.inf, 0, flow
    for epoch in range(1000):
        for batch in fitted[torch.randperm(len(fitted))].split(128):
            with torch.enable_grad():
                optimizer.zero_grad()
                (-flow().log_prob(batch).mean()).backward()
            optimizer.step()
        loss = -flow().log_prob(validation).mean().item()
        if loss < best_loss:
            best_loss, best_epoch, best_flow = loss, epoch, copy.deepcopy(flow)
        if epoch - best_epoch >= PATIENCE:
            break
    log_prob = best_flow().log_prob(((test_u - mean) / std).float())
    return (log_prob + log_slopes.sum(1) - std.log().sum()).mean().item()
