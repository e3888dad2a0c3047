"""Running KeOps: whether it works here, its cache folder, and the locks around it."""

import contextlib
import functools
import os
import sys
import tempfile
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mcde.kernels import Formula
from torch_mcde.reductions.backends import locks

# KeOps' two axes. A reduction over the columns gives a result for each row.
ROWS = 0
COLUMNS = 1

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
    signature = (key, operation, over, points.shape[1], points.dtype, points.device.type, *options.items())
    device = "GPU" if points.is_cuda else "CPU"  # KeOps' own "auto" would move CPU tensors to a GPU
    with _thread_lock, contextlib.ExitStack() as stack:
        if signature not in _compiled:
            stack.enter_context(_compiler_lock())
        result = getattr(formula, operation)(dim=over, backend=device, **options)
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
            import pykeops.torch  # noqa: F401
        ones = torch.ones(2, 1, dtype=torch.float32, device=device_type)
        row_sums = reduce(lazy(ones, ROWS) * lazy(ones, COLUMNS), "sum", COLUMNS, ones, key="probe")
    except Exception as error:  # KeOps raises many kinds
        return f"KeOps could not build a test reduction; it needs a C++ compiler ({error!r})"
    if row_sums.tolist() != [[2.0], [2.0]]:
        return "KeOps gave a wrong result for a test reduction"
    return None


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
