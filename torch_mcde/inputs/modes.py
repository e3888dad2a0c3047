"""Shields from the modes that a caller may be in: ``torch.inference_mode`` and ``torch.compile``."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def outside_inference_mode(grad: bool | None = None) -> Iterator[None]:
    """Leave inference mode, whose tensors could not be kept for a later backward pass.

    Args:
        grad: Whether to record gradients. None leaves that as it is.
    """
    if grad is None:
        grad = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def eager(method: Callable[P, T]) -> Callable[P, T]:
    """Run a method outside inference mode, and outside the graphs of ``torch.compile``."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with outside_inference_mode():
            return method(*args, **kwargs)

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_exporting():
            return method(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(*args, **kwargs)
        return run(*args, **kwargs)

    return wrapper
