"""What users pass in, checked and turned into tensors, and the conventions for those tensors."""

from torch_mcde.inputs.arguments import (
    check_choice,
    check_count,
    check_neighbors,
    check_positive,
    check_share,
    rule_or_number,
)
from torch_mcde.inputs.duplicates import distinct_rows, group_rows
from torch_mcde.inputs.modes import eager, outside_inference_mode
from torch_mcde.inputs.precision import saturating_cast, to_float64
from torch_mcde.inputs.rows import MIN_ROWS, Data, as_floats, as_queries, as_rows, as_weights, check_not_dates, is_frame

__all__ = [
    "MIN_ROWS",
    "Data",
    "as_floats",
    "as_queries",
    "as_rows",
    "as_weights",
    "check_choice",
    "check_count",
    "check_neighbors",
    "check_not_dates",
    "check_positive",
    "check_share",
    "distinct_rows",
    "eager",
    "group_rows",
    "is_frame",
    "outside_inference_mode",
    "rule_or_number",
    "saturating_cast",
    "to_float64",
]
