"""The part of `modes.constant_when_compiled` that imports the compiler, which takes seconds."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def call_as_constant(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)
