"""Whether float32 is enough for a table's features."""

import numpy as np

from torch_mcde.tables.columns import some_of
from torch_mcde.tables.schema import Precision, TableSchema

_HUGE = 1e15  # beyond this, sums of squares come close to float32's largest number
_WHOLE_NUMBER_ERROR = 0.5
_TOLERATED_ERROR = 1e-5  # as a share of a feature's spread


def choose_precision(features: list[np.ndarray]) -> Precision:
    """Return float32, unless one of the features needs more."""
    if any(_needs_float64(values) for values in features):
        return "float64"
    return "float32"


def precision_of_values(schema: TableSchema, features: list[np.ndarray], exact: Precision | None) -> Precision:
    """Return the schema's precision, or float64 where this table has huge values, or exact ones that need it."""
    if exact and schema.get("exact"):
        return "float64" if exact == "float64" else schema["dtype"]
    if any(_is_huge(values) for values in features):
        return "float64"
    return schema["dtype"]


def _is_huge(values: np.ndarray) -> bool:
    """Tell whether a feature is too large for arithmetic in float32."""
    return np.abs(values).max() > _HUGE


def _needs_float64(values: np.ndarray) -> bool:
    """Tell whether float32 would overflow, change a whole number, or blur the differences between the values."""
    if values.dtype == bool:
        return False
    if _is_huge(values):
        return True
    error = np.abs(values.astype(np.float32) - values)
    if not error.any():
        return False
    if error.max() >= _WHOLE_NUMBER_ERROR:
        return True
    return bool(np.median(error) > _TOLERATED_ERROR * _spread(values))


def _spread(values: np.ndarray) -> float:
    """Return the interquartile range, or else the range. A constant has no differences to blur, and gives infinity."""
    lower, upper = np.quantile(some_of(values), [0.25, 0.75])
    return (upper - lower) or np.ptp(values) or np.inf
