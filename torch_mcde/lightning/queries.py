"""What a user passes to a detector's own methods, as a tensor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_mcde.inputs import check_not_dates, is_frame
from torch_mcde.outliers.columns import read_query
from torch_mcde.tables.schema import TableSchema

_SPARSE = "The detector takes no sparse input. Make it dense first, with to_dense() or toarray()."


def as_batch(x: Any, schema: TableSchema | None) -> Tensor | Mapping[str, Any]:
    """Return rows as a dense tensor, and a mapping as it is. Refuse what would be misread."""
    if isinstance(x, Tensor):
        if x.layout != torch.strided:
            raise ValueError(_SPARSE)
        return x
    if isinstance(x, Mapping):
        return x
    if scipy.sparse.issparse(x):
        raise ValueError(_SPARSE)
    if is_frame(x) and schema is None:
        raise ValueError(
            "The detector was fitted on tensors, so it cannot match the columns of a data frame. Pass an array with "
            "the columns in the fitted order, or fit it on a TableDataModule."
        )
    x = read_query(x, schema, names=[])
    if np.ma.is_masked(x):
        raise ValueError("The rows hold masked values. Drop or fill them.")

    array = np.asarray(x)
    check_not_dates(array, "x")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"The rows must be real numbers, not {array.dtype}.")
    if isinstance(x, list | tuple) and array.dtype.kind == "f":
        return torch.tensor(array, dtype=torch.get_default_dtype())  # as torch reads a list
    return torch.tensor(np.ascontiguousarray(array))
