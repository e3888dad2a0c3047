"""Users' arguments, checked and turned into tensors."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

Data = Any  # a tensor, an array, a data frame or nested lists
P = ParamSpec("P")
T = TypeVar("T")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Tensor) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number (got {value!r}).")
    return float(value)


def check_share(name: str, value: Any, closed: bool = False) -> float:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not (0 <= value <= 1 if closed else 0 < value < 1):
        raise ValueError(f"{name} must be a number in {'[0, 1]' if closed else '(0, 1)'} (got {value!r}).")
    return float(value)


def rule_or_number(name: str, value: Any, rules: Collection[str]) -> str | float:
    if not isinstance(value, str):
        return check_positive(name, value)
    if value not in rules:
        raise ValueError(f"Unknown {name} {value!r}. Give a positive number or one of: {', '.join(rules)}.")
    return value


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least} (got {value!r}).")
    return int(value)


def check_neighbors(k: Any, n: int) -> int:
    if check_count("k", k, 1) >= n:
        raise ValueError(f"k must be below the number of rows, {n} (got {k}).")
    return int(k)


def widen(x: Tensor) -> Tensor:
    """Return ``x`` in float64, the dtype of all work that is linear in N. Apple's GPUs lack it."""
    return x.to(torch.float32 if x.device.type == "mps" else torch.float64)


@contextlib.contextmanager
def plain_mode(grad: bool | None = None) -> Iterator[None]:
    """Leave inference mode, whose tensors could not be kept for a later backward pass."""
    grad = torch.is_grad_enabled() if grad is None else grad
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def eager(method: Callable[P, T]) -> Callable[P, T]:
    """Run a method outside inference mode, and outside the graphs of `torch.compile`."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with plain_mode():
            return method(*args, **kwargs)

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_exporting():
            return method(*args, **kwargs)
        return (torch.compiler.disable(run) if torch.compiler.is_compiling() else run)(*args, **kwargs)

    return wrapper


def narrow(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a result to the user's dtype; what is finite stays finite."""
    return values.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).where(values.isfinite(), values).to(dtype)


def as_floats(data: Data, name: str, device: torch.device) -> Tensor:
    """Return finite float32 or float64 values. What is not yet a tensor is put on ``device``."""
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
            if array.dtype.kind not in "fiubc" or array.dtype == np.longdouble:
                array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        native = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
        data = torch.as_tensor(native, device="cpu" if device.type == "meta" else device)
    if data.is_complex() or data.layout != torch.strided:
        raise ValueError(f"{name} must be dense and real (got {data.dtype}, {data.layout}).")
    if not data.is_floating_point():
        data = widen(data)
        if bool((data.abs() <= 2**24).all()):  # float32 holds these exactly
            data = data.float()
    elif data.dtype != torch.float64:
        data = data.float()
    if not torch.compiler.is_exporting() and not bool(data.isfinite().all()):
        bad = (~data.isfinite()).nonzero()
        first = tuple(bad[0].tolist())
        kind = "NaN" if bool(data[first].isnan()) else "an infinite value"
        raise ValueError(
            f"{name} must be finite, but has {kind} at index {first} ({len(bad)} NaN or infinite in all). "
            "Drop or fill those values."
        )
    return data


def as_rows(data: Data, name: str, device: torch.device, least: int = 3) -> Tensor:
    """Return ``(N, D)`` rows from ``(N, D)`` or ``(N,)`` data."""
    x = as_floats(data, name, device)
    if x.ndim not in (1, 2) or x.shape[1:] == (0,):
        raise ValueError(f"{name} must have shape (N, D) with D >= 1, or (N,) (got {tuple(x.shape)}).")
    if len(x) < least:
        raise ValueError(f"{name} needs at least {least} rows (got {len(x)}).")
    return x if x.ndim == 2 else x[:, None]


def as_queries(data: Data, like: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """Return ``(..., D)`` queries as ``(M, D)`` rows, and their leading shape, for ``(N, D)`` points."""
    q, dim = as_floats(data, "The query", like.device), like.shape[1]
    if dim == 1 and q.ndim <= 1:
        q = q[..., None]
    if q.ndim == 0 or q.shape[-1] != dim:
        raise ValueError(
            f"The query has the wrong width: its last dimension must be {dim}, the number of fitted "
            f"columns (got shape {tuple(q.shape)})."
        )
    if q.device != like.device:
        raise ValueError(f"The query is on device {q.device}, but the fitted points are on {like.device}.")
    return q.reshape(-1, dim).to(torch.promote_types(q.dtype, like.dtype)), tuple(q.shape[:-1])


def as_weights(weights: Data | None, x: Tensor) -> Tensor:
    """Return one weight for each row, scaled so that the largest is one."""
    if weights is None:
        return x.new_ones(len(x))
    w = as_floats(weights, "weights", x.device).detach().to(x.device)
    if w.shape != (len(x),):
        raise ValueError(f"weights must have shape ({len(x)},), one for each row (got {tuple(w.shape)}).")
    if bool((w < 0).any()) or int((w > 0).sum()) < 3:
        raise ValueError("weights must not be negative, and at least three must be above zero.")
    return (w / w.max()).to(x.dtype)


def group_rows(x: Tensor) -> Tensor:
    """Return for each row a number, counted from zero, that it shares with its exact copies alone."""
    x = (x.detach() + 0.0).contiguous()  # -0.0 becomes 0.0
    bits = x.view(torch.int64 if x.dtype == torch.float64 else torch.int32)
    digest = bits.new_zeros(len(x), dtype=torch.int64)
    for part in bits.split(64, dim=1):  # sorting by a hash is far quicker than torch.unique(dim=0)
        mixed = part.long() ^ (part.long() >> 31)
        mixed = (mixed + torch.arange(part.shape[1], device=x.device) * 0x1234567) * 0x2545F4914F6CDD1D
        digest = digest * 0x100000001B3 + ((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D).sum(1)
    digest, order = digest.sort()
    fresh = torch.ones_like(order)
    tied = (digest[1:] == digest[:-1]).nonzero()[:, 0]
    fresh[tied + 1] = (x[order[tied]] != x[order[tied + 1]]).any(1).long()
    return torch.empty_like(order).index_put_((order,), fresh.cumsum(0) - 1)


def distinct_rows(groups: Tensor, eligible: Tensor) -> Tensor:
    """Return the index of one eligible row from each group that has any."""
    index = torch.arange(len(groups), device=groups.device)
    rows = torch.full_like(index, -1).scatter_reduce_(0, groups[eligible], index[eligible], "amax")
    return rows[rows >= 0]
