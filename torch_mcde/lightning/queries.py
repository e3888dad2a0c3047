"""What a user passes to a detector's own methods, as a tensor."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_SPARSE = "The detector takes no sparse input. Make it dense first, with to_dense() or toarray()."


def as_batch(x: Any) -> Tensor | Mapping[str, Any]:
    """Return rows as a dense tensor, and a mapping as it is. Refuse what would be misread."""
    if isinstance(x, Tensor):
        if x.layout != torch.strided:
            raise ValueError(_SPARSE)
        return x
    if isinstance(x, Mapping):
        return x
    if scipy.sparse.issparse(x):
        raise ValueError(_SPARSE)
    if hasattr(x, "columns"):
        raise ValueError(
            "The detector was fitted on tensors, so it cannot match the columns of a data frame. Pass an array with "
            "the columns in the fitted order, or the values of read_table(..., columns=schema)."
        )
    if np.ma.is_masked(x):
        raise ValueError("The rows hold masked values. Drop or fill them.")

    array = np.asarray(x)
    _check_numbers(array)
    if isinstance(x, list | tuple) and array.dtype.kind == "f":
        return torch.tensor(array, dtype=torch.get_default_dtype())  # as torch reads a list
    return torch.tensor(np.ascontiguousarray(array))


def _check_numbers(array: np.ndarray) -> None:
    if array.dtype.kind in "biuf":
        return
    time_types = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    if any(isinstance(value, time_types) for value in array.flat):
        raise ValueError("The rows hold dates or durations. Convert them to numbers, as for the training rows.")
    raise ValueError(f"The rows must be real numbers, not {array.dtype}.")
