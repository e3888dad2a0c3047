"""Users' rows, queries and weights as finite tensors of float32 or float64."""

import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs.modes import outside_transforms, values_are_readable
from torch_mcde.inputs.precision import has_float64, to_float64

Data = Any  # a tensor, an array, a data frame or nested lists

MIN_ROWS = 3  # a row that is left out must leave a spread behind

_DATE_TYPES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def is_frame(data: Data) -> bool:
    """Say whether this is a pandas, Polars or Arrow table, without importing any of them."""
    return not isinstance(data, Tensor | np.ndarray) and hasattr(type(data), "columns")


def check_not_dates(data: Data, name: str) -> None:
    """Refuse dates and durations, which NumPy would turn into counts of whatever unit they are stored in."""
    array = np.asarray(data)
    holds_dates = array.dtype.kind in "mM"
    if array.dtype.kind == "O":
        holds_dates = any(isinstance(value, _DATE_TYPES) for value in array.flat)
    if holds_dates:
        raise ValueError(
            f"{name} holds dates or durations, which have no unit as numbers. Convert them, "
            'as in (dates - start) / np.timedelta64(1, "h").'
        )


def _to_tensor(data: Data, name: str, device: torch.device) -> Tensor:
    if hasattr(data, "toarray"):
        raise ValueError(f"{name} is a sparse matrix, but must be dense. Call its toarray().")
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked values. Drop or fill them.")
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    check_not_dates(array, name)
    try:
        if array.dtype.kind not in "fiubc" or array.dtype == np.longdouble:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers: {error}") from None
    native = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    if device.type == "meta":  # a module that was built there takes the device of its data
        device = torch.device("cpu")
    if native.dtype == np.float64 and not has_float64(device):
        native = native.astype(np.float32)
    return torch.as_tensor(native, device=device)


def _to_float(x: Tensor) -> Tensor:
    """Return float32, unless that would lose something."""
    if x.dtype in (torch.float32, torch.float64):
        return x
    if x.is_floating_point():
        return x.float()
    whole_numbers = to_float64(x)
    if values_are_readable() and bool((whole_numbers.abs() <= 2**24).all()):
        return whole_numbers.float()
    return whole_numbers


def check_finite(x: Tensor, name: str) -> None:
    """Refuse NaN and infinities. Where values cannot be read, the kernel sums check them."""
    if not values_are_readable() or bool(x.isfinite().all()):
        return
    bad = (~x.isfinite()).nonzero()
    first = tuple(bad[0].tolist())
    kind = "NaN" if bool(x[first].isnan()) else "an infinite value"
    raise ValueError(
        f"{name} must be finite, but has {kind} at index {first} ({len(bad)} NaN or infinite in all). "
        "Drop or fill those values."
    )


def check_finite_in_any_mode(x: Tensor, name: str) -> None:
    """Refuse them under ``torch.func`` too, for work that no back end would check. An exported program cannot."""
    if not torch.compiler.is_compiling():
        with outside_transforms(grad=False):
            check_finite(torch.func.debug_unwrap(x), name)


def as_unchecked_floats(data: Data, name: str, device: torch.device) -> Tensor:
    """Return `as_floats`, but let NaN and infinities pass."""
    if not isinstance(data, Tensor):
        data = _to_tensor(data, name, device)
    if data.is_complex() or data.layout != torch.strided:
        raise ValueError(f"{name} must be dense and real (got {data.dtype}, {data.layout}).")
    return _to_float(data)


def as_floats(data: Data, name: str, device: torch.device) -> Tensor:
    """Return finite float32 or float64 values. What is not yet a tensor is put on ``device``."""
    values = as_unchecked_floats(data, name, device)
    check_finite(values, name)
    return values


def as_rows(data: Data, name: str, device: torch.device, *, allows_gaps: bool = False) -> Tensor:
    """Return ``(N, D)`` rows from ``(N, D)`` or ``(N,)`` data. A gap, if it is allowed, is NaN."""
    x = as_unchecked_floats(data, name, device)
    check_finite(x.masked_fill(x.isnan(), 0) if allows_gaps else x, name)
    if x.ndim not in (1, 2) or x.shape[1:] == (0,):
        raise ValueError(f"{name} must have shape (N, D) with D >= 1, or (N,) (got {tuple(x.shape)}).")
    if x.shape[0] < MIN_ROWS:
        raise ValueError(f"{name} needs at least {MIN_ROWS} rows (got {x.shape[0]}).")
    return x.reshape(x.shape[0], -1)


def as_queries(data: Data, points: Tensor, *, checks_values: bool = True) -> tuple[Tensor, tuple[int, ...]]:
    """Return ``(..., D)`` queries to ``(N, D)`` points as ``(M, D)`` rows, and their leading shape."""
    q = as_unchecked_floats(data, "The query", points.device)
    if checks_values:
        check_finite(q, "The query")
    dim = points.shape[1]
    if dim == 1 and q.ndim <= 1:
        q = q[..., None]
    if q.ndim == 0 or q.shape[-1] != dim:
        raise ValueError(
            f"The query has the wrong width: its last dimension must be {dim}, the number of fitted "
            f"columns (got shape {tuple(q.shape)})."
        )
    if q.device != points.device:
        raise ValueError(f"The query is on device {q.device}, but the fitted points are on {points.device}.")
    if q.dtype != points.dtype:
        q = to_float64(q)
    rows = q if q.ndim == 2 else q.reshape(-1, dim)
    return rows, tuple(q.shape[:-1])


def as_weights(weights: Data | None, x: Tensor) -> Tensor:
    """Return one weight for each row of ``x``, scaled so that the largest is one."""
    if weights is None:
        return x.new_ones(len(x))
    w = as_floats(weights, "weights", x.device).detach().to(x.device)
    if w.shape != (len(x),):
        raise ValueError(f"weights must have shape ({len(x)},), one for each row (got {tuple(w.shape)}).")
    if bool((w < 0).any()) or int((w > 0).sum()) < MIN_ROWS:
        raise ValueError("weights must not be negative, and at least three must be above zero.")
    return (w / w.max()).to(x.dtype)
