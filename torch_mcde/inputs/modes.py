"""The modes that a caller may be in: inference mode, ``torch.func``, ``torch.compile`` and ``torch.export``."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable)


def is_transformed() -> bool:
    """Say whether the caller runs inside a transform of `torch.func`, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001 (it has no public form)


def is_forward_mode() -> bool:
    """Say whether tensors may carry tangents, as inside ``torch.autograd.forward_ad.dual_level``."""
    return forward_ad._current_level >= 0  # noqa: SLF001 (it has no public form)


def is_batched_by_autograd(grad: Tensor) -> bool:
    """Say whether a gradient is a batch of them, from `is_grads_batched=True` or `jacobian(vectorize=True)`.

    Those use an older `vmap`, which does not ask an autograd function for its rule.
    """
    return torch._C._functorch.is_legacy_batchedtensor(grad)  # noqa: SLF001 (it has no public form)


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


def constant_when_compiled(function: F) -> F:
    """Make `torch.compile` call a function of plain values, and take its result as a constant.

    This is `torch.compiler.assume_constant_result`, without the seconds that it takes to import the compiler.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]  # noqa: SLF001
    return function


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
def without_saved_tensor_hooks() -> Iterator[None]:
    """Suspend the hooks of `save_on_cpu` or of activation checkpointing, around a graph that is gone at once."""
    autograd = torch._C._autograd  # noqa: SLF001 (the stack of hooks has no public form)
    with contextlib.ExitStack() as restore:
        while hooks := autograd._top_saved_tensors_default_hooks(True):  # noqa: SLF001
            autograd._pop_saved_tensors_default_hooks()  # noqa: SLF001
            restore.callback(autograd._push_saved_tensors_default_hooks, *hooks)  # noqa: SLF001
        yield


@contextlib.contextmanager
def outside_transforms(grad: bool | None = None) -> Iterator[None]:
    """Leave `torch.func` as well, whose tensors could not be kept at all. Only `unwrapped` ones may come along.

    What is computed here is cached, and so not repeated. Activation checkpointing must therefore not see it.
    """
    with temporarily_clear_interpreter_stack(), without_saved_tensor_hooks(), outside_inference_mode(grad):
        yield


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """Turn autocast off, if it is on. Otherwise an exported program gets no trace of this."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def eager(method: Callable[P, T]) -> Callable[P, T]:
    """Run a method outside inference mode, and outside the graphs of ``torch.compile``."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with outside_inference_mode():
            return method(*args, **kwargs)

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_exporting() or is_transformed():
            return method(*args, **kwargs)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(*args, **kwargs)
        return run(*args, **kwargs)

    return wrapper
