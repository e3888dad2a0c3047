"""The KeOps back end: lazy reductions, compiled for each formula, dimension and dtype."""

import contextlib
import functools
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor

from torch_mcde.kernels import Formula, Metric
from torch_mcde.reductions.pairs import Pairs, headroom


@functools.cache
def _cache_folder() -> Path:
    """Return KeOps' cache folder, moved to a temporary one if the home folder is read-only."""
    chosen = os.environ.get("KEOPS_CACHE_FOLDER")
    folder = Path(chosen or Path.home() / ".cache")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        if chosen:
            raise
        folder = Path(os.environ.setdefault("KEOPS_CACHE_FOLDER", tempfile.mkdtemp(prefix="keops-")))
    return folder


@contextlib.contextmanager
def _building() -> Iterator[None]:
    """Hold a lock while KeOps may compile, since processes that share its cache race."""
    with FileLock(_cache_folder() / "torch_mcde_keops.lock"):
        yield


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
        with contextlib.redirect_stdout(io.StringIO()):
            with _building():
                import pykeops.torch  # noqa: F401
            x = torch.ones(2, 1, dtype=torch.float32, device=device_type)
            total = _reduce(_lazy(x, 0) * _lazy(x, 1), "sum", x, ("probe",), dim=1)
    except Exception as error:  # KeOps raises many kinds
        return f"KeOps could not build a test reduction; it needs a C++ compiler ({error!r})"
    return None if total.tolist() == [[2.0], [2.0]] else "KeOps gave a wrong result for a test reduction"


_built: set[tuple[Any, ...]] = set()


def _reduce(formula: Formula, operation: str, like: Tensor, key: tuple[Any, ...], **options: Any) -> Tensor:
    key = (*key, operation, like.shape[1], like.dtype, like.device.type, *options.items())
    with contextlib.nullcontext() if key in _built else _building():
        # KeOps' own "auto" would move CPU tensors to a GPU.
        out = getattr(formula, operation)(backend="GPU" if like.is_cuda else "CPU", **options)
    _built.add(key)
    return out


def _lazy(values: Tensor, axis: int) -> Formula:
    from pykeops.torch import LazyTensor

    return LazyTensor(values.detach().reshape(len(values), -1).contiguous(), axis=axis)


def _gauge(x: Tensor, y: Tensor, metric: Metric, skip: Tensor | None) -> tuple[Formula, Formula]:
    """Return the differences, and the gauge with the skipped pairs moved far away."""
    if len(y) > 2**24 and y.dtype == torch.float32:
        raise ValueError("KeOps counts in floats: above 2**24 points it needs float64 data.")
    difference = _lazy(x, 0) - _lazy(y, 1)
    size = difference.square() if metric.p == 2 else difference.abs()
    gauge = size.sum(-1) if metric.p <= 2 else size.max(-1)
    own = torch.full_like(x[:, 0], -1) if skip is None else skip.to(x.dtype)  # one formula for both cases
    column = torch.arange(len(y), dtype=y.dtype, device=y.device)
    skipped = 1.0 - (_lazy(own, 0) - _lazy(column, 1)).abs().sign()
    return difference, gauge + skipped * torch.finfo(x.dtype).max ** 0.49


def _own_rows(pairs: Pairs) -> tuple[Tensor, Pairs]:
    index = torch.arange(len(pairs.x), device=pairs.x.device)[pairs.part]
    return index, replace(pairs.rows(index), part=slice(None))


def float32_radius(pairs: Pairs) -> float:
    return 500.0


def sums(pairs: Pairs, shift: Tensor | None, moment: bool) -> Tensor:
    out = pairs.x.new_zeros(len(pairs.x), 2)
    index, own = _own_rows(pairs)
    if len(index):
        shift = torch.full_like(own.x[:, 0], -headroom(own.kernel)) if shift is None else shift[index]
        t = own.kernel.argument(_gauge(own.x, own.y, own.kernel.metric, own.skip)[1])
        value, slope = own.kernel.profile.evaluate(t, _lazy(own.log_w, 1) - _lazy(shift, 0))
        out[index] = _reduce(value.concat(slope * t), "sum", own.x, ("sums", own.kernel), dim=1)
    return out[:, : 1 + moment]


def peaks(pairs: Pairs) -> Tensor:
    t = pairs.kernel.argument(_gauge(pairs.x, pairs.y, pairs.kernel.metric, pairs.skip)[1])
    exponent = _lazy(pairs.log_w, 1) - t * pairs.kernel.profile.rate
    return _reduce(exponent, "max", pairs.x, (pairs.kernel,), dim=1)[:, 0]


def pulls(pairs: Pairs, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    on_x, kernel = torch.zeros_like(pairs.x), pairs.kernel
    index, own = _own_rows(pairs)
    if not len(index):
        return on_x, torch.zeros_like(pairs.y)
    difference, gauge = _gauge(own.x, own.y, kernel.metric, own.skip)
    slope = kernel.profile.evaluate(kernel.argument(gauge), _lazy(own.log_w, 1) - _lazy(shift[index], 0))[1]
    terms = kernel.metric.half_slope(difference, gauge) * kernel.pull(gauge, slope * _lazy(scale[index], 0))
    on_x[index] = _reduce(terms, "sum", own.x, ("pulls", kernel), dim=1)
    return on_x, -_reduce(terms, "sum", own.x, ("pulls", kernel), dim=0)


def nearest(x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
    return _reduce(_gauge(x, y, metric, skip)[1], "argKmin", x, (metric.p,), K=k, dim=1).long()
