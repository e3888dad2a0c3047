"""The modes that a caller may be in: inference mode, ``torch.func``, ``torch.compile`` and ``torch.export``."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_mcde.inputs.torch_compat import (
    HAS_STRICT_EXPORT,
    compiler_is_exporting,
    hidden_from_saved_tensor_hooks,
    is_transformed,
    without_transforms,
)

P = ParamSpec("P")
T = TypeVar("T")

_PLAIN = torch.empty(0, device="cpu")


def is_forward_mode() -> bool:
    """Say whether tensors may carry tangents, as inside ``torch.autograd.forward_ad.dual_level``."""
    return forward_ad.unpack_dual(_PLAIN).primal is not _PLAIN  # only there is the primal a new view


def values_are_readable() -> bool:
    """Say whether tensors are plain ones, whose values may decide a branch or be kept for a later call."""
    return not (torch.compiler.is_compiling() or is_transformed())  # to export is to compile, too


def unwrapped(tensor: Tensor) -> Tensor:
    """Return the plain tensor that a transform of `torch.func` has wrapped, or else the tensor itself."""
    if torch.compiler.is_compiling():
        return tensor
    plain = torch.func.debug_unwrap(tensor)
    if plain.shape != tensor.shape:
        raise NotImplementedError(
            "vmap can map over a density's queries, but not over its parameters or points. "
            "Loop over those, or map torch_mcde.functional.log_density."
        )
    return plain


def is_traced(tensor: Tensor) -> bool:
    """Say whether a transform of `torch.func`, or forward mode, follows this tensor."""
    return unwrapped(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def refuse_transforms(what: str) -> None:
    """Raise inside a transform of `torch.func`, before anything has changed."""
    if is_transformed():
        raise RuntimeError(f"{what} has no gradient, and cannot run inside torch.func. Call it outside the transform.")


def constant_when_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Make `torch.compile` call a function of plain values, and take its result as a constant.

    This is `torch.compiler.assume_constant_result`, without the seconds that it takes to import the compiler.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():
            from torch_mcde.inputs.constants import call_as_constant

            return call_as_constant(function, *args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def is_exporting() -> bool:
    """Say whether `torch.export` is tracing. An older `torch.compiler.is_exporting` says so of `torch.compile` too."""
    if HAS_STRICT_EXPORT or not torch.compiler.is_dynamo_compiling():
        return torch.compiler.is_exporting()
    return _compiler_is_exporting()


_compiler_is_exporting = constant_when_compiled(compiler_is_exporting)


def check_export_mode() -> None:
    """Raise in a strict export on a PyTorch whose compiler cannot ask a module whether it has changed."""
    if not HAS_STRICT_EXPORT and torch.compiler.is_dynamo_compiling():
        _refuse_strict_export()


@constant_when_compiled  # the compiler would drop the message of an error that it traces
def _refuse_strict_export() -> None:
    raise RuntimeError(
        f"torch.export with strict=True needs PyTorch 2.13 or later for a fitted module (this is {torch.__version__}). "
        "Pass strict=False."
    )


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


@contextlib.contextmanager
def outside_transforms(grad: bool | None = None) -> Iterator[None]:
    """Leave `torch.func` as well, whose tensors could not be kept at all. Only `unwrapped` ones may come along.

    What is computed here is cached, and so not repeated. Activation checkpointing must therefore not see it.
    """
    with without_transforms(), hidden_from_saved_tensor_hooks(), outside_inference_mode(grad):
        yield


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """Turn autocast off, if it is on. Otherwise an exported program gets no trace of this."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def without_gradients(method: Callable[P, T]) -> Callable[P, T]:
    """Like ``torch.no_grad()``, but never nested: a saved program with nested blocks of it cannot be loaded."""

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.is_grad_enabled():
            return method(*args, **kwargs)
        with torch.no_grad():
            return method(*args, **kwargs)

    return wrapper


def eager(method: Callable[P, T]) -> Callable[P, T]:
    """Run a method outside inference mode, and outside the graphs of ``torch.compile``."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with outside_inference_mode():
            return method(*args, **kwargs)

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_exporting() or is_transformed():
            return method(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(*args, **kwargs)
        return run(*args, **kwargs)

    return wrapper
