"""What users pass in, checked and turned into tensors, and the conventions for those tensors."""

from torch_mcde.inputs.arguments import (
    check_choice,
    check_count,
    check_neighbors,
    check_positive,
    check_share,
    numpy_rng,
    rule_or_number,
)
from torch_mcde.inputs.chunks import in_chunks
from torch_mcde.inputs.duplicates import distinct_rows, group_rows
from torch_mcde.inputs.modes import (
    constant_when_compiled,
    eager,
    is_exporting,
    is_forward_mode,
    is_traced,
    outside_inference_mode,
    outside_transforms,
    refuse_transforms,
    unwrapped,
    values_are_readable,
    without_autocast,
)
from torch_mcde.inputs.precision import has_float64, lower_median, saturating_cast, to_float64, where_float64_is
from torch_mcde.inputs.queue import Queue
from torch_mcde.inputs.rows import (
    MIN_ROWS,
    Data,
    as_floats,
    as_queries,
    as_rows,
    as_weights,
    check_finite,
    check_finite_in_any_mode,
    check_not_dates,
    is_frame,
)
from torch_mcde.inputs.torch_compat import is_batched_by_autograd, is_transformed, without_saved_tensor_hooks

__all__ = [
    "MIN_ROWS",
    "Data",
    "Queue",
    "as_floats",
    "as_queries",
    "as_rows",
    "as_weights",
    "check_choice",
    "check_count",
    "check_finite",
    "check_finite_in_any_mode",
    "check_neighbors",
    "check_not_dates",
    "check_positive",
    "check_share",
    "constant_when_compiled",
    "distinct_rows",
    "eager",
    "group_rows",
    "has_float64",
    "in_chunks",
    "is_batched_by_autograd",
    "is_exporting",
    "is_forward_mode",
    "is_frame",
    "is_traced",
    "is_transformed",
    "lower_median",
    "numpy_rng",
    "outside_inference_mode",
    "outside_transforms",
    "refuse_transforms",
    "rule_or_number",
    "saturating_cast",
    "to_float64",
    "unwrapped",
    "values_are_readable",
    "where_float64_is",
    "without_autocast",
    "without_saved_tensor_hooks",
]
