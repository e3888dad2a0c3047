"""The back ends that compile, in fresh processes: their caches, and a machine without a compiler."""

import os
import subprocess
import sys

import pytest
import torch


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
@pytest.mark.slow
def test_processes_can_start_together_on_an_empty_cache(backend, tmp_path):
    for process in [start(backend, NUMBA_CACHE_DIR=tmp_path, KEOPS_CACHE_FOLDER=tmp_path) for _ in range(3)]:
        assert_right(process)
    assert any(tmp_path.rglob("*.nbc" if backend == "numba" else "*.so"))


@pytest.mark.parametrize("backend", ["numba", "keops"])
@pytest.mark.slow
def test_a_home_folder_that_cannot_be_written(backend, tmp_path, monkeypatch):
    (home := tmp_path / "home").touch()  # a file, in which not even root can make a folder
    monkeypatch.delenv("KEOPS_CACHE_FOLDER", raising=False)
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserWideCacheLocator", "XDG_CACHE_HOME": home}
    assert_right(start(backend, HOME=home, TMPDIR=tmp_path, **nowhere))


@pytest.mark.slow
def test_without_a_compiler_only_keops_refuses(tmp_path):
    bare = {"PATH": tmp_path, "CXX": tmp_path / "none", "KEOPS_CACHE_FOLDER": tmp_path, "NUMBA_CACHE_DIR": tmp_path}
    assert_right(start("numba", **bare))
    out, err = start("keops", **bare).communicate(timeout=600)
    assert (out, "C++ compiler" in err, 'backend="keops" cannot run' in err) == ("", True, True)
