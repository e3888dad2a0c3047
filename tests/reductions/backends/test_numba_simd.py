"""What is particular to the Numba back end: pruning, threads, forks and the key of its cache."""

import ast
import errno
import importlib.util
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from tests.reductions.helpers import assert_same_gradients, exact, log_sum
from torch_mcde import MCDEDensity
from torch_mcde.reductions.backends.numba_simd import jit, pruning, sweep


@pytest.mark.parametrize(
    ("kernel", "metric"), [("gaussian", "euclidean"), ("exponential", "manhattan"), ("uniform", "chebyshev")]
)
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.slow
def test_pruning_skips_tiles_and_changes_nothing(kernel, metric, threads, monkeypatch):
    reaches, real = [], pruning.reaches
    monkeypatch.setattr(pruning, "reaches", lambda *args: reaches.append(real(*args)) or reaches[-1])
    monkeypatch.setattr(pruning, "MIN_POINTS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    y = torch.randn(2500, 2, dtype=torch.float64) + 40 * torch.randint(5, (2500, 1))
    y[0], y[1] = 17.0, -300.0  # lonely points, whose sums come from far tiles
    options = {"kernel": kernel, "metric": metric, "log_w": torch.rand_like(y[:, 0]).log()}
    y.requires_grad_()
    for q in (None, y.detach()[:700] + 0.3):
        ours, theirs = log_sum("numba", q, y, 0.5, **options), exact(q, y, 0.5, **options)
        close = torch.isclose(ours, theirs, rtol=1e-5, atol=2e-4)
        assert close.all() if kernel != "uniform" else close.float().mean() > 0.995  # a step is hit by rounding
        if kernel == "gaussian":
            assert_same_gradients(ours, theirs, (y,), 1e-3)
    assert reaches[0].min() < 160  # the clusters span 320 bandwidths


def test_the_sums_within_a_block_shorten_its_reach(monkeypatch):
    seen = []
    tightened = pruning.tightened

    def record(bounds, *args):
        seen.append((bounds, tightened(bounds, *args)))
        return seen[-1][1]

    monkeypatch.setattr(pruning, "tightened", record)
    monkeypatch.setattr(pruning, "MIN_POINTS", 0)
    y = torch.randn(2500, 2, dtype=torch.float64)
    log_w = torch.zeros_like(y[:, 0]).masked_fill(y[:, 0] > 1, -torch.inf)  # some blocks have no weight
    torch.testing.assert_close(
        log_sum("numba", None, y, 0.15, log_w), exact(None, y, 0.15, log_w), rtol=1e-6, atol=2e-5
    )
    [(by_boxes, by_sums)] = seen
    assert (by_sums.reach <= by_boxes.reach).all()
    assert (by_sums.reach < 0.6 * by_boxes.reach).any()


def peak(batch):
    density = MCDEDensity(bandwidth=0.3, sharpness=1, backend="numba").fit(torch.linspace(0, 3, 900).square())
    return density.stationary().max().item()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_loader_workers_can_reduce_after_the_parent_did(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    wanted = peak(None)
    loader = DataLoader([0, 1], num_workers=2, collate_fn=peak, multiprocessing_context="fork", timeout=60)
    assert list(loader) == [wanted, wanted]


def imported_files(path):
    """The files of the package that a file imports from."""
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {Path(importlib.util.find_spec(name).origin) for name in modules if name.startswith("torch_mcde.")}


def test_the_checksum_covers_every_file_that_the_sweep_is_built_from():
    covered = set(jit.source_files())
    assert Path(sweep.__file__) in covered
    for path in covered:
        assert imported_files(path) <= covered


def test_a_full_cache_disk_only_warns(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def double(x):
        return 2 * x

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    with pytest.warns(UserWarning, match="No space left.*NUMBA_CACHE_DIR"):
        assert jit.compiled(double)(21) == 42
