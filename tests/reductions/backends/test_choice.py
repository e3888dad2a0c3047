"""Which back end runs, and what is said when one cannot."""

import sys
from typing import get_args

import pytest
import torch

from torch_mcde import MCDEDensity
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.backends import choice, keops, numba_simd, torch_tiles
from torch_mcde.reductions.backends.keops import runtime


def test_auto_chooses_by_size_and_dimension():
    def chosen(m, n, dim):
        return choice.choose("auto", torch.empty(m, dim), torch.empty(n, dim), RadialKernel())

    assert [chosen(*size) for size in [(20_000, 20_000, 2), (50_000, 1000, 2), (3, 20_000, 2), (5000, 5000, 768)]] == [
        numba_simd,
        torch_tiles,
        torch_tiles,
        torch_tiles,
    ]


def test_auto_takes_numba_for_much_work_without_a_matrix_product():
    def chosen(m, n, dim):
        return choice.choose("auto", torch.empty(m, dim), torch.empty(n, dim), RadialKernel("exponential", "manhattan"))

    assert chosen(3000, 3000, 100) is chosen(200_000, 300, 10) is numba_simd
    assert chosen(3000, 3000, 10) is chosen(300, 300, 100) is torch_tiles


@pytest.fixture
def on_windows(monkeypatch):
    def clear():
        runtime.problem.cache_clear()
        choice._for_gpu.cache_clear()

    clear()
    monkeypatch.setattr(runtime, "sys", type("sys", (), {"platform": "win32"}))
    yield
    clear()


def test_auto_warns_once_and_takes_torch_where_keops_cannot_work(on_windows, recwarn):
    assert choice._for_gpu("cuda") is choice._for_gpu("cuda") is torch_tiles
    assert [str(w.message) for w in recwarn] == ['KeOps does not support Windows. Using backend="torch" instead.']


def test_explicit_keops_says_why_it_cannot_work(on_windows):
    with pytest.raises(RuntimeError, match="does not support Windows"):
        MCDEDensity(backend="keops").fit(torch.randn(20, 2))


@pytest.mark.skipif(sys.platform == "win32", reason="KeOps does not import on Windows")
def test_auto_takes_keops_for_a_gpu_where_it_works(monkeypatch):
    monkeypatch.setattr(choice, "_keops_problem", lambda device_type: runtime.problem("cpu"))
    assert choice._for_gpu.__wrapped__("cuda") is keops
    assert "mps" in runtime.problem("mps")


def test_every_name_has_a_module_and_no_other_is_taken():
    assert set(get_args(choice.BackendName)) == {"auto", *choice.MODULES}
    y = torch.zeros(3, 2)
    with pytest.raises(ValueError, match="not 'triton'"):
        choice.choose("triton", y, y, RadialKernel())
