"""The one place that chooses a back end."""

import functools
import importlib
import warnings
from typing import Literal, cast

from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.backends.base import Backend
from torch_mcde.reductions.backends.locks import IMPORT_LOCK
from torch_mcde.reductions.pairs import Mask, Skip

BackendName = Literal["auto", "keops", "torch", "numba"]

# A back end is imported when it is first used, since Numba and KeOps are slow to load.
MODULES = {
    "torch": "torch_mcde.reductions.backends.torch_tiles",
    "keops": "torch_mcde.reductions.backends.keops",
    "numba": "torch_mcde.reductions.backends.numba_simd",
}

# Below these sizes torch is done before Numba would be loaded, let alone compiled.
NUMBA_MIN_POINTS = 4096
NUMBA_MIN_PAIRS = 2**22
NUMBA_MIN_DIFFERENCES = 2**29  # pairs times dimensions, in a metric that has no matrix product
NUMBA_MAX_EUCLIDEAN_DIM = 128  # above this a matrix product is quicker
KEOPS_MAX_EUCLIDEAN_DIM = 64  # above this a row outgrows the registers of a GPU's thread, and products take over


def choose(name: str, x: Tensor, y: Tensor, kernel: RadialKernel, skip: Skip = None) -> Backend:
    """Return the back end for the pairs of `x` and `y`, or raise if the one named cannot run there."""
    if name == "auto":
        return _automatic(x, y, kernel, skip)
    if name not in MODULES:
        raise ValueError(f'backend must be "auto" or one of {list(MODULES)}, not {name!r}.')
    if name == "keops":
        problem = _keops_problem(y.device.type)
        if problem:
            raise RuntimeError(f'backend="keops" cannot run: {problem}. Use backend="auto" or "torch".')
    if name == "numba" and y.device.type != "cpu":
        raise ValueError(f'backend="numba" runs on the CPU, but the points are on {y.device}. Use backend="auto".')
    return _load(name)


def prefers_numba(x: Tensor, y: Tensor, kernel: RadialKernel) -> bool:
    """Say whether `"auto"` takes Numba for these pairs."""
    if y.device.type != "cpu":
        return False
    if kernel.metric.is_euclidean and y.shape[1] > NUMBA_MAX_EUCLIDEAN_DIM:
        return False
    n_pairs = len(x) * len(y)
    if not kernel.metric.is_euclidean and n_pairs * y.shape[1] >= NUMBA_MIN_DIFFERENCES:
        return True
    return len(y) >= NUMBA_MIN_POINTS and n_pairs >= NUMBA_MIN_PAIRS


def _automatic(x: Tensor, y: Tensor, kernel: RadialKernel, skip: Skip) -> Backend:
    if y.device.type != "cpu":
        if kernel.metric.is_euclidean and y.shape[1] > KEOPS_MAX_EUCLIDEAN_DIM:
            return _load("torch")
        return _for_gpu(y.device.type)
    if prefers_numba(x, y, kernel) and not isinstance(skip, Mask):
        return _load("numba")
    return _load("torch")


@functools.cache
def _for_gpu(device_type: str) -> Backend:
    """Return KeOps if it works, and otherwise torch. The cache makes this warn once."""
    problem = _keops_problem(device_type)
    if problem:
        warnings.warn(f'{problem}. Using backend="torch" instead.', RuntimeWarning, stacklevel=2)
        return _load("torch")
    return _load("keops")


def _keops_problem(device_type: str) -> str | None:
    with IMPORT_LOCK:
        from torch_mcde.reductions.backends.keops import runtime

    return runtime.problem(device_type)


@functools.cache
def _load(name: str) -> Backend:
    with IMPORT_LOCK:
        return cast(Backend, importlib.import_module(MODULES[name]))
