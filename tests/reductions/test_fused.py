"""What is particular to the Numba back end: pruning, threads, forks and caches."""

import os
import subprocess
import sys

import pytest
import torch
from torch.utils.data import DataLoader

from tests.reductions.test_reductions import assert_same_gradients, exact, log_sum
from torch_mcde import MCDEDensity
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import choice, fused, pruning, tiles


@pytest.mark.parametrize(
    ("kernel", "metric"), [("gaussian", "euclidean"), ("exponential", "manhattan"), ("uniform", "chebyshev")]
)
@pytest.mark.parametrize("threads", [1, 3])
def test_pruning_skips_tiles_and_changes_nothing(kernel, metric, threads, monkeypatch):
    reaches, real = [], pruning.reaches
    monkeypatch.setattr(pruning, "reaches", lambda *args: reaches.append(real(*args)) or reaches[-1])
    monkeypatch.setattr(fused, "SORTED_POINTS", 0)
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


def test_auto_chooses_by_size_and_dimension():
    def chosen(m, n, dim):
        return choice.choose("auto", torch.empty(m, dim), torch.empty(n, dim), RadialKernel())

    assert [chosen(*size) for size in [(20_000, 20_000, 2), (50_000, 1000, 2), (3, 20_000, 2), (5000, 5000, 768)]] == [
        fused,
        tiles,
        tiles,
        tiles,
    ]


def peak(batch):
    density = MCDEDensity(bandwidth=0.3, sharpness=1, backend="numba").fit(torch.linspace(0, 3, 900).square())
    return density.stationary().max().item()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_forked_loader_workers_can_reduce_after_the_parent_did(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    wanted = peak(None)
    loader = DataLoader([0, 1], num_workers=2, collate_fn=peak, multiprocessing_context="fork", timeout=60)
    assert list(loader) == [wanted, wanted]


def start(backend, **environment):
    code = (
        "import torch; from torch_mcde import MCDEDensity;"
        f"d = MCDEDensity(bandwidth=1.0, sharpness=1, preprocess='none', backend='{backend}').fit([0.0, 1.0, 2.0]);"
        "print(d.stationary()[1].item())"
    )
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, text=True, stdout=-1, stderr=-1)


def assert_right(process):
    out, err = process.communicate(timeout=600)
    near, far = torch.tensor([-0.5, -2.0]).exp().tolist()
    assert process.returncode == 0, err
    assert float(out) == pytest.approx(2 * near / (4 * near + 2 * far))


@pytest.mark.parametrize("backend", ["numba", "keops"])
def test_processes_can_start_together_on_an_empty_cache(backend, tmp_path):
    for process in [start(backend, NUMBA_CACHE_DIR=tmp_path, KEOPS_CACHE_FOLDER=tmp_path) for _ in range(3)]:
        assert_right(process)
    assert any(tmp_path.rglob("*.nbc" if backend == "numba" else "*.so"))


@pytest.mark.parametrize("backend", ["numba", "keops"])
def test_a_home_folder_that_cannot_be_written(backend, tmp_path, monkeypatch):
    (home := tmp_path / "home").touch()  # a file, in which not even root can make a folder
    monkeypatch.delenv("KEOPS_CACHE_FOLDER", raising=False)
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserWideCacheLocator", "XDG_CACHE_HOME": home}
    assert_right(start(backend, HOME=home, TMPDIR=tmp_path, **nowhere))


def test_without_a_compiler_only_keops_refuses(tmp_path):
    bare = {"PATH": tmp_path, "CXX": tmp_path / "none", "KEOPS_CACHE_FOLDER": tmp_path, "NUMBA_CACHE_DIR": tmp_path}
    assert_right(start("numba", **bare))
    out, err = start("keops", **bare).communicate(timeout=600)
    assert (out, "C++ compiler" in err, 'backend="keops" cannot run' in err) == ("", True, True)
