"""The one place that chooses a back end."""

import functools
import importlib
import warnings
from typing import Literal, cast

from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import tiles
from torch_mcde.reductions.pairs import Backend

BackendName = Literal["auto", "keops", "torch", "numba"]

# On the CPU, below these sizes the tiles are done before Numba would be loaded, let alone compiled.
FUSED_POINTS, FUSED_PAIRS = 4096, 2**22
FUSED_DIM = 128  # above this a matrix product is quicker, where the metric allows one


def _load(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"torch_mcde.reductions.{name}"))


def _keops_problem(device_type: str) -> str | None:
    from torch_mcde.reductions import keops

    return keops.problem(device_type)


@functools.cache
def _for_gpu(device_type: str) -> Backend:
    """Return KeOps if it works. The cache makes this warn once."""
    if problem := _keops_problem(device_type):
        warnings.warn(f'{problem}. Using backend="torch" instead.', RuntimeWarning, stacklevel=2)
        return tiles
    return _load("keops")


def choose(name: str, x: Tensor, y: Tensor, kernel: RadialKernel) -> Backend:
    """Return the back end for the pairs of ``x`` and ``y``."""
    if name == "keops":
        if problem := _keops_problem(y.device.type):
            raise RuntimeError(f'backend="keops" cannot run: {problem}. Use backend="auto" or "torch".')
        return _load("keops")
    if name == "auto" and y.device.type != "cpu":
        return _for_gpu(y.device.type)
    if name == "numba" and y.device.type != "cpu":
        raise ValueError(f'backend="numba" runs on the CPU, but the points are on {y.device}. Use backend="auto".')
    return _load("fused") if name == "numba" or (name == "auto" and fuses(x, y, kernel)) else tiles


def fuses(x: Tensor, y: Tensor, kernel: RadialKernel) -> bool:
    """Say whether ``auto`` takes Numba for these pairs."""
    large = len(y) >= FUSED_POINTS and len(x) * len(y) >= FUSED_PAIRS
    return y.device.type == "cpu" and large and (y.shape[1] <= FUSED_DIM or kernel.metric.p != 2)
