"""Running KeOps: whether it works here, its cache folder, and the locks around it."""

import contextlib
import functools
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mcde.kernels import Formula
from torch_mcde.reductions.backends import locks

# KeOps' two axes. A reduction over the columns gives a result for each row.
ROWS = 0
COLUMNS = 1

NO_COMPILER = "KeOps needs a C++ compiler, and found neither g++ nor the one that CXX names"
NO_TOOLKIT = (
    "KeOps needs the CUDA toolkit, with the NVRTC library on the loader's path and the headers under CUDA_PATH. "
    "It does not find the CUDA packages that pip installs with torch"
)

# KeOps keeps the pointers of a call on a shared object, and its compiler's state in globals. So threads take turns.
_thread_lock = threading.RLock()
locks.hold_over_fork(_thread_lock)

_compiled: set[Hashable] = set()  # the reductions that this process has run, and that need no compiler


def lazy(values: Tensor, axis: int) -> Formula:
    """Return a lazy tensor with one number, or one vector, for each index of the axis."""
    from pykeops.torch import LazyTensor

    return LazyTensor(values.detach().reshape(len(values), -1).contiguous(), axis=axis)


def reduce(formula: Formula, operation: str, over: int, points: Tensor, key: Hashable, **options: Any) -> Tensor:
    """Run a reduction, while no other thread does.

    Args:
        formula: A lazy tensor.
        operation: The name of its method that reduces.
        over: `ROWS` or `COLUMNS`.
        points: A tensor with the dimension, dtype and device of the formula's points.
        key: What tells this formula from the others.
        **options: For the method.
    """
    signature = (key, operation, over, points.shape[1], points.dtype, points.device, *options.items())
    reduction = functools.partial(getattr(formula, operation), dim=over, **options)
    with _thread_lock, contextlib.ExitStack() as stack:
        if signature not in _compiled:
            stack.enter_context(_compiler_lock())
        result = _launch(reduction, points.device)
        _compiled.add(signature)
    return result


@functools.cache
def problem(device_type: str) -> str | None:
    """Return why KeOps cannot reduce tensors on this kind of device, or None if it can."""
    if sys.platform == "win32":
        return "KeOps does not support Windows"
    if device_type not in ("cpu", "cuda"):
        return f"KeOps does not support {device_type} tensors"
    os.environ.setdefault("KEOPS_VERBOSE", "0")
    os.environ.setdefault("PYKEOPS_VERBOSE", "0")
    try:  # without a compiler KeOps imports and fails later, so only a real reduction tells
        with _thread_lock, _compiler_lock():
            import pykeops.torch
        if device_type == "cuda" and not pykeops.config.gpu_available:
            return NO_TOOLKIT
        ones = torch.ones(2, 1, dtype=torch.float32, device=device_type)
        row_sums = reduce(lazy(ones, ROWS) * lazy(ones, COLUMNS), "sum", COLUMNS, ones, key="probe")
    except Exception as error:  # KeOps raises many kinds
        return f"{_likely_cause(device_type)} ({error!r})"
    if row_sums.tolist() != [[2.0], [2.0]]:
        return "KeOps gave a wrong result for a test reduction"
    return None


def _likely_cause(device_type: str) -> str:
    """Explain a failed test reduction. KeOps' own error names only the file that it could not build."""
    if not any(shutil.which(compiler) for compiler in (os.environ.get("CXX", "g++"), "g++")):
        return NO_COMPILER
    cause = "KeOps could not build a test reduction"
    if device_type == "cuda":
        return f"{cause}. {NO_TOOLKIT}"
    return cause


def _launch(reduction: Callable[..., Tensor], device: torch.device) -> Tensor:
    """Run a reduction on the device of its tensors.

    On a GPU, KeOps launches on the default stream, whichever is current in torch, and returns when it is done. It
    also leaves its device current.
    """
    if device.type != "cuda":
        return reduction(backend="CPU")  # KeOps' own "auto" would move the tensors to a GPU
    with torch.cuda.device(device):
        callers_stream = torch.cuda.current_stream(device)
        default_stream = torch.cuda.default_stream(device)
        default_stream.wait_stream(callers_stream)  # which may still be writing the inputs
        with torch.cuda.stream(default_stream):  # torch allocates the result, and may fill it
            result = reduction(backend="GPU", device_id=device.index)
        result.record_stream(callers_stream)
    return result


def _compiler_lock() -> contextlib.AbstractContextManager[Any]:
    """Return the lock to hold while KeOps may compile, since processes that share its cache race."""
    return locks.process_lock(_cache_folder() / "torch_mcde_keops.lock")


@functools.cache
def _cache_folder() -> Path:
    """Return KeOps' cache folder, moved to a temporary one if the home folder is read-only."""
    users_choice = os.environ.get("KEOPS_CACHE_FOLDER")
    folder = Path(users_choice or Path.home() / ".cache")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        if users_choice:
            raise
        folder = Path(os.environ.setdefault("KEOPS_CACHE_FOLDER", tempfile.mkdtemp(prefix="keops-")))
    return folder
