"""The part of `modes.constant_when_compiled` that imports the compiler, which takes seconds."""

from collections.abc import Callable
from typing import Any

import torch


def call_as_constant(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Return a function's number or truth value, which the compiler computes instead of tracing it."""
    result = _call(function, *args, **kwargs)
    return float(result) if isinstance(result, str) else result


@torch.compiler.assume_constant_result
def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    result = function(*args, **kwargs)
    return str(result) if isinstance(result, float) else result  # PyTorch 2.7 fails on a float, and its text is exact
